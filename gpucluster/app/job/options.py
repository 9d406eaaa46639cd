"""From options, as typed or read, to a checked job."""

import difflib
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeGuard

import click
import yaml

from gpucluster.app.io.paths import paths_in
from gpucluster.app.job.flags import FLAGS, METHODS, PAIRS
from gpucluster.app.job.job import IN_MEMORY, Job, PlatformTables, names_in
from gpucluster_backends.errors import InputError

Options = dict[str, Any]
"""Some of a job's fields, as they were given."""

_PATHS = ("input", "labels", "annotations", "gene_sets", "out")
_NO_TABLE = "-"
_ENDINGS = re.compile(
    r"(?:\.(?:[ct]sv|txt|tab|gctx?|res|soft|pcl|cdt|h5ad|h5|hdf5|loom|zarr|parquet|npy|mtx|xlsx|rds|rda|rdata|fcs|lmd|"
    r"zip|tar|tgz|gz|bz2|xz))+$",
    re.IGNORECASE,
)
"""Only these are cut from a file's name, so that x.liver.tsv and x.lung.tsv get folders of their own."""


class StrictLoader(yaml.SafeLoader):
    """Safe loading that refuses a repeated key, and reads 1e-3 as a number."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise InputError(f"The key {repeated[0]!r} is given more than once.")
        return super().construct_mapping(node, deep)


StrictLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def unknown_name(what: str, name: object, known: Any) -> InputError:
    nearest = difflib.get_close_matches(str(name), list(known), 1, 0.5)
    return InputError(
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
            raise InputError(f"--set takes NAME=VALUE, such as n_sweeps=500 or k_values=[2,3], not {pair!r}.")
    return parsed


def _cofactor(given: Any) -> float | list[float] | dict[str, float] | None:
    """Read cofactors as they are typed: 150, or 5,5,150, or CD4=300, with a bare number for the others."""
    if isinstance(given, dict):
        pairs = [(str(name), value) for name, value in given.items()]
    else:
        words = [word for text in given for word in re.split(r"(?<=[\d.]),", text)]
        pairs = [(word.rpartition("=")[0].strip(), word.rpartition("=")[2]) for word in words]
    try:
        names, numbers = [name for name, _ in pairs], [float(value) for _, value in pairs]
    except (TypeError, ValueError) as error:
        raise InputError(f"--cofactor takes numbers, or CHANNEL=NUMBER, not {given!r}.") from error
    if not any(names):
        return numbers[0] if len(numbers) == 1 else numbers or None
    if len(set(names)) < len(names):
        raise InputError("--cofactor takes each channel once, and one bare number for all others.")
    return {name or "*": number for name, number in zip(names, numbers, strict=True)}


def bytes_in(size: str | None) -> int | None:
    """Read a size such as 4GB, 500 MiB or 2e9."""
    if size is None:
        return None
    found = re.fullmatch(r"(?i)\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", size)
    n_bytes = found and float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(
        found[2].lower() or " "
    )
    if not n_bytes or n_bytes < 1000:
        raise InputError(f"--memory-limit takes a size such as 4GB or 500MB, not {size!r}.")
    return int(n_bytes)


def _is_path(entry: Any) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(entry, str | os.PathLike)


def _are_tables(given: Any, n_files: int) -> bool:
    """Tell a list of platforms' tables from one that holds a symbol for each feature."""
    if not isinstance(given, list | tuple):
        return False
    if any(isinstance(entry, os.PathLike) or hasattr(entry, "keys") for entry in given):
        return True
    are_names = all(entry is None or isinstance(entry, str) for entry in given)
    return are_names and (len(given) == n_files or all(entry and os.path.isfile(entry) for entry in given))


def _feature_tables(given: Any, source: Any, base: Path) -> Any:
    """Return one table for all of the input, or `PlatformTables`."""
    n_files = len(paths_in(source))
    if not isinstance(given, PlatformTables) and not _are_tables(given, n_files):
        return given
    tables = [None if isinstance(entry, str) and entry == _NO_TABLE else entry for entry in given]
    tables = [(base / Path(own).expanduser()).resolve() if _is_path(own) else own for own in tables]
    if len(tables) < 2:
        return tables[0] if tables else None
    if len(tables) != n_files:
        raise InputError(
            f"--feature-annotations names {len(tables)} tables for {n_files} file(s). "
            "Give one table for all, or "
            f"one for each file in their order, with {_NO_TABLE} for a file whose ids are genes."
        )
    return PlatformTables(tables)


