"""Multiply by the covariance of sparse rows, without centring them or forming it."""

import math
from collections.abc import Callable

import numpy as np

from gpucluster.graph.spaces import SparseSpace
from gpucluster_backends.arrays import Anywhere, Device, is_sparse, take_rows, transposed, with_entries
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import mean_down, sum_down

Covariance = Callable[[Device], Device]
"""Takes vectors as columns."""

ROWS_IN_FLOAT32 = 2048
"""Rows whose products are summed in float32. That decides the rounding, so no tile size may."""
_ENTRIES_FOR_A_COLUMN = 32
"""In a block, on average. With fewer, adding up the blocks' sums would be the main work."""

SingleBlock = tuple[Anywhere, Anywhere]
"""Some CSR rows in float32, and their transpose."""


def column_means(backend: Backend, points: Device) -> Device:
    if is_sparse(points):
        return backend.totals(points.indices, points.data, points.shape[1]) / points.shape[0]
    return mean_down(points)


def covariance_in_float64(backend: Backend, space: SparseSpace, mean: Device) -> Covariance:
    rows, columns = backend.resident(space.points), backend.resident(space.transposed)

    def times(vectors: Device) -> Device:
        scores = backend.product(rows, vectors)
        scores -= mean_down(scores)
        # What rounding leaves of the scores' mean would be multiplied by each feature's own.
        return (backend.product(columns, scores) - mean[:, None] * sum_down(scores)) / len(space)

    return times


def gram_product(backend: Backend, blocks: list[SingleBlock], vectors: Device) -> Device:
    """Return XᵀX times vectors. A block's scores are multiplied back while they are still in cache."""
    single = vectors.astype(np.float32)

    def of_block(block: SingleBlock) -> Device:
        rows, columns = map(backend.resident, block)
        return backend.single_product(columns, backend.single_product(rows, single)).astype(np.float64)

    return backend.summed(of_block, blocks)


def covariance_in_float32(backend: Backend, points: Device, mean: Device) -> Covariance:
    """It takes a third of the time, and is good to about 1e-7 of the rows' uncentred squares."""
    n_items, n_features = points.shape
    largest = max(float(points.data.max()), -float(points.data.min()))
    unit = math.ldexp(1.0, math.frexp(largest)[1])
    step = max(ROWS_IN_FLOAT32, _ENTRIES_FOR_A_COLUMN * n_features * n_items // points.nnz)

    def block_from(start: int) -> SingleBlock:
        own = take_rows(points, slice(start, min(start + step, n_items)))
        rows = with_entries(own, (own.data * (1 / unit)).astype(np.float32))
        return rows, transposed(rows)

    blocks = backend.each(block_from, range(0, n_items, step))

    def times(vectors: Device) -> Device:
        images = gram_product(backend, blocks, vectors)
        return images * (unit * unit / n_items) - mean[:, None] * (mean @ vectors)

    return times
