"""Principal components."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucluster.estimator import settings
from gpucluster.estimator.matrices import checked_matrix
from gpucluster.execution.costs import SECONDS_PER_ENTRY, stored_entries
from gpucluster.functions.calls import call_on, placed_like, unit_for
from gpucluster.functions.measuring import measure_items, require_two
from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation import pca
from gpucluster.preparation.sparse_covariance import column_means
from gpucluster_backends.arrays import Anywhere, Host
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import native
from gpucluster_backends.protocol import Backend

_LARGEST = 1e150
"""Beyond it, a variance may pass the range of floats."""


class PrincipalComponents(NamedTuple):
    scores: NDArray[np.float64]
    axes: NDArray[np.float64]
    variances: NDArray[np.float64]
    mean: NDArray[np.float64]


def _completed(axes: Host, count: int) -> Host:
    """Rows of low rank leave some axes undefined. Fill those places with others at right angles."""
    found = axes[:, np.linalg.norm(axes, axis=0) > 0.5]
    if found.shape[1] == count:
        return found
    spare = np.random.default_rng(0).standard_normal((len(axes), count - found.shape[1]))
    added = np.linalg.qr(np.hstack([found, spare]))[0][:, found.shape[1] :]
    return np.hstack([found, pca.turned_positive(added)])


def _components(
    backend: Backend, space: DenseSpace | SparseSpace, count: int
) -> tuple[Anywhere, pca.Projection, Host]:
    """Return the scores, their projection, and the mean of the space's points."""
    points = backend.resident(space.points)
    found = pca.principal_components(backend, space, count)
    mean = backend.to_host(column_means(backend, points))
    axes = _completed(found.axes, count)
    variances = np.append(found.variances, np.zeros(count - len(found.variances)))
    projection = pca.Projection(axes, mean @ axes, variances, found.total_variance)
    return projection.scores(backend, points), projection, mean


def principal_components(
    X: Any, n_components: int, *, backend: str = "auto", n_jobs: int | None = None
) -> PrincipalComponents:
    """Find the leading principal components, as scikit-learn's `PCA` has them. Sparse rows stay sparse.

    Large input is solved in a block Krylov space. Components that stand above the noise converge there.
    Those within it come out mixed among themselves, with slightly less variance than the exact ones.

    Parameters
    ----------
    X : (items, features), dense or sparse
    n_components : int
        At most the number of items, and of features.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    scores : (items, n_components)
        The centred rows on the axes.
    axes : (n_components, features)
        Orthonormal, each with its largest entry positive.
    variances : (n_components,)
        Descending, and with the divisor items − 1.
    mean : (features,)
        All four are CuPy arrays if `X` is on a GPU.

    Examples
    --------
    >>> found = principal_components([[0, 1], [3, 5], [6, 9]], 1)
    >>> found.axes.round(9).tolist(), found.variances.round(9).tolist()
    ([[0.6, 0.8]], [25.0])
    """
    X = native(X)
    rows = checked_matrix(X, "X")
    require_two(rows)
    settings.whole("n_components", n_components, 1, min(rows.shape))
    with call_on(backend, n_jobs, X, SECONDS_PER_ENTRY * stored_entries(rows)) as run:
        measured = measure_items(run, rows, "euclidean", None)
        if measured.largest > _LARGEST:
            raise InputError(
                f"X has values near {measured.largest:.0e}, too large for a variance. Rescale it."
            )
        scores, projection, mean = run.stage("components", _components, measured.space, int(n_components))
        unit, n_items = unit_for(measured.largest), rows.shape[0]
        found = PrincipalComponents(
            scores=scores if unit == 1 else scores * unit,
            axes=np.ascontiguousarray(projection.axes.T),
            variances=projection.variances * (unit * unit * n_items / (n_items - 1)),
            mean=(mean + measured.metric.origin) * unit,
        )
        return PrincipalComponents(*(placed_like(X, part) for part in found))
