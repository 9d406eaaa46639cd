"""The nearest neighbours of each item, or of queries."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucluster.estimator import settings
from gpucluster.estimator.matrices import checked_matrix
from gpucluster.execution.costs import SECONDS_PER_ITEM
from gpucluster.execution.run import Run
from gpucluster.functions.calls import call_on, placed_like
from gpucluster.functions.measuring import DISTANCES, DistanceName, checked_dtype, measure_items, require_two
from gpucluster.graph import neighbors
from gpucluster.graph.distance_matrix import Form
from gpucluster.graph.index import NeighborIndex
from gpucluster.graph.inverted_file import Effort
from gpucluster.graph.neighbors import SEARCHES, Search
from gpucluster.graph.search import Neighbors
from gpucluster.graph.spaces import Searchable
from gpucluster_backends.arrays import Anywhere, is_on_device
from gpucluster_backends.foreign import native
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

NeighborMetric = DistanceName | Literal["precomputed"]

_HIGHEST_RECALL = 0.999


class NearestNeighbors(NamedTuple):
    distances: NDArray[np.floating[Any]]
    indices: NDArray[np.int32]


def check_search(metric: str, search: str, recall: float) -> None:
    settings.one_of("metric", metric, (*DISTANCES, "precomputed"))
    settings.one_of("search", search, SEARCHES)
    settings.number("recall", recall, 0.5, _HIGHEST_RECALL)


def _converted(backend: Backend, distances: Anywhere, form: Form) -> Anywhere:
    if form.halved_squares:
        distances = distances * distances * 0.5
    return (distances * form.factor).astype(form.dtype, copy=False)


def in_form(run: Run, found: Neighbors, form: Form) -> Neighbors:
    """Give the distances as the user's metric has them."""
    convert = run.stage if is_on_device(found.distances) else run.host_stage
    return found._replace(distances=convert("ranking", _converted, found.distances, form))


def query(run: Run, index: NeighborIndex, queries: Searchable, count: int) -> Neighbors:
    what = f"Listing {count} neighbours of {len(queries):,} queries"
    require_memory(100 * len(queries) * count, what, "Lower n_neighbors, or give the queries in parts.")
    return run.stage("neighbours", index.query, queries, count)


def nearest_neighbors(
    X: Any,
    n_neighbors: int,
    *,
    queries: Any = None,
    metric: NeighborMetric = "euclidean",
    metric_params: dict[str, Any] | None = None,
    search: Search = "auto",
    recall: float = 0.9,
    dtype: DTypeLike = np.float64,
    backend: str = "auto",
    n_jobs: int | None = None,
) -> NearestNeighbors:
    """Find the nearest others of every row, or the rows nearest to each query.

    No matrix of all distances is held. To ask the same rows many times, use `NeighborsTransformer`.

    Parameters
    ----------
    X : (items, features), dense or sparse
    n_neighbors : int
        Ties go to the smaller index.
    queries : (queries, features) or None
        None is `X`, and then no item lists itself.
    metric : {"euclidean", "sqeuclidean", "manhattan", "correlation", "spearman", "cosine", "mahalanobis", \
"precomputed"}
        As SciPy defines them. With "precomputed", `X` holds the distances between the items, and `queries`
        those to the items.
    metric_params : dict or None
        For "mahalanobis", {"VI": tensor} or {"V": covariance}. None takes the covariance of `X`.
    search : {"auto", "exact", "approximate"}
        "auto" is exact below 32,768 items, or as many queries. Sparse rows and the metrics "manhattan" and
        "precomputed" are always searched exactly.
    recall : float
        The share of the true neighbours that an approximate search is to find, from 0.5 to 0.999.
    dtype : {float64, float32}
        Of the distances. They are ranked in float64.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    distances, indices : (items or queries, n_neighbors)
        Nearest first; infinite where a sparse precomputed row stores too few. They are
        CuPy arrays if `X` is on a GPU.

    Examples
    --------
    >>> nearest_neighbors([[0], [1], [5]], 1).indices.tolist()
    [[1], [0], [1]]
    >>> nearest_neighbors([[0], [1], [5]], 2, queries=[[4]]).distances.tolist()
    [[1.0, 3.0]]
    """
    check_search(metric, search, recall)
    result_type, effort = checked_dtype(dtype), Effort(recall=float(recall))
    X = native(X)
    rows = checked_matrix(X, "X")
    asking = [] if queries is None else [checked_matrix(queries, "queries")]
    if not asking:
        require_two(rows)
    settings.whole("n_neighbors", n_neighbors, 1, rows.shape[0] - (not asking))
    n_lists = (asking[0] if asking else rows).shape[0]
    with call_on(backend, n_jobs, X, SECONDS_PER_ITEM * (n_lists * rows.shape[0]) ** 0.5) as run:
        measured = measure_items(run, rows, metric, metric_params, *asking)
        form = measured.form(result_type)
        if asking:
            is_worth_cells = search != "auto" or neighbors.is_large(n_lists)
            index = NeighborIndex(measured.space, search if is_worth_cells else "exact", effort)
            found = query(run, index, measured.place(run, asking[0], "queries"), int(n_neighbors))
        else:
            found = neighbors.nearest_neighbors(run, measured.space, n_neighbors, search, effort)
        indices, distances = in_form(run, found, form)
        return NearestNeighbors(placed_like(X, distances), placed_like(X, indices))
