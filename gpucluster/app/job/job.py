"""A job: everything that the flags, a job.yaml or a call of `cluster` can say."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from gpucluster.app.io.paths import paths_in
from gpucluster.app.job.flags import SETTINGS


class PerItem(Protocol):
    """From Python: a value for each item, in a sequence, a mapping, an array or a pandas object."""

    def __len__(self) -> int: ...


class PlatformTables(tuple[Path | PerItem | None, ...]):
    """A table of probes for each input file, or None for a file whose ids are genes."""


IN_MEMORY = ("labels", "annotations", "batch", "protect", "given", "sample", "feature_annotations")
"""The options that may be `PerItem`."""
_MOST_NAMES = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Job:
    """The fields are the flags, whose help says what they mean."""

    input: Any
    """A path, a list of them, or data in memory."""
    input_sha256: str | None = None

    out: Path | None
    force: bool
    resume: bool
    backend: str
    require_gpu: bool
    n_jobs: int | None
    memory_limit: str | None
    scheduler: str | None
    quiet: bool

    items: str
    method: str
    n_clusters: int | None
    k_range: tuple[int, int] | None
    resolution: float | None
    second_look: bool
    stability: bool | None
    subset: str | None
    metric: str
    affinity: str | None
    n_neighbors: int | None
    set: dict[str, Any]
    seed: int

    labels: Path | PerItem | None
    label_column: str | None
    annotations: Path | PerItem | None
    batch: str | PerItem | None
    protect: str | PerItem | None
    given: str | PerItem | None
    survival: tuple[str, str] | None
    covariates: tuple[str, ...]
    sample: str | PerItem | None
    feature_annotations: Path | PerItem | PlatformTables | None
    n_markers: int | None
    gene_sets: Path | None

    preset: str
    max_missing: float
    cofactor: float | list[float] | dict[str, float] | None
    log: bool | None
    n_features: int | None
    center: bool | None
    scale: bool | None
    standardize_items: bool | None
    n_components: int | None

    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    ids: bool | None
    skip_rows: int | None
    sheet: str | None
    layer: str | None
    obsm: str | None
    obsp: str | None
    columns: str | None
    drop_column: tuple[str, ...]

    export: tuple[str, ...]
    report: bool


def names_in(value: Any) -> list[str]:
    """Return the annotations that an option names; none if it holds a value for each item instead."""
    if isinstance(value, str):
        return [value]
    is_short = isinstance(value, list | tuple) and len(value) <= _MOST_NAMES
    are_names = is_short and all(isinstance(name, str) for name in value) and len(set(value)) == len(value)
    return list(value) if are_names else []


def annotations_named(job: Job) -> list[str]:
    """List the annotations that a job refers to. A column of such a name is no measurement."""
    options = (job.batch, job.protect, job.given, job.label_column, job.sample, job.survival)
    names = [name for own in options for name in names_in(own)]
    if job.survival:
        names += job.covariates
        names += [part.strip() for part in (*job.survival[0].split("+"), job.survival[1].rsplit("=", 1)[0])]
    return [*names, job.subset.partition("=")[0].strip()] if job.subset else names


def feature_tables(job: Job) -> list[Any]:
    given = job.feature_annotations
    return list(given) if isinstance(given, PlatformTables) else [given]


def files_read(job: Job) -> list[Path]:
    """List the files that a job names as its input, a backed AnnData object's among them."""
    named = [*paths_in(job.input), job.labels, job.annotations, *feature_tables(job), job.gene_sets]
    if getattr(job.input, "isbacked", False) is True:
        named.append(Path(job.input.filename))
    return [path for path in named if isinstance(path, Path)]


def _plain(name: str, value: object) -> object:
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, PlatformTables):
        return [_plain(name, table) for table in value]
    if name in IN_MEMORY and value is not None and not names_in(value):
        return "(given from Python)"
    return list(value) if isinstance(value, tuple) else value


def settings_of(job: Job) -> dict[str, Any]:
    """Return, as plain data, the part of a job that decides its result."""
    return {str(flag.name): _plain(str(flag.name), getattr(job, str(flag.name))) for flag in SETTINGS}
