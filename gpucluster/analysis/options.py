"""A job: everything that the flags, or a job.yaml, can say. The flags below define both."""

import difflib
import os
import re
from pathlib import Path
from typing import Any

import click
import yaml

METHODS = ("macrostate", "potts", "stochastic")

Job = dict[str, Any]

PRESETS = ("expression", "genes", "cytometry", "proteomics", "scaled", "none")
PATHS = ("input", "labels", "annotations", "gene_sets", "out")
_IN_MEMORY = ("labels", "annotations", "batch", "protect", "given")
"""From Python, these may also be pandas objects or sequences."""
_MOST_NAMES = 20
_COUNT = click.IntRange(1)
_ENDINGS = re.compile(
    r"(?:\.(?:[ct]sv|txt|tab|gctx?|res|soft|pcl|cdt|h5ad|h5|hdf5|loom|zarr|parquet|npy|mtx|xlsx|rds|rda|rdata|fcs|"
    r"zip|tar|tgz|gz|bz2|xz))+$",
    re.IGNORECASE,
)
"""Only these are cut from a file's name, so that x.liver.tsv and x.lung.tsv get folders of their own."""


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
    _flag(
        "--memory-limit",
        "The most that the run may hold, such as 4GB.  [default: what the machine allows]",
        metavar="SIZE",
    ),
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
        "--resolution", "Above 1 gives finer clusters, and below 1 coarser.", type=click.FloatRange(1e-3, 1e3)
    ),
    _flag(
        "--second-look/--no-second-look",
        "Look again inside every cluster, with its own features, to find rare kinds.",
        default=True,
    ),
    _flag("--subset", "Cluster only the items in these classes of an annotation.", metavar="COLUMN=A,B"),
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
        "--label-column", "The column of --labels, or the annotation, that holds the classes.", metavar="NAME"
    ),
    _flag(
        "--annotations", "A table of what is known of the items, to set against the clusters.", metavar="FILE"
    ),
    _flag("--batch", "Correct for the batches in this annotation.", multiple=True, metavar="COLUMN"),
    _flag("--protect", "An annotation whose differences --batch must leave.", metavar="COLUMN"),
    _flag("--given", "Test and describe the clusters in this annotation, and find none.", metavar="COLUMN"),
    _flag("--gene-sets", "A GMT file of gene sets, to name the clusters by.", metavar="FILE"),
    _flag(
        "--preset",
        "The kind of data. auto chooses by the format, the names and the values.",
        type=_choice("auto", *PRESETS),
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
    _flag("--sheet", "The sheet of a workbook, or the object of an RData file."),
    _flag(
        "--layer", "The layer of an h5ad or loom file, raw for adata.raw, or an assay from R.", metavar="NAME"
    ),
    _flag("--obsm", "The obsm entry of an h5ad file, such as X_pca.", metavar="NAME"),
    _flag(
        "--columns",
        "The columns of measurements: a pattern with *, or a regular expression.",
        metavar="PATTERN",
    ),
    _flag("--drop-column", "A column that is no measurement.", multiple=True, metavar="NAME"),
    _flag(
        "--export", "Also write the result in this format.", type=_choice("cls", "cdt", "h5ad"), multiple=True
    ),
    _flag("--report/--no-report", "Write report.html.", default=True),
]

READING = [
    flag
    for flag in SETTINGS
    if flag.name
    in (
        "items",
        "delimiter",
        "decimal",
        "encoding",
        "header",
        "ids",
        "skip_rows",
        "sheet",
        "layer",
        "obsm",
        "columns",
        "drop_column",
    )
]

_FLAGS = {str(flag.name): flag for flag in (*SETTINGS, *CONTROL)}


