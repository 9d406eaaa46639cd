"""Distances between items."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpucluster.estimator import settings
from gpucluster.estimator.matrices import checked_matrix
from gpucluster.execution.costs import stored_entries
from gpucluster.functions.calls import call_on, placed_like
from gpucluster.functions.measuring import DISTANCES, DistanceName, checked_dtype, measure_items
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster_backends.arrays import is_on_device
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import native
from gpucluster_backends.host import require_memory

_SECONDS_PER_PRODUCT = 1e-10


def pairwise_distances(
    X: Any,
    Y: Any = None,
    *,
    metric: DistanceName = "euclidean",
    metric_params: dict[str, Any] | None = None,
    dtype: DTypeLike = np.float64,
    backend: str = "auto",
    n_jobs: int | None = None,
) -> NDArray[np.floating[Any]]:
    """Return the distance from every row of `X` to every row of `Y`.

    Parameters
    ----------
    X : (items, features), dense or sparse
    Y : (others, features) or None
        None is `X`. The result is then exactly symmetric, with a diagonal of zeros.
    metric : {"euclidean", "sqeuclidean", "manhattan", "correlation", "spearman", "cosine", "mahalanobis"}
        As SciPy defines them, so that "correlation" is 1 − r. "spearman" is that of the ranks.
    metric_params : dict or None
        For "mahalanobis", {"VI": tensor} or {"V": covariance}. None takes the covariance of `X`.
    dtype : {float64, float32}
        Of the result. float32 halves its memory; each tile is still found in float64, and then rounded.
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
    settings.one_of("metric", metric, DISTANCES)
    result_type = checked_dtype(dtype)
    is_to_itself = Y is None or Y is X
    X = native(X)
    rows = checked_matrix(X, "X")
    others = rows if is_to_itself else checked_matrix(Y, "Y")
    if others.shape[1] != rows.shape[1]:
        raise InputError(f"X has {rows.shape[1]} features, but Y has {others.shape[1]}.")
    seconds = _SECONDS_PER_PRODUCT * stored_entries(rows) * others.shape[0]
    with call_on(backend, n_jobs, X, seconds) as run:
        if not is_on_device(X):
            n_bytes = result_type.itemsize * rows.shape[0] * others.shape[0]
            require_memory(n_bytes, "The distance matrix", "Use nearest_neighbors, or give X in parts.")
        if is_to_itself:
            measured = measure_items(run, rows, metric, metric_params)
            space, queries = measured.space, None
        else:
            measured = measure_items(run, rows, metric, metric_params, others)
            space, queries = measured.place(run, others, "Y"), measured.space
        distances = run.stage("distances", distance_matrix, space, queries, measured.form(result_type))
        return placed_like(X, distances)
