"""The rate matrix Γ, and memberships from its slow modes."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpucluster.estimator import settings
from gpucluster.estimator.matrices import checked_matrix
from gpucluster.execution.costs import cpu_seconds_to_cluster
from gpucluster.functions.calls import call_on, placed_like, unit_for
from gpucluster.functions.measuring import measure_items, require_two
from gpucluster.graph.metrics import METRICS, ON_A_SPHERE, MetricName
from gpucluster.graph.partitions import size_order
from gpucluster.graph.spaces import ManhattanSpace
from gpucluster.macrostate.rates import papers_chain
from gpucluster.macrostate.refinement import refine
from gpucluster.structure.global_spectrum import neighbors_chain
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    densified,
    entry_rows,
    fetch,
    is_sparse,
    row_sums,
)
from gpucluster_backends.cpu.threads import serial_blas
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import native
from gpucluster_backends.protocol import Backend

_NOT_IN_SPAN = 1e-3
"""The constant vector must lie this near the span of the modes, as a share of its length."""


class RateMatrix(NamedTuple):
    matrix: Any
    """Dense or CSR."""
    masses: NDArray[np.float64]


def _rate_matrix(backend: Backend, flows: Anywhere) -> Device:
    """Return diag(flows · 1) − flows."""
    xp, own = backend.xp, backend.resident(flows)
    leaving, items = row_sums(own), xp.arange(own.shape[0], dtype=np.int32)
    if is_sparse(own):
        rows, columns = xp.concatenate([entry_rows(own), items]), xp.concatenate([own.indices, items])
        return backend.assemble(rows, columns, xp.concatenate([-own.data, leaving]), own.shape)
    matrix = -own
    matrix[items, items] = leaving
    return matrix


def rate_matrix(
    X: Any,
    *,
    affinity: Literal["neighbors", "diffusion"] = "neighbors",
    metric: MetricName = "euclidean",
    metric_params: dict[str, Any] | None = None,
    n_neighbors: int | None = None,
    backend: str = "auto",
    n_jobs: int | None = None,
) -> RateMatrix:
    """Return the rates Γ at which probability diffuses between items.

    The slow modes solve Γv = γ diag(masses) v, which `eigsh(matrix, k, M=masses, which="SA")` does.

    Parameters
    ----------
    X : (items, features), dense or sparse
    affinity : {"neighbors", "diffusion"}
        "neighbors" is the graph of the estimators' default, which links each item to its nearest at its own
        scale. An item's mass is its degree, and one that lies far from all others has no links.
        "diffusion" is the papers' Γ, in which every mass is 1.
    n_neighbors : int or None
        For "neighbors". None is 1.7 log₂ n, and at most 15.
    metric : {"euclidean", "correlation", "spearman", "cosine", "mahalanobis", "precomputed"}
        Correlations and cosines r count as √(2 − 2r). With "precomputed", `X` holds the distances.
    metric_params : dict or None
        For "mahalanobis", {"VI": tensor} or {"V": covariance}. None takes the covariance of `X`.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    matrix : (items, items)
        Symmetric, with rows that sum to 0. It is CSR unless most pairs are linked.
    masses : (items,)
        Both are CuPy's if `X` is on a GPU.

    Examples
    --------
    >>> matrix, masses = rate_matrix([[0], [1], [2], [4]], affinity="diffusion")
    >>> bool(abs(matrix.sum(axis=1)).max() < 1e-12), masses.tolist()
    (True, [1.0, 1.0, 1.0, 1.0])
    """
    settings.one_of("affinity", affinity, ("neighbors", "diffusion"))
    settings.one_of("metric", metric, METRICS)
    settings.whole("n_neighbors", n_neighbors, 1, optional=True)
    X = native(X)
    rows = checked_matrix(X, "X")
    require_two(rows)
    with call_on(backend, n_jobs, X, cpu_seconds_to_cluster(rows)) as run:
        measured = measure_items(run, rows, metric, metric_params)
        space, unit = measured.space, unit_for(measured.largest)
        assert not isinstance(space, ManhattanSpace)  # which is not among METRICS
        if unit != 1 and affinity == "diffusion" and metric not in ON_A_SPHERE:  # other rates have no unit
            raise InputError(f"X has values near {unit:.0e}, too extreme for the papers' rates. Rescale it.")
        if affinity == "diffusion":
            chain, _ = papers_chain(run, space)
        else:
            chain = neighbors_chain(run, space, np.ones(len(space)), n_neighbors, "auto")
        matrix = run.stage("rates", _rate_matrix, chain.flows)
        return RateMatrix(placed_like(X, matrix), placed_like(X, chain.masses))


def _standard_modes(vectors: Host, masses: Host) -> Host:
    """Return modes of the same span that are orthonormal under the masses, with the constant one first."""
    roots = np.sqrt(masses / masses.sum())
    weighed = roots[:, None] * vectors
    basis, lengths, _ = np.linalg.svd(
        weighed / (np.linalg.norm(weighed, axis=0) + 1e-300), full_matrices=False
    )
    if len(lengths) < vectors.shape[1] or lengths[-1] < 1e-10 * lengths[0] or not lengths[0]:
        raise InputError("The columns of vectors are not independent. Give each slow mode once.")
    constant = basis.T @ roots
    if np.linalg.norm(roots - basis @ constant) > _NOT_IN_SPAN:
        raise InputError(
            "No combination of these vectors is constant, so no memberships could sum to 1. Include the "
            "slowest mode, whose eigenvalue is 0."
        )
    # The given columns follow the constant one in their own order, less the one that it replaces.
    replaced = abs(np.linalg.lstsq(weighed / np.linalg.norm(weighed, axis=0), roots)[0]).argmax()
    modes, triangle = np.linalg.qr(np.column_stack([roots, np.delete(weighed, replaced, axis=1)]))
    return modes * np.sign(triangle.diagonal()) / roots[:, None]


def refine_memberships(vectors: Any, *, masses: Any = None) -> NDArray[np.float64]:
    """Return the memberships of least uncertainty that slow modes can form, by linear programs on the host.

    Parameters
    ----------
    vectors : (items, clusters)
        The slowest modes as columns, in any scaling, the constant one among them.
    masses : (items,) or None
        The weight of each item in the uncertainty. None weighs all alike, as the papers do.

    Returns
    -------
    memberships : (items, clusters)
        Each row sums to 1. The clusters come by falling size. It is a CuPy array if `vectors` is one.

    Examples
    --------
    >>> refine_memberships([[1, 2], [1, 2], [1, 0], [1, -2]]).round(3).tolist()
    [[1.0, 0.0], [1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    """
    vectors = native(vectors)
    modes = densified(fetch(checked_matrix(vectors, "vectors"))).astype(float)
    n_items, n_clusters = modes.shape
    weights = np.ones(n_items) if masses is None else settings.positive_per_item("masses", masses, n_items)
    with serial_blas:
        modes = _standard_modes(modes, weights)
        memberships = refine(modes).memberships if n_clusters > 1 else np.ones((n_items, 1))
    leading = size_order(memberships.argmax(axis=1))
    order = np.concatenate([leading, np.setdiff1d(np.arange(n_clusters), leading)])
    return placed_like(vectors, memberships.take(order, axis=1))
