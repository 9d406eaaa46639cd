"""A job: everything that the flags, or a job.yaml, can say. The flags below define both."""

import difflib
import os
import re
from pathlib import Path
from typing import Any

import click
import yaml

FORMAT_VERSION = 1
METHODS = ("macrostate", "potts", "stochastic")

Job = dict[str, Any]

_PATHS = ("input", "labels", "out")
_COUNT = click.IntRange(1)


def _flag(name: str, help: str, **more: Any) -> click.Option:
    shown = more.get("default") is not None and not more.get("is_flag")
    return click.Option([name], help=help, show_default=shown, default=more.pop("default", None), **more)


def _choice(*names: str) -> click.Choice[str]:
    return click.Choice(names)


CONTROL = [
    _flag("--out", "The result folder.  [default: the file's name with -clusters]", metavar="DIR"),
    _flag(
        "--force", "Replace an earlier result, and drop an earlier checkpoint.", is_flag=True, default=False
    ),
    _flag("--resume", "Take up an interrupted run where it stopped.", is_flag=True, default=False),
    _flag("--backend", "auto, cpu, cuda or cuda:N.  [default: auto]"),
    _flag("--require-gpu", "Stop if there is no usable GPU.", is_flag=True, default=False),
    _flag("--n-jobs", "CPU threads.  [default: all]", type=int),
    _flag("--scheduler", "Spread batches over the Dask cluster at this address.", metavar="ADDRESS"),
    _flag("--quiet", "No progress bars or notes; warnings remain.", is_flag=True, default=False),
]
"""Flags that change where and how a job runs, but not its result."""

SETTINGS = [
    _flag(
        "--items",
        "Cluster the table's rows, or its columns.",
        type=_choice("rows", "columns"),
        default="rows",
    ),
    _flag(
        "--method",
        "all runs the three and compares them.",
        type=_choice(*METHODS, "all"),
        default="macrostate",
    ),
    _flag("--n-clusters", "Fix the number of clusters.  [default: find it]", type=_COUNT),
    _flag(
        "--metric",
        "How items are compared.",
        type=_choice("euclidean", "correlation", "cosine", "mahalanobis", "precomputed"),
        default="euclidean",
    ),
    _flag("--affinity", "The method's kind of graph or consensus; see its page of the manual."),
    _flag("--n-neighbors", "Neighbours of each item in the graph.", type=_COUNT),
    _flag(
        "--set",
        "Any other estimator setting, as n_sweeps=500 or potts.n_sweeps=500.",
        multiple=True,
        metavar="NAME=VALUE",
    ),
    _flag("--seed", "One seed gives one answer.", type=click.IntRange(0, 2**32 - 1), default=0),
    _flag("--labels", "Known classes to compare with: CLS, or a table of ids and labels.", metavar="FILE"),
    _flag(
        "--preset",
        "auto is expression for raw intensities or counts, else none.",
        type=_choice("auto", "expression", "none"),
        default="auto",
    ),
    _flag(
        "--max-missing",
        "Set aside rows and columns with a larger share missing.",
        type=click.FloatRange(0, 1),
        default=0.5,
    ),
    _flag("--log/--no-log", "Take log2(1 + value)."),
    _flag(
        "--n-features", "Keep this many of the most variable features; 0 keeps all.", type=click.IntRange(0)
    ),
    _flag("--center/--no-center", "Give each feature mean 0."),
    _flag("--scale/--no-scale", "Give each feature variance 1."),
    _flag("--standardize-items/--no-standardize-items", "Give each item mean 0 and length 1."),
    _flag("--n-components", "Keep this many principal components.", type=_COUNT),
    _flag("--delimiter", "A character, tab or space.  [default: detect]"),
    _flag("--decimal", "The decimal mark.  [default: detect]", type=_choice(".", ",")),
    _flag("--encoding", "Such as cp1250 or shift_jis.  [default: detect]"),
    _flag("--header/--no-header", "Whether the first row holds names."),
    _flag("--ids/--no-ids", "Whether the first column holds ids."),
    _flag("--skip-rows", "Lines above the table.  [default: detect]", type=click.IntRange(0)),
    _flag("--sheet", "The sheet of a workbook."),
    _flag("--drop-column", "A column that is no measurement.", multiple=True, metavar="NAME"),
    _flag(
        "--export", "Also write the result in this format.", type=_choice("cls", "cdt", "h5ad"), multiple=True
    ),
    _flag("--report/--no-report", "Write report.html.", default=True),
]

