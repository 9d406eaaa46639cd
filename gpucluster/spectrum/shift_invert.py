"""Shift-and-invert, which spreads out the slow end of a stiff spectrum. It factorises on the host."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from gpucluster.spectrum.lanczos import Operator
from gpucluster_backends.arrays import Host, HostMatrix
from gpucluster_backends.protocol import Backend

_SHIFT = 1e-10
"""Below zero by this share of the fastest rate: the factors exist, whatever the data's scale."""


def inverse_operator(backend: Backend, laplacian: HostMatrix, known: Host) -> tuple[Operator, float]:
    """Return (L + shift)⁻¹ and the shift. `known` holds L's null vectors, which are projected out."""
    n_items, shift = laplacian.shape[0], _SHIFT * laplacian.diagonal().max()
    with backend.on_host("factorisation"):
        if sparse.issparse(laplacian):
            shifted = (laplacian + shift * sparse.eye_array(n_items)).tocsc()
            options = {"SymmetricMode": True}
            solve = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        else:
            shifted = laplacian.copy()
            shifted[np.diag_indices(n_items)] += shift
            factor = linalg.cho_factor(shifted.T, overwrite_a=True, check_finite=False)

            def solve(vectors: Host) -> Host:
                return linalg.cho_solve(factor, vectors, check_finite=False)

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
