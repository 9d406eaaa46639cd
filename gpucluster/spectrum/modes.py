"""The slow modes of a reversible Markov chain, by whichever eigensolver suits it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.spectrum.davidson import lowest_of_dense
from gpucluster.spectrum.filtering import largest_of_sparse
from gpucluster.spectrum.lanczos import Eigenpairs, Operator, largest_eigenpairs, note_unconverged
from gpucluster.spectrum.shift_invert import graph_extent, inverse_operator
from gpucluster_backends.arrays import Host, HostMatrix, densified
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.host import fits_in_memory, require_memory
from gpucluster_backends.protocol import Backend

_PLAIN_RESTARTS = 40
DENSE_STATES = 300
"""Up to this many states, LAPACK is done before Lanczos has restarted once."""
_BLOCKS_FROM = 1000
"""States from which a dense matrix no longer stays in cache."""
_SPARSE_OPERATION = 10
"""How many dense operations of a factorisation cost as much as one of a Lanczos step."""
_SOLVE_OPERATIONS = 40
"""The same operations that shift-and-invert spends for each mode on each entry of the factor."""


class Chain(NamedTuple):
    """Probability flows between states i and j at `flows[i, j]`, and settles in proportion to `masses`.

    The rate matrix is Γ = diag(masses)⁻¹ (diag(flows · 1) − flows).
    """

    flows: HostMatrix  # symmetric, dense or CSR, with an empty diagonal
    masses: Host

    def __len__(self) -> int:
        return len(self.masses)

    def subset(self, states: Host) -> "Chain":
        return self if len(states) == len(self) else Chain(self.flows[states][:, states], self.masses[states])


class Modes(NamedTuple):
    """Γ's lowest eigenvalues, and eigenvectors orthonormal under the equilibrium distribution."""

    rates: Host
    vectors: Host  # (states, modes); the first is constant


def zero_modes(masses: Host, components: Host) -> Host:
    """Return orthonormal rows that span the symmetric form's modes of rate 0, the constant one first."""
    shares = masses / masses.sum()
    volumes = np.bincount(components, shares)
    null_vectors = (
        (components == np.arange(len(volumes))[:, None]) * np.sqrt(shares) / np.sqrt(volumes)[:, None]
    )
    # Rotate the components' indicators so that the first of them is the constant vector.
    rotation = np.linalg.qr(np.column_stack([np.sqrt(volumes), np.eye(len(volumes))[:, 1:]]))[0]
    return (rotation * np.sign(rotation[0, 0])).T @ null_vectors


def slow_modes(
    backend: Backend, chain: Chain, components: Host, count: int, tolerance: float = 1e-8
) -> Modes:
    """Find `count` modes. Those that are constant on the numbered `components` are known, at rate 0."""
    roots, null_vectors = np.sqrt(chain.masses / chain.masses.sum()), zero_modes(chain.masses, components)
    n_components = len(null_vectors)
    rates, vectors = np.zeros(n_components), null_vectors
    if min(count, len(chain)) > n_components:
        start = int(np.argmax(components == np.bincount(components).argmax()))
        with backend.on_host("set-up"):
            small = len(chain) <= DENSE_STATES
            laplacian = _laplacian(Chain(densified(chain.flows), chain.masses) if small else chain)
        pairs = _lowest(backend, laplacian, null_vectors, start, count - n_components, tolerance)
        note_unconverged(backend, pairs)
        rates = np.concatenate([rates, np.maximum(pairs.values, 0)])
        vectors = np.vstack([null_vectors, pairs.vectors])
    return Modes(rates, np.ascontiguousarray((vectors / roots).T))


def all_rates(chain: Chain) -> Host:
    """Return a small chain's eigenvalues, ascending. They cost half as much as its modes."""
    return np.maximum(np.linalg.eigvalsh(_laplacian(Chain(densified(chain.flows), chain.masses))), 0)