class StrictLoader(yaml.SafeLoader):
    """Safe loading that refuses a repeated key, and reads 1e-3 as a number."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"The key {repeated[0]!r} is given more than once.")
        return super().construct_mapping(node, deep)


StrictLoader.add_implicit_resolver(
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
            parsed[name.strip().replace("-", "_")] = (
                None if value == "None" else yaml.load(value, StrictLoader)
            )
        except yaml.YAMLError:
            equals = ""
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, such as n_sweeps=500 or k_values=[2,3], not {pair!r}.")
    return parsed


def bytes_in(size: str | None) -> int | None:
    """Read a size such as 4GB, 500 MiB or 2e9."""
    if size is None:
        return None
    found = re.fullmatch(r"(?i)\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", size)
    n_bytes = found and float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(
        found[2].lower() or " "
    )
    if not n_bytes or n_bytes < 1000:
        raise ValueError(f"--memory-limit takes a size such as 4GB or 500MB, not {size!r}.")
    return int(n_bytes)


def paths_in(source: Any) -> list[Path]:
    """List the files or folders that an input is; none for data in memory."""
    parts = source if isinstance(source, list | tuple) else [source]
    return list(map(Path, parts)) if all(isinstance(part, str | os.PathLike) for part in parts) else []


def completed(given: Job, base: Path) -> Job:
    """Fill in the defaults, and make paths absolute from `base`."""
    job: Job = {name: () if flag.multiple else flag.default for name, flag in _FLAGS.items()} | given
    job["set"], job["backend"] = _assignments(job["set"]), job["backend"] or "auto"
    if isinstance(job["batch"], tuple) and len(job["batch"]) < 2:
        job["batch"] = job["batch"][0] if job["batch"] else None
    if job["protect"] is not None and job["batch"] is None:
        raise ValueError("--protect says what --batch must leave alone, so give --batch too.")
    if job["given"] is not None and (job["method"] != METHODS[0] or job["n_clusters"] or job["resolution"]):
        raise ValueError(
            "--given takes the clusters as they are: leave out --method, --n-clusters and --resolution."
        )
    if job["subset"] is not None and not re.fullmatch(r"(?s)[^=]+=.+", job["subset"]):
        raise ValueError(f"--subset takes COLUMN=A,B, such as cluster=0,2, not {job['subset']!r}.")
    for name in PATHS:
        if isinstance(job[name], str | os.PathLike):
            job[name] = (base / Path(job[name]).expanduser()).resolve()
    if isinstance(job["input"], list | tuple) and (paths := paths_in(job["input"])):
        job["input"] = [(base / path.expanduser()).resolve() for path in paths]
    bytes_in(job["memory_limit"])
    return job


def with_default_out(job: Job) -> Job:
    if job["out"]:
        return job
    name = paths_in(job["input"])[0].name
    out = Path.cwd() / f"{_ENDINGS.sub('', name) or name}-clusters"
    former = Path.cwd() / f"{name.partition('.')[0]}-clusters"  # as release 0.2 named it
    if job["resume"] and Path(f"{former}.checkpoint").is_dir() and not Path(f"{out}.checkpoint").is_dir():
        out = former
    return job | {"out": out}


def names_in(value: Any) -> list[str]:
    """Return the annotations that an option names; none if it holds a value for each item instead."""
    if isinstance(value, str):
        return [value]
    is_short = isinstance(value, list | tuple) and len(value) <= _MOST_NAMES
    are_names = is_short and all(isinstance(name, str) for name in value) and len(set(value)) == len(value)
    return list(value) if are_names else []


def annotations_named(job: Job) -> list[str]:
    """List the annotations that a job refers to. A column of such a name is no measurement."""
    names = [name for key in ("batch", "protect", "given", "label_column") for name in names_in(job[key])]
    return [*names, job["subset"].partition("=")[0].strip()] if job["subset"] else names


def files_read(job: Job) -> list[Path]:
    """List the files that a job names as its input, a backed AnnData object's among them."""
    named = [*paths_in(job["input"]), *(job[name] for name in PATHS if name not in ("input", "out"))]
    if getattr(job["input"], "isbacked", False) is True:
        named.append(Path(job["input"].filename))
    return [path for path in named if isinstance(path, Path)]


def _converted(name: str, value: Any) -> Any:
    flag = _FLAGS.get(name)
    if name == "set" and isinstance(value, dict):
        return value
    if name == "input" and isinstance(value, list) and value:
        return [_converted("each input", entry) for entry in value]
    many = flag is not None and flag.multiple
    entries = value if many and isinstance(value, list | tuple) else [value]
    if any(isinstance(entry, list | dict) for entry in entries):
        raise ValueError(f"{name} takes a single value, not {value!r}.")
    try:
        values = tuple(
            (flag.type if flag else click.STRING).convert(str(entry), None, None) for entry in entries
        )
    except click.BadParameter as error:
        raise ValueError(f"{name}: {error.message}") from error
    return values if many else values[0]


def checked_options(options: dict[Any, Any]) -> Job:
    """Check the keys and values of a job file, or of a call."""
    given, known = {}, ["input", "input_sha256", *_FLAGS]
    for key, value in options.items():
        name = {"file": "input"}.get(key, str(key).replace("-", "_"))
        if name not in known:
            raise unknown_name("key", key, known)
        if value is not None:
            given[name] = _converted(name, value)
    return given


def job_of_options(data: Any, options: dict[str, Any], base: Path) -> Job:
    """Make a job of a call from Python. For data in memory, `labels` may name one of its annotations."""
    objects = {
        name: value
        for name, value in options.items()
        if name in _IN_MEMORY
        and not isinstance(value, os.PathLike)
        and not (isinstance(value, str) or (name == "batch" and names_in(value)))
    }
    given = checked_options({name: value for name, value in options.items() if name not in objects})
    if "input" in given:
        raise ValueError("The data is the first argument, so the option 'input' is not needed.")
    job = completed(given | objects | {"input": data}, base)
    if isinstance(options.get("labels"), str) and options["labels"] in getattr(
        getattr(data, "obs", data), "columns", ()
    ):
        job["labels"], job["label_column"] = None, options["labels"]
    return job


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    if name in _IN_MEMORY and value is not None and not names_in(value):
        return "(given from Python)"
    return list(value) if isinstance(value, tuple) else value


def settings_of(job: Job) -> Job:
    """Return, as plain data, the part of a job that decides its result."""
    return {str(flag.name): _plain(str(flag.name), job[str(flag.name)]) for flag in SETTINGS}
