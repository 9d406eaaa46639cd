"""Share the kernels of products.py out among threads."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from gpucluster_backends.arrays import HostMatrix
from gpucluster_backends.cpu.products import (
    CACHE_LINE,
    aligned,
    chebyshev_step,
    strip_product,
    strips_of,
    vector_product,
)
from gpucluster_backends.protocol import Backend, Chebyshev


def _shares(backend: Backend, matrix: HostMatrix) -> list[tuple[int, int]]:
    """Give each thread a run of CSR rows with equally many entries, as its first row and its end."""
    entries = np.arange(1, backend.threads, dtype=matrix.indptr.dtype) * (matrix.nnz // backend.threads)
    return list(pairwise([0, *np.searchsorted(matrix.indptr, entries).tolist(), matrix.shape[0]]))


def multiply(backend: Backend, matrix: HostMatrix, vectors: HostMatrix, out: HostMatrix) -> HostMatrix:
    """Fill `out` with a CSR matrix's product with one vector or a block, summed in the type of `out`."""
    operands = (matrix.indices, None if matrix.dtype == bool else matrix.data)
    strips = [] if vectors.ndim == 1 else strips_of(vectors, out.dtype)

    def of_rows(ends: tuple[int, int]) -> None:
        starts, own = matrix.indptr[ends[0] : ends[1] + 1], out[slice(*ends)]
        if vectors.ndim == 1:
            vector_product(starts, *operands, np.ascontiguousarray(vectors), own)
        for left, strip in strips:
            strip_product(starts, *operands, left, strip, np.empty_like(strip[0]), own)

    backend.each(of_rows, _shares(backend, matrix))
    return out


def filter_residuals(
    backend: Backend, matrix: HostMatrix, residuals: HostMatrix, recurrence: Chebyshev
) -> HostMatrix:
    """A strip goes through all the steps by itself. A narrow one then stays in the shared cache."""

    def advance(step: tuple[Any, ...], strips: tuple[HostMatrix, ...], ends: tuple[int, int]) -> None:
        rows = (matrix.indptr[ends[0] : ends[1] + 1], matrix.indices, matrix.data)
        chebyshev_step(rows, ends[0], step, strips, np.empty_like(strips[0][0]))

    out, shares = np.empty(residuals.shape), _shares(backend, matrix)
    centre, factor = np.float32(recurrence.centre), np.float32(recurrence.factor)
    strips = (strips_of(block, np.float32, CACHE_LINE) for block in (residuals, recurrence.weights))
    for (left, forcing), (_, weights) in zip(*strips, strict=True):
        current, earlier = aligned(forcing.shape, np.float32), aligned(forcing.shape, np.float32)
        np.multiply(forcing, weights[0] * (factor / 2), out=current)
        earlier[:] = 0
        for number, own in enumerate(weights[1:], 1):
            backend.each(partial(advance, (centre, factor, own), (forcing, current, earlier)), shares)
            current, earlier = earlier, current
            recurrence.deflate(number, current, earlier)
        out[:, left : left + current.shape[1]] = current[:, : out.shape[1] - left]
    return out
