"""Estimate a job's peak memory from the shape of its input, and refuse one that would pass its limit.

The bytes for each item and feature are measured: benchmarks/memory.py sets the peak beside the limit.
"""

from typing import NamedTuple

from gpucluster.app.interpretation.markers import MOST_MARKERS
from gpucluster.app.interpretation.ranks import n_ranked_rows
from gpucluster.app.io.inputs import is_streamed, matrix_bytes
from gpucluster.app.io.paths import paths_in
from gpucluster.app.io.sources.stored import Turned
from gpucluster.app.io.table import Table
from gpucluster.app.job.job import Job
from gpucluster.preparation.pca import GRAM_SIDE, MOST_COMPONENTS
from gpucluster.preparation.scores import MOST_LEARNT_FROM, ONLY_SCORES_FROM
from gpucluster_backends.errors import JobTooLargeError
from gpucluster_backends.host import memory_for_arrays, memory_limit
from gpucluster_backends.protocol import Backend

_USUAL_FEATURES = 2000
_USUAL_CLUSTERS = 20
"""Until their number is known."""
_MARKER_ROW = 900
_REFERENCES = 128e6
"""The most that the items which `predict` compares with can take."""


class Shape(NamedTuple):
    n_items: int
    n_features: int
    n_values: int
    held: int
    """The bytes of the matrix that the run reads into memory."""
    copies: int
    """How many times over it is held while it is turned or joined."""

    @classmethod
    def of(cls, job: Job, tables: list[Table]) -> "Shape":
        """`tables` have the items as rows, and need not have been read yet."""
        turned = [table for table in tables if isinstance(table.values, Turned)]
        read = [table for table in tables if not is_streamed(table)] if paths_in(job.input) else turned
        matrices = [table.values.T if isinstance(table.values, Turned) else table.values for table in tables]
        return cls(
            sum(len(table.rows) for table in tables),
            max(len(table.columns) for table in tables),
            sum(int(matrix.size) for matrix in matrices),
            sum(map(matrix_bytes, read)),
            2 if turned or len(tables) > 1 or job.items == "columns" else 1,
        )


def _lasting_bytes(job: Job, shape: Shape, width: int, n_clusters: int) -> float:
    """What is held from the preparation on: the matrix, ids, the prepared items and their memberships."""
    has_only_scores = job.n_components or (shape.n_items > ONLY_SCORES_FROM and width > 4 * MOST_COMPONENTS)
    prepared = min(width, job.n_components or MOST_COMPONENTS) if has_only_scores else width
    n_methods = 3 if job.method == "all" else 1
    return (
        shape.held
        + shape.n_items * (300 + 8 * prepared + 16 * n_clusters * n_methods)
        + 250 * shape.n_features
    )


def _sparse_sample_bytes(shape: Shape, width: int) -> float:
    """Sparse counts learn their components from some rows and their transpose, in the kept genes.

    Those hold about half of a row's entries, and are at most half full.
    """
    per_row = shape.n_values / shape.n_items
    if per_row == shape.n_features or shape.n_items <= ONLY_SCORES_FROM:
        return 0.0
    return 16 * min(shape.n_items, MOST_LEARNT_FROM) * min(0.6 * per_row, width / 2)


def _passing_bytes(job: Job, shape: Shape, width: int, n_clusters: int, n_described: int) -> dict[str, float]:
    """What each step holds beside that, by what it grows with. `n_described` clusters get `n_markers`."""
    n_items, n_features, n_values = shape[:3]
    side, tables = min(n_items, width, GRAM_SIDE), n_clusters * n_features
    ranked = n_ranked_rows(n_items, n_values)
    needs = {
        "the matrix, which is read whole": shape.held * (shape.copies - 1),
        "the principal components": max(
            32 * side**2 + 8 * min(n_items, ONLY_SCORES_FROM) * width, _sparse_sample_bytes(shape, width)
        ),
        "the items' neighbours": 1800 * n_items,
        "the markers' tables of clusters by features": 125 * tables + 512 * n_features * (ranked < n_items),
        "ranking the features": 16 * tables
        + (20 if ranked == n_items else 10) * ranked * n_values // n_items,
        "the items that predict compares with": 64 * tables + min(_REFERENCES, 8 * n_items * width),
    }
    n_markers = min(n_features, MOST_MARKERS if job.n_markers is None else job.n_markers or n_features)
    needs["the rows of markers that n_markers asks for"] = _MARKER_ROW * n_markers * n_described
    if job.second_look and job.given is None and n_features > MOST_COMPONENTS:
        needs["the second look"] = 60 * tables + min(2400 * n_items, 12 * n_values, 240e6)
    return needs


def estimate(
    job: Job, shape: Shape, backend: Backend, n_clusters: int | None, n_finest: int | None
) -> tuple[float, str]:
    """Return the peak bytes of a job's arrays, and what most of them are for.

    `n_finest` counts the clusters of the finest level, all of which get markers.
    """
    n_clusters = n_clusters or job.n_clusters or min(_USUAL_CLUSTERS, 1 + shape.n_items // 20)
    keeps_all = job.n_features == 0 or job.preset in ("genes", "cytometry", "scaled", "none")
    width = shape.n_features if keeps_all else min(shape.n_features, job.n_features or _USUAL_FEATURES)
    tiles = min(2 * backend.tile_bytes * backend.side_by_side, 64 * shape.n_values) * (backend.name == "cpu")
    n_methods = 3 if job.method == "all" else 1
    needs = _passing_bytes(job, shape, width, n_finest or n_clusters, n_clusters * n_methods)
    largest = max(needs, key=needs.__getitem__)
    return _lasting_bytes(job, shape, width, n_clusters) + tiles + needs[largest], largest


def has_room(job: Job, shape: Shape, backend: Backend, *, beside: float) -> bool:
    """Tell whether a job keeps to the limit with so many more bytes held throughout."""
    return estimate(job, shape, backend, None, None)[0] + beside <= memory_for_arrays()


def require_room(
    job: Job, shape: Shape, backend: Backend, n_clusters: int | None = None, n_finest: int | None = None
) -> None:
    """Refuse a job that would pass `memory_limit`. The machine's own limit refuses only a hopeless one."""
    n_bytes, cause = estimate(job, shape, backend, n_clusters, n_finest)
    if n_bytes <= memory_for_arrays() * (1 if job.memory_limit else 2):
        return
    needed = n_bytes + memory_limit() - memory_for_arrays()
    clusters = "" if n_clusters is None else f" with its {n_finest or n_clusters:,} clusters"
    resume = " With --resume, finished work is kept." if n_clusters and job.out and job.given is None else ""
    raise JobTooLargeError(
        f"This job needs about {needed / 1e9:.2g} GB of memory{clusters}, most of all for {cause}, and the "
        f"limit here is {memory_limit() / 1e9:.2g} GB. Allow more, or give fewer items or features.{resume}"
    )
