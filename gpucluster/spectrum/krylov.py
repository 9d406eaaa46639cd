"""The leading eigenpairs of a large covariance, from a block Krylov space.

Each step is one product with a block of vectors, which reads the matrix once. Components that stand
above the noise converge within these few steps; those within it stay mixed, which does them no harm.
"""

import numpy as np

from gpucluster.spectrum.lanczos import Operator
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import sum_down

_STEPS = 8
_SPARE = 14
_RANK = 1e-11
"""Directions with less than this share of a block's squared length are rounding."""


def orthonormal(backend: Backend, block: Device, earlier: list[Device]) -> Device:
    """Return columns that span what `block` adds to the `earlier` blocks."""
    for _ in range(2):
        floor = _RANK * float(sum_down(block * block).max())
        for basis in earlier:
            block = block - basis @ (basis.T @ block)
        with backend.on_host("small eigenproblems"):
            spread, axes = np.linalg.eigh(backend.to_host(block.T @ block))
        if not (kept := spread > floor).any():
            return block[:, :0]
        whitening = axes[:, kept] / np.sqrt(spread[kept])
        if kept.all():  # turned back, since among equal spreads the last bits decide the axes
            whitening = whitening @ axes.T
        block = block @ backend.to_device(whitening)
    return block


def leading_eigenpairs(
    backend: Backend, operator: Operator, count: int, spare: int = _SPARE, n_steps: int = _STEPS
) -> tuple[Host, Device]:
    """Return a semi-definite operator's `count` largest eigenvalues, and their vectors as columns."""
    width = count + spare
    if operator.size <= n_steps * width:  # the blocks would fill the space, so any basis will do
        whole = np.eye(operator.size)
        blocks = [backend.to_device(whole[:, at : at + width].copy()) for at in range(0, len(whole), width)]
        images = [operator.apply(block) for block in blocks]
    else:
        start = np.random.default_rng(0).standard_normal((operator.size, width))
        blocks, images = [orthonormal(backend, backend.to_device(start), [])], []
    while len(images) < len(blocks):
        images.append(operator.apply(blocks[-1]))
        if len(blocks) < n_steps and (block := orthonormal(backend, images[-1], blocks)).shape[1]:
            blocks.append(block)
    basis = backend.xp.concatenate(blocks, axis=1)
    projected = backend.to_host(basis.T @ backend.xp.concatenate(images, axis=1))
    with backend.on_host("small eigenproblems"):
        values, rotation = np.linalg.eigh(projected)
    return values[::-1][:count], basis @ backend.to_device(rotation[:, ::-1][:, :count])
