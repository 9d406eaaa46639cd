"""Shift-and-invert, which spreads out the slow end of a stiff spectrum. It factorises on the host."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import SuperLU, splu

from gpucluster.spectrum.lanczos import Operator
from gpucluster_backends.arrays import Host, HostMatrix
from gpucluster_backends.protocol import Backend

_SHIFT = 1e-10
"""Below zero by this share of the fastest rate: the factors exist, whatever the data's scale."""


Solver = Callable[[Host], Host]
"""Applies a matrix's inverse to a vector, or to vectors as columns."""


def _sparse_factors(matrix: HostMatrix, pivot_threshold: float) -> SuperLU:
    """Keep the symmetry where the pivots allow, which spares most of the fill."""
    options = {"SymmetricMode": True}
    try:
        return splu(
            matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=pivot_threshold, options=options
        )
    except RuntimeError as error:
        raise linalg.LinAlgError(str(error)) from error


def definite_solver(matrix: HostMatrix, *, checks: bool = False) -> Solver:
    """Factorise a positive definite matrix. A dense one is used up.

    With `checks`, any other raises a LinAlgError.
    """
    if not sparse.issparse(matrix):
        factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return partial(linalg.cho_solve, factor, check_finite=False)
    factors = _sparse_factors(matrix, 0.0)
    if checks and ((factors.perm_r != factors.perm_c).any() or factors.U.diagonal().min() <= 0):
        raise linalg.LinAlgError("The matrix is not positive definite.")
    return factors.solve


def indefinite_solver(matrix: HostMatrix) -> Solver:
    """Factorise any symmetric matrix, or raise a LinAlgError if it is singular. A dense one is used up."""
    if sparse.issparse(matrix):
        return _sparse_factors(matrix, 0.1).solve
    factors, pivots, zero_pivot = linalg.lapack.dgetrf(matrix.T, overwrite_a=True)
    if zero_pivot:
        raise linalg.LinAlgError("The matrix is singular.")
    return partial(linalg.lu_solve, (factors, pivots), check_finite=False)


def inverse_operator(backend: Backend, laplacian: HostMatrix, known: Host) -> tuple[Operator, float]:
    """Return (L + shift)⁻¹ and the shift. `known` holds L's null vectors, which are projected out."""
    n_items, shift = laplacian.shape[0], _SHIFT * laplacian.diagonal().max()
    with backend.on_host("factorisation"):
        solve = definite_solver(laplacian + shift * sparse.eye_array(n_items))

    def apply(vectors: Host) -> Host:
        solved = solve(vectors - known.T @ (known @ vectors))
        return solved - known.T @ (known @ solved)

    return Operator(n_items, apply, known), shift


def graph_extent(laplacian: HostMatrix, start: int) -> tuple[int, int]:
    """Return the depth of a breadth-first search, and its widest level: the size of a separator."""
    if not sparse.issparse(laplacian):
        return 1, laplacian.shape[0]
    order, parents = breadth_first_order(laplacian, start, directed=True)
    place = np.empty(laplacian.shape[0], np.int64)
    place[order] = np.arange(len(order))
    parent_places, ends = place[parents[order[1:]]], [1]
    while ends[-1] < len(order):
        ends.append(1 + int(np.searchsorted(parent_places, ends[-1])))
    return len(ends), int(np.diff([0, *ends]).max())