def completed(given: Options, base: Path) -> Job:
    """Fill in the defaults, and make paths absolute from `base`."""
    options: Options = {name: () if flag.multiple else flag.default for name, flag in FLAGS.items()} | given
    options["set"], options["backend"] = _assignments(options["set"]), options["backend"] or "auto"
    for key, value in options["set"].items():  # all methods of a job share one run
        if (name := key.rpartition(".")[2]) in ("backend", "n_jobs"):
            options[name] = value
    options["cofactor"] = _cofactor(options["cofactor"])
    if isinstance(options["batch"], tuple) and len(options["batch"]) < 2:
        options["batch"] = options["batch"][0] if options["batch"] else None
    if options["protect"] is not None and options["batch"] is None:
        raise InputError("--protect says what --batch must leave alone, so give --batch too.")
    if options["given"] is not None and (
        options["method"] != METHODS[0] or options["n_clusters"] or options["resolution"]
    ):
        raise InputError(
            "--given takes the clusters as they are: leave out --method, --n-clusters and --resolution."
        )
    if options["subset"] is not None and not re.fullmatch(r"(?s)[^=]+=.+", options["subset"]):
        raise InputError(f"--subset takes COLUMN=A,B, such as cluster=0,2, not {options['subset']!r}.")
    if options["k_range"] and options["k_range"][0] > options["k_range"][1]:
        raise InputError(f"--k-range takes the lower number first, not {options['k_range']}.")
    if options["k_range"] and options["obsp"]:
        raise InputError("--k-range needs coordinates, which a graph lacks. Give --obsm in place of --obsp.")
    for name in _PATHS:
        if isinstance(options[name], str | os.PathLike):
            options[name] = (base / Path(options[name]).expanduser()).resolve()
    if isinstance(options["input"], list | tuple) and (paths := paths_in(options["input"])):
        options["input"] = [(base / path.expanduser()).resolve() for path in paths]
    options["feature_annotations"] = _feature_tables(options["feature_annotations"], options["input"], base)
    if options["covariates"] and not options["survival"]:
        raise InputError("--covariates adjust the hazard ratios of --survival, so give that too.")
    bytes_in(options["memory_limit"])
    return Job(**options)


def with_default_out(job: Job) -> Job:
    if job.out:
        return job
    name = paths_in(job.input)[0].name
    out = Path.cwd() / f"{_ENDINGS.sub('', name) or name}-clusters"
    former = Path.cwd() / f"{name.partition('.')[0]}-clusters"  # as release 0.2 named it
    if job.resume and Path(f"{former}.checkpoint").is_dir() and not Path(f"{out}.checkpoint").is_dir():
        out = former
    return replace(job, out=out)


def _converted(name: str, value: Any) -> Any:
    flag = FLAGS.get(name)
    if name in ("set", "cofactor") and hasattr(value, "keys"):
        return dict(value)
    if name == "cofactor" and hasattr(value, "tolist"):
        value = value.tolist()
    if name == "input" and isinstance(value, list) and value:
        return [_converted("each input", entry) for entry in value]
    if name in PAIRS and isinstance(value, range):
        value = (min(value, default=0), max(value, default=0))
    if name == "feature_annotations":
        tables = value if isinstance(value, list | tuple) else [value]
        if not all(table is None or _is_path(table) for table in tables):
            raise InputError(f"{name} takes a file or a list of them, not {value!r}.")
        return PlatformTables(tables)
    many = flag is not None and flag.multiple
    entries = value if many and isinstance(value, list | tuple) else [value]
    if name not in PAIRS and any(isinstance(entry, list | dict) for entry in entries):
        raise InputError(f"{name} takes a single value, not {value!r}.")
    try:
        values = tuple(
            (flag.type if flag else click.STRING).convert(entry if name in PAIRS else str(entry), None, None)
            for entry in entries
        )
    except click.BadParameter as error:
        raise InputError(f"{name}: {error.message}") from error
    return values if many else values[0]


def checked_options(options: Options) -> Options:
    """Check the keys and values of a job file, or of a call."""
    given, known = {}, ["input", "input_sha256", *FLAGS]
    for key, value in options.items():
        name = {"file": "input"}.get(key, str(key).replace("-", "_"))
        if name not in known:
            raise unknown_name("key", key, known)
        if value is not None:
            given[name] = _converted(name, value)
    return given


def job_of_options(data: Any, options: Options, base: Path) -> Job:
    """Make a job of a call from Python. For data in memory, `labels` may name one of its annotations."""
    from gpucluster_backends.foreign import native, on_host  # the command starts without NumPy

    objects = {
        name: on_host(value)
        for name, value in options.items()
        if name in IN_MEMORY
        and not isinstance(value, os.PathLike)
        and not (isinstance(value, str) or (name == "batch" and names_in(value)))
    }
    given = checked_options({name: value for name, value in options.items() if name not in objects})
    if "input" in given:
        raise InputError("The data is the first argument, so the option 'input' is not needed.")
    job = completed(given | objects | {"input": native(data)}, base)
    if isinstance(options.get("labels"), str) and options["labels"] in getattr(
        getattr(data, "obs", data), "columns", ()
    ):
        return replace(job, labels=None, label_column=options["labels"])
    return job
