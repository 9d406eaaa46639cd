"""Distances between items, and each item's nearest neighbours."""

from typing import Any, NamedTuple

from gpucluster.estimator import pairwise, settings
from gpucluster.estimator.matrices import checked_matrix
from gpucluster.execution.costs import SECONDS_PER_ITEM, stored_entries
from gpucluster.execution.run import Run
from gpucluster.functions.calls import call_on, in_units, placed_like, unit_of
from gpucluster.graph import neighbors
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster.graph.metrics import METRICS, ON_A_SPHERE, Metric, fit_metric
from gpucluster.graph.spaces import GivenSpace, Space
from gpucluster_backends.arrays import Anywhere, fetch, is_on_device
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

_SECONDS_PER_PRODUCT = 1e-10
_OFF_THE_SPHERE = 1e-8


class NearestNeighbors(NamedTuple):
    distances: Any
    indices: Any


def _embed(backend: Backend, metric: Metric, values: Anywhere, name: str) -> Space:
    own = backend.resident(values)
    if not (usable := metric.usable(own)).all():
        raise InputError(
            f"{(~usable).sum()} row(s) of {name} are constant or empty, the first at row {usable.argmin()}; "
            f"they have no {metric.name} with other items. Remove them."
        )
    space = metric.embed(own)
    if metric.name in ON_A_SPHERE and not float(abs(space.norms - 1).max()) < _OFF_THE_SPHERE:  # type: ignore[union-attr]
        raise InputError(
            f"Some rows of {name} vary too little, beside their level or the other rows' size, for their "
            f"{metric.name} to be found. Centre and scale each row first."
        )
    return space


def _in_safe_units(
    run: Run, metric: str, parameters: Any, *matrices: Anywhere
) -> tuple[list[Anywhere], float]:
    """Return the rows at a size whose squares are safe, and what their distances must be multiplied by."""
    unit = unit_of(run, *matrices)
    has_no_unit = metric in ON_A_SPHERE or (metric == "mahalanobis" and not parameters)
    return [in_units(run, matrix, unit) for matrix in matrices], 1.0 if has_no_unit else unit


def _fit(backend: Backend, values: Anywhere, metric: str, parameters: dict[str, Any] | None) -> Metric:
    return fit_metric(backend.resident(values), metric, parameters)


def space_of(run: Run, values: Anywhere, metric: str, parameters: dict[str, Any] | None) -> Space:
    """Return all rows as points between which the metric is the Euclidean distance."""
    if values.shape[0] < 2:
        raise InputError("There is 1 item, and at least 2 are needed.")
    if metric == "precomputed":
        given = fetch(values).astype(float, copy=False)
        return GivenSpace(pairwise.checked_pairwise(given, run.findings, distances=True))
    return run.stage("items", _embed, run.stage("items", _fit, values, metric, parameters), values, "X")


def _in_usual_units(distances: Anywhere, metric: str) -> Anywhere:
    """On the sphere, items lie √(2 − 2r) apart. Users know that distance as 1 − r."""
    if metric in ON_A_SPHERE:
        distances *= distances
        distances *= 0.5
    return distances


def pairwise_distances(
    X: Any,
    Y: Any = None,
    *,
    metric: str = "euclidean",
    metric_params: dict[str, Any] | None = None,
    backend: str = "auto",
    n_jobs: int | None = None,
) -> Any:
    """Return the distance from every row of `X` to every row of `Y`, in float64.

    Parameters
    ----------
    X : (items, features), dense or sparse
    Y : (others, features) or None
        None is `X`, and gives a diagonal of exact zeros.
    metric : {"euclidean", "correlation", "spearman", "cosine", "mahalanobis"}
        As SciPy defines them, so that "correlation" is 1 − r. "spearman" is that of the ranks.
    metric_params : dict or None
        For "mahalanobis", {"VI": tensor} or {"V": covariance}. None takes the covariance of `X`.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    distances : (items, others)
        A CuPy array if `X` is on a GPU.

    Examples
    --------
    >>> pairwise_distances([[0, 0], [3, 4]]).tolist()
    [[0.0, 5.0], [5.0, 0.0]]
    """
    settings.one_of("metric", metric, [name for name in METRICS if name != "precomputed"])
    rows = checked_matrix(X, "X")
    others = rows if Y is None else checked_matrix(Y, "Y")
    if others.shape[1] != rows.shape[1]:
        raise InputError(f"X has {rows.shape[1]} features, but Y has {others.shape[1]}.")
    seconds = _SECONDS_PER_PRODUCT * stored_entries(rows) * others.shape[0]
    with call_on(backend, n_jobs, X, seconds) as run:
        if not is_on_device(X):
            cure = "Use nearest_neighbors, or give X in parts."
            require_memory(8 * rows.shape[0] * others.shape[0], "The distance matrix", cure)
        (rows, others), unit = _in_safe_units(run, metric, metric_params, rows, others)
        fitted = run.stage("items", _fit, rows, metric, metric_params)
        own = run.stage("items", _embed, fitted, rows, "X")
        space, queries = (own, None) if Y is None else (run.stage("items", _embed, fitted, others, "Y"), own)
        distances = run.stage("distances", distance_matrix, space, queries, metric in ON_A_SPHERE)
        return placed_like(X, distances if unit == 1 else distances * unit)


def nearest_neighbors(
    X: Any,
    n_neighbors: int,
    *,
    metric: str = "euclidean",
    metric_params: dict[str, Any] | None = None,
    search: str = "auto",
    backend: str = "auto",
    n_jobs: int | None = None,
) -> NearestNeighbors:
    """Find the nearest others of every row, without a matrix of all distances.

    Parameters
    ----------
    X : (items, features), dense or sparse
    n_neighbors : int
        Fewer than the items. No item lists itself, and ties go to the smaller index.
    metric : {"euclidean", "correlation", "spearman", "cosine", "mahalanobis", "precomputed"}
        As SciPy defines them. With "precomputed", `X` holds the distances.
    metric_params : dict or None
        For "mahalanobis", {"VI": tensor} or {"V": covariance}. None takes the covariance of `X`.
    search : {"auto", "exact", "approximate"}
        "auto" is exact below 32,768 items.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    distances, indices : (items, n_neighbors)
        Nearest first; infinite where a sparse precomputed row stores too few. They are
        CuPy arrays if `X` is on a GPU.

    Examples
    --------
    >>> nearest_neighbors([[0], [1], [5]], 1).indices.tolist()
    [[1], [0], [1]]
    """
    settings.one_of("metric", metric, METRICS)
    settings.one_of("search", search, neighbors.SEARCHES)
    rows = checked_matrix(X, "X")
    settings.whole("n_neighbors", n_neighbors, 1, max(1, rows.shape[0] - 1))
    with call_on(backend, n_jobs, X, SECONDS_PER_ITEM * rows.shape[0]) as run:
        (rows,), unit = _in_safe_units(run, metric, metric_params, rows)
        space = space_of(run, rows, metric, metric_params)
        indices, distances = neighbors.nearest_neighbors(run, space, n_neighbors, search)
        distances = _in_usual_units(distances, metric) * unit
        return NearestNeighbors(placed_like(X, distances), placed_like(X, indices))
