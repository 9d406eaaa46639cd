"""The lowest eigenpairs of a dense rate matrix, by Davidson's method in blocks.

A product with a block reads the matrix once, as one with a single vector does. In many dimensions the matrix
is nearly its diagonal, so dividing by that leads to the eigenvectors in few steps.
"""

import numpy as np

from gpucluster.spectrum.krylov import orthonormal
from gpucluster.spectrum.lanczos import Eigenpairs
from gpucluster_backends.arrays import Host, squared_lengths
from gpucluster_backends.protocol import Backend

_SPARE = 8
_MOST_STEPS = 40
_MOST_BLOCKS = 6
_FLOOR = 1e-12
"""Residuals cannot be asked to go below this share of the matrix's norm."""


def lowest_of_dense(
    backend: Backend, matrix: Host, known: Host, count: int, tolerance: float
) -> Eigenpairs | None:
    """Return ascending pairs on the host, at right angles to the rows of `known`. None if it stalls."""
    xp, own, width = backend.xp, backend.to_device(matrix), count + _SPARE
    diagonal, locked = backend.to_device(matrix.diagonal().copy()), backend.to_device(known.T.copy())
    # A random start holds every eigenvector, so none is missed.
    block = backend.to_device(np.random.default_rng(0).standard_normal((len(matrix), width)))
    basis = images = block[:, :0]
    for _ in range(_MOST_STEPS):
        block = orthonormal(
            backend, block / xp.sqrt(squared_lengths(block.T)), [locked, *([basis] if basis.size else [])]
        )
        if not block.size:
            return None
        basis = xp.concatenate([basis, block], axis=1)
        images = xp.concatenate([images, backend.product(own, block)], axis=1)
        with backend.on_host("small eigenproblems"):
            values, rotation = np.linalg.eigh(backend.to_host(basis.T @ images))
        leading, rates = backend.to_device(rotation[:, :width]), backend.to_device(values[:width])
        vectors = basis @ leading
        residuals = images @ leading - vectors * rates
        lengths = xp.sqrt(squared_lengths(residuals.T))
        is_open = backend.to_host(lengths) > max(
            tolerance * values[count - 1], _FLOOR * matrix.diagonal().max()
        )
        if not is_open[:count].any():
            return Eigenpairs(values[:count], backend.to_host(vectors[:, :count]).T, 0.0)
        # The divisor stays positive, or the step could return the very vector that it is to improve.
        steps = residuals / (abs(diagonal[:, None] - rates) + lengths)
        block = steps.take(backend.to_device(np.flatnonzero(is_open)), axis=1)
        if basis.shape[1] >= _MOST_BLOCKS * width:
            kept = backend.to_device(rotation[:, : 2 * width])
            basis, images = basis @ kept, images @ kept
    return None
