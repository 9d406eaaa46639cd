"""The options of `cluster`: their types for a type checker, and as parameters for `help()` and notebooks."""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

import click

from gpucluster.app.job.flags import FLAGS, ExportName, MethodName
from gpucluster.app.job.job import PerItem
from gpucluster.graph.metrics import MetricName
from gpucluster.preparation.presets import PresetName

Function = TypeVar("Function", bound=Callable[..., Any])
_Path = str | os.PathLike[str]

PYTHON_DEFAULTS = {"quiet": True, "backend": "auto"}
"""Where a call differs from the flags' table."""
_PYTHON_HELP = {"out": "The result folder. None writes nothing."}


class ClusterOptions(TypedDict, total=False):
    """One for each flag, whose help says what it means."""

    items: Literal["rows", "columns"]
    method: Literal[MethodName, "all"]
    n_clusters: int | None
    k_range: Sequence[int] | None
    resolution: float | None
    second_look: bool
    stability: bool | None
    subset: str | None
    metric: MetricName
    affinity: str | None
    n_neighbors: int | None
    set: Mapping[str, Any] | Sequence[str] | None
    seed: int

    labels: _Path | PerItem | None
    label_column: str | None
    annotations: _Path | PerItem | None
    batch: str | PerItem | None
    protect: str | PerItem | None
    given: str | PerItem | None
    survival: Sequence[str] | None
    covariates: str | Sequence[str] | None
    sample: str | PerItem | None
    feature_annotations: _Path | PerItem | None
    n_markers: int | None
    gene_sets: _Path | None

    preset: Literal["auto", PresetName]
    max_missing: float
    cofactor: float | Sequence[float] | Mapping[str, float] | None
    log: bool | None
    n_features: int | None
    center: bool | None
    scale: bool | None
    standardize_items: bool | None
    n_components: int | None

    delimiter: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    header: bool | None
    ids: bool | None
    skip_rows: int | None
    sheet: str | None
    layer: str | None
    obsm: str | None
    obsp: str | None
    columns: str | None
    drop_column: str | Sequence[str] | None

    export: ExportName | Sequence[ExportName] | None
    report: bool

    out: _Path | None
    force: bool
    resume: bool
    backend: str
    require_gpu: bool
    n_jobs: int | None
    memory_limit: str | int | None
    scheduler: str | None
    quiet: bool


def _default(name: str, flag: click.Option) -> Any:
    return PYTHON_DEFAULTS.get(name, None if flag.multiple else flag.default)


def _describe(name: str, flag: click.Option) -> str:
    kind = inspect.formatannotation(ClusterOptions.__annotations__[name])
    kind = kind.replace("collections.abc.", "").replace("gpucluster.app.job.job.", "")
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
            annotation=ClusterOptions.__annotations__[name],
        )
        for name, flag in FLAGS.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[signature.parameters["data"], *options])
    described = "\n".join(_describe(name, flag) for name, flag in FLAGS.items())
    function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", described)
    return function
