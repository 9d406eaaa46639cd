"""Scale a consensus matrix, and find its clusters by power iteration."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucluster.estimator import settings
from gpucluster.execution.costs import SECONDS_PER_ENTRY, stored_entries
from gpucluster.functions.calls import call_on, checked_square, in_units, placed_like, similarities, unit_of
from gpucluster.graph.edges import matrix_components
from gpucluster.graph.partitions import renumbered
from gpucluster.stochastic.consensus import Consensus, balance, row_sums_of
from gpucluster.stochastic.iteration import N_REPEATS, SPARE_VECTORS, draw_start, settle_block
from gpucluster_backends.arrays import Anywhere, Device, Host, entry_rows, is_sparse, with_entries
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import native
from gpucluster_backends.protocol import Backend

_ROUNDING = 1e-4
"""Rows of P may miss a sum of 1 by this much, as when it was stored in float32 or as text."""


class PowerIteration(NamedTuple):
    labels: NDArray[np.integer[Any]]
    vectors: NDArray[np.float64]


def _scale_both_sides(backend: Backend, matrix: Anywhere, scale: Host) -> Device:
    own, factors = backend.resident(matrix), backend.to_device(scale)
    if is_sparse(own):
        return with_entries(own, own.data * (factors[entry_rows(own)] * factors[own.indices])).copy()
    return own * (factors[:, None] * factors)


def doubly_stochastic(S: Any, *, backend: str = "auto", n_jobs: int | None = None) -> Any:
    """Return P = D S D for the diagonal D that makes every row and column sum to 1.

    A positive diagonal in `S` ensures that D exists. If none is found, there is a `ConvergenceWarning`.

    Parameters
    ----------
    S : (items, items), dense or sparse
        Symmetric and not negative, such as the number of runs that join each pair of items.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    P : (items, items)
        Dense or CSR as `S` is, and on a GPU if `S` is.

    Examples
    --------
    >>> doubly_stochastic([[3, 1], [1, 3]]).round(9).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """
    S = native(S)
    matrix = checked_square(S, "S")
    with call_on(backend, n_jobs, S, SECONDS_PER_ENTRY * stored_entries(matrix)) as run:
        consensus = Consensus(similarities(run, in_units(run, matrix, unit_of(run, matrix))), False)
        if not (sums := run.stage("links", row_sums_of, consensus)).all():
            raise InputError(
                f"Row {sums.argmin()} of S is all zeros, so it cannot sum to 1. Remove that item."
            )
        (scale,) = run.stage("scaling", balance, consensus)
        return placed_like(S, run.stage("scaling", _scale_both_sides, consensus.matrix, scale))


def power_iteration(
    P: Any, n_clusters: int, *, random_state: Any = 0, backend: str = "auto", n_jobs: int | None = None
) -> PowerIteration:
    """Multiply random vectors by `P` until they show the same clusters at every step.

    Parameters
    ----------
    P : (items, items), dense or sparse
        Symmetric and doubly stochastic, as `doubly_stochastic` makes it.
    n_clusters : int
        The number of P's eigenvalues that are near 1.
    random_state : int, RandomState, Generator or None
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    labels : (items,)
        Numbered by falling size.
    vectors : (items, n_clusters)
        The combinations of the iterated vectors that fade most slowly, the constant one first. Each is
        nearly level within a cluster. Both results are CuPy arrays if `P` is on a GPU.

    Examples
    --------
    >>> P = [[0.5, 0.4, 0.1, 0], [0.4, 0.6, 0, 0], [0.1, 0, 0.5, 0.4], [0, 0, 0.4, 0.6]]
    >>> power_iteration(P, 2).labels.tolist()
    [0, 0, 1, 1]
    """
    P = native(P)
    matrix = checked_square(P, "P")
    seed = settings.seed_of(random_state)
    n_items = matrix.shape[0]
    settings.whole("n_clusters", n_clusters, 1, n_items)
    with call_on(backend, n_jobs, P, SECONDS_PER_ENTRY * stored_entries(matrix) * n_clusters) as run:
        walk = Consensus(similarities(run, matrix), False, np.ones(n_items))
        sums = run.stage("links", row_sums_of, walk)
        if abs(sums[worst := abs(sums - 1).argmax()] - 1) > _ROUNDING:
            raise InputError(
                f"Row {worst} of P sums to {sums[worst]:g}, not 1. Call doubly_stochastic first."
            )
        start = draw_start(seed, (n_items, n_clusters + SPARE_VECTORS))
        # Parts that P never joins are known exactly, however slowly it mixes within them.
        parts = renumbered(run.stage("components", matrix_components, walk.matrix, 0.0))
        n_known = min(parts.max(), n_clusters - 1)
        start[:, :n_known] = (parts[:, None] == np.arange(n_known)) / n_items
        labels, vectors = run.stage("iteration", settle_block, walk, start, int(n_clusters), N_REPEATS, True)
        return PowerIteration(placed_like(P, labels), placed_like(P, vectors))
