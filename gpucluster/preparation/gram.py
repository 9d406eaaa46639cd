"""The features' Gram matrix, summed over batches of rows."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpucluster.preparation.blocks import within
from gpucluster_backends.arrays import Device, squared_lengths
from gpucluster_backends.protocol import Backend

_ROUNDED_FROM = 2e10
"""Products in a Gram matrix from which it takes long enough to be formed on a grid."""
_MOST_ROUNDED = 2048
"""Rows in a batch on that grid. With more, its steps would be coarser."""


def _strip_width(backend: Backend) -> int:
    """Narrow strips share the work among a CPU's threads, and spare it the lower half. A device takes all."""
    return max(256, backend.tile_bytes >> 16)


def _add_strips(backend: Backend, rows: Device, gram: Device) -> None:
    """Add the upper half of rowsᵀ rows, in strips."""
    strip = _strip_width(backend)

    def add(at: int) -> None:
        gram[at : at + strip, at:] += rows[:, at : at + strip].T @ rows[:, at:]

    backend.each(add, range(0, rows.shape[1], strip))


def _add_strips_on_grid(backend: Backend, rows: Device, gram: Device) -> None:
    """The same in float32, which is twice as fast on a CPU.

    Each column is rounded to whole steps, so few that no sum of products passes 2²⁴. The sums are then
    exact in any order, so all backends agree. A value moves by at most 0.6% of its column's typical size.
    """
    xp, strip = backend.xp, _strip_width(backend)
    starts = range(0, rows.shape[1], strip)
    whole, steps = xp.empty(rows.shape, np.float32), xp.empty(rows.shape[1], np.float64)

    def round_off(at: int) -> None:
        columns = rows[:, at : at + strip]
        lengths = xp.sqrt(xp.maximum(squared_lengths(columns.T), 1e-200))
        steps[at : at + strip] = own = lengths / (2**12 - len(rows) ** 0.5)  # room for the rounding
        whole[:, at : at + strip] = xp.rint(columns * (1 / own))

    def add(at: int) -> None:
        products = (whole[:, at : at + strip].T @ whole[:, at:]) * steps[at:]
        products *= steps[at : at + strip, None]
        gram[at : at + strip, at:] += products

    backend.each(round_off, starts)
    whole[:, -1], steps[-1:] = 1.0, 1.0  # the last column is of ones, which must stay exact
    backend.each(add, starts)


def gram_matrix(
    backend: Backend, block: Callable[[slice], Device], n_items: int, origin: Device, span: slice
) -> Device:
    """Return Xᵀ X, where X is a span of the rows less `origin`, and a last column of ones, which
    gives their sums.
    """
    xp, width, strip = backend.xp, len(origin) + 1, _strip_width(backend)
    if n_items * width**2 > _ROUNDED_FROM:  # the batches decide the rounding, so no tile size may
        add_products = _add_strips_on_grid
        batches = [
            slice(at, min(at + _MOST_ROUNDED, span.stop))
            for at in range(span.start, span.stop, _MOST_ROUNDED)
        ]
    else:
        add_products, batches = _add_strips, within(backend, span, n_items, 4 * width)
    shifted = xp.full((batches[0].stop - span.start, width), 1.0)

    def shift(first: int, rows: slice) -> None:
        xp.subtract(block(slice(first + rows.start, first + rows.stop)), origin, out=shifted[rows, :-1])

    if len(batches) == 1 and width <= strip and add_products is _add_strips:
        shift(span.start, slice(0, len(shifted)))
        return shifted.T @ shifted
    gram = xp.zeros((width, width))

    def mirror(at: int) -> None:
        gram[at + strip :, at : at + strip] = gram[at : at + strip, at + strip :].T

    for batch in batches:
        n_rows = batch.stop - batch.start
        backend.each(partial(shift, batch.start), backend.tiles(n_rows, 96 * width))
        add_products(backend, shifted[:n_rows], gram)
    backend.each(mirror, range(0, width - strip, strip))
    return gram