def _laplacian(chain: Chain) -> HostMatrix:
    """Return the symmetric matrix that is similar to Γ."""
    scale, leaving = chain.masses**-0.5, chain.flows.sum(axis=1) / chain.masses
    if sparse.issparse(chain.flows):
        scaled = chain.flows.copy()
        scaled.data *= np.repeat(scale, np.diff(scaled.indptr)) * scale[scaled.indices]
        return sparse.csr_array(sparse.diags_array(leaving) - scaled)
    if (chain.masses == 1).all():  # as in the papers' Γ, whose size makes every pass count
        matrix = -chain.flows
    else:
        matrix = chain.flows * -scale
        matrix *= scale[:, None]
    matrix[np.diag_indices(len(chain))] = leaving
    return matrix


def _diagonalised(laplacian: HostMatrix, null_vectors: Host, count: int) -> Eigenpairs:
    require_memory(32 * laplacian.shape[0] ** 2, f"Finding {count} eigenvectors", "Ask for fewer clusters.")
    # The known null vectors are lifted above the whole spectrum, where they cannot mix with slow modes.
    matrix = densified(laplacian) + 3 * laplacian.diagonal().max() * (null_vectors.T @ null_vectors)
    values, vectors = np.linalg.eigh(matrix)
    count = min(count, len(matrix) - len(null_vectors))
    return Eigenpairs(values[:count], vectors[:, :count].T, 0.0)


def _lowest(
    backend: Backend, laplacian: HostMatrix, null_vectors: Host, start: int, count: int, tolerance: float
) -> Eigenpairs:
    """Return ascending eigenpairs on the host, from the solver that should need fewer operations."""
    n_items, diagonal = laplacian.shape[0], laplacian.diagonal()
    if n_items <= max(DENSE_STATES, 8 * count):
        with backend.on_host("dense solver"):
            return _diagonalised(laplacian, null_vectors, count)
    with backend.on_host("set-up"):
        depth, width = graph_extent(laplacian, start)
    # Lanczos takes steps in proportion to the square root of the spectrum's range, which grows
    # with the graph's depth and with the spread of its rates. Factorising costs a separator cubed.
    stiffness = np.sqrt(diagonal.max() / np.quantile(diagonal[diagonal > 0], 0.05))
    steps = 8 * max(0, depth * stiffness - 12)
    fill = min(n_items**2, 8 * width**2 + 2 * laplacian.size)
    factor_fits = fits_in_memory(2 * 24 * fill)
    lanczos_cost = steps * (laplacian.size + 4 * count * n_items) * _SPARSE_OPERATION
    inverse_cost = width**3 + _SOLVE_OPERATIONS * count * fill  # the factorisation, and then the solves
    stiff = factor_fits and lanczos_cost > inverse_cost
    is_dense = not sparse.issparse(laplacian)
    if is_dense and not stiff and n_items > _BLOCKS_FROM:
        pairs = lowest_of_dense(backend, laplacian, null_vectors, count, tolerance)
        if pairs:
            return pairs
    if not stiff:
        matrix = backend.to_device(-laplacian)
        restarts = _PLAIN_RESTARTS * (1 if factor_fits else 20)
        if is_dense:
            operator = Operator(n_items, lambda vectors: backend.product(matrix, vectors), null_vectors)
            pairs = largest_eigenpairs(backend, operator, count, tolerance, restarts)
        else:
            pairs = largest_of_sparse(backend, matrix, count, tolerance, restarts, null_vectors)
        if not (pairs.residual and factor_fits):
            return Eigenpairs(-pairs.values, backend.to_host(pairs.vectors), pairs.residual)
    # Each step solves on the host, so the basis stays there too.
    operator, shift = inverse_operator(backend, laplacian, null_vectors)
    with backend.on_host("shift-and-invert"):
        pairs = largest_eigenpairs(CpuBackend(1), operator, count, tolerance)
    return pairs._replace(values=1 / pairs.values - shift)