_FLAGS = {str(flag.name): flag for flag in (*SETTINGS, *CONTROL)}


class _Loader(yaml.SafeLoader):
    """Safe loading that refuses a repeated key, and reads 1e-3 as a number."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"The key {repeated[0]!r} is given more than once.")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def unknown_name(what: str, name: object, known: Any) -> ValueError:
    nearest = difflib.get_close_matches(str(name), list(known), 1, 0.5)
    return ValueError(
        f"Unknown {what} {name!r}. "
        + (f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known)}.")
    )


def _assignments(pairs: Any) -> dict[str, Any]:
    if isinstance(pairs, dict):
        return {str(name): value for name, value in pairs.items()}
    parsed = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        try:
            parsed[name.strip().replace("-", "_")] = None if value == "None" else yaml.load(value, _Loader)
        except yaml.YAMLError:
            equals = ""
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, such as n_sweeps=500 or k_values=[2,3], not {pair!r}.")
    return parsed


def completed(given: Job, base: Path) -> Job:
    """Fill in the defaults, and make paths absolute from `base`."""
    job: Job = {name: () if flag.multiple else flag.default for name, flag in _FLAGS.items()} | given
    job["set"], job["backend"] = _assignments(job["set"]), job["backend"] or "auto"
    for name in _PATHS:
        job[name] = job[name] and (base / Path(job[name]).expanduser()).resolve()
    job["out"] = job["out"] or Path.cwd() / f"{job['input'].name.partition('.')[0]}-clusters"
    return job


def _converted(name: str, value: Any) -> Any:
    flag = _FLAGS.get(name)
    if name == "set" and isinstance(value, dict):
        return value
    many = flag is not None and flag.multiple
    entries = value if many and isinstance(value, list) else [value]
    if any(isinstance(entry, list | dict) for entry in entries):
        raise ValueError(f"{name} takes a single value, not {value!r}.")
    try:
        values = tuple(
            (flag.type if flag else click.STRING).convert(str(entry), None, None) for entry in entries
        )
    except click.BadParameter as error:
        raise ValueError(f"{name}: {error.message}") from error
    return values if many else values[0]


def read_job(path: Path) -> Job:
    """Return what a job file says; its paths are relative to its own folder."""
    from gpucluster.io.text import as_utf8, unpacked

    guesses: list[str] = []
    try:
        content = yaml.load(as_utf8(unpacked(path), None, guesses), _Loader)
        if guesses:  # their advice, --encoding, is for the input and not for the job
            click.echo(f"{path} was read as Windows-1252. If names look wrong, save it as UTF-8.", err=True)
        if not isinstance(content, dict):
            raise ValueError("A job is a list of 'key: value' lines, such as 'input: data.tsv'.")
        if content.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise ValueError(
                f"This gpucluster reads jobs of format_version {FORMAT_VERSION}. Upgrade to run this one."
            )
        given, known = {}, ["input", "input_sha256", *_FLAGS]
        for key, value in content.items():
            name = {"file": "input"}.get(key, str(key).replace("-", "_"))
            if name not in known:
                raise unknown_name("key", key, known)
            if value is not None:
                given[name] = _converted(name, value)
        if "input" not in given:
            raise ValueError("The key 'input' is missing: name the file to cluster.")
    except (yaml.YAMLError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error
    return completed(given, path.parent)


def settings_of(job: Job) -> Job:
    """Return, as plain data, the part of a job that decides its result."""
    chosen = {str(flag.name): job[str(flag.name)] for flag in SETTINGS}
    return {
        name: list(value) if isinstance(value, tuple) else str(value) if isinstance(value, Path) else value
        for name, value in chosen.items()
    }


def write_job(job: Job, input_digest: str, folder: Path) -> None:
    """Write a job.yaml that repeats the run. Its paths hold wherever result and input move together."""

    def relative(path: Path | None) -> str | None:
        return (
            None
            if path is None
            else os.path.relpath(path, job["out"])
            if path.drive == job["out"].drive
            else str(path)
        )

    content = {
        "format_version": FORMAT_VERSION,
        "input": relative(job["input"]),
        "input_sha256": input_digest,
    }
    content |= settings_of(job) | {"labels": relative(job["labels"]), "backend": job["backend"]}
    text = yaml.safe_dump(
        {name: value for name, value in content.items() if value not in (None, [], {})},
        sort_keys=False,
        allow_unicode=True,
    )
    (folder / "job.yaml").write_text(
        f"# Repeat with: gpucluster run job.yaml --out NEW_FOLDER\n{text}", encoding="utf-8"
    )
