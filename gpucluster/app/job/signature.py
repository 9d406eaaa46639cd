"""Give `cluster` a parameter for each flag, so that `help()` and notebooks show the options."""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import click

from gpucluster.app.job.flags import FLAGS
from gpucluster.app.job.job import IN_MEMORY, Job, PerItem

Function = TypeVar("Function", bound=Callable[..., Any])

PYTHON_DEFAULTS = {"quiet": True, "backend": "auto"}
"""Where a call differs from the flags' table."""
_PYTHON_HELP = {"out": "The result folder. None writes nothing."}
_FILES = ("out", "labels", "annotations", "feature_annotations", "gene_sets")


def _annotation(name: str, flag: click.Option) -> Any:
    kind: Any = Job.__annotations__[name]
    if isinstance(flag.type, click.Choice):
        kind = Literal[tuple(flag.type.choices)]
    if name in _FILES:
        kind = str | os.PathLike[str]
    if name in IN_MEMORY:
        return kind | PerItem | None
    if name == "drop_column":
        kind = str
    if name in ("drop_column", "export"):
        kind = kind | Sequence[kind]
    return kind | None if _default(name, flag) is None else kind


def _default(name: str, flag: click.Option) -> Any:
    return PYTHON_DEFAULTS.get(name, None if flag.multiple else flag.default)


def _describe(name: str, flag: click.Option) -> str:
    kind = inspect.formatannotation(_annotation(name, flag)).replace("collections.abc.", "")
    meaning = _PYTHON_HELP.get(name, flag.help or "")
    meaning = re.sub(r"--([a-z-]+)", lambda found: f"`{found[1].replace('-', '_')}`", meaning)
    meaning = meaning.replace("*", "`*`")
    meaning = re.sub(r"  \[default: (.*)\]", r" By default: \1.", meaning)
    return f"{name} : {kind}, default {_default(name, flag)!r}\n{textwrap.indent(meaning, '    ')}"


def with_options(function: Function) -> Function:
    """Replace `**options` in a function's signature, and `{options}` in its docstring, by the flags."""
    signature = inspect.signature(function)
    options = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=_default(name, flag),
            annotation=_annotation(name, flag),
        )
        for name, flag in FLAGS.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[signature.parameters["data"], *options])
    described = "\n".join(_describe(name, flag) for name, flag in FLAGS.items())
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
    return function
