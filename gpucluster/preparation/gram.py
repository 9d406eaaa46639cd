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


def _strips(backend: Backend, rows: Device) -> list[Device]:
    """Return the upper half of rowsᵀ rows, in strips."""
    strip = _strip_width(backend)
    return backend.each(lambda at: rows[:, at : at + strip].T @ rows[:, at:], range(0, rows.shape[1], strip))


def _strips_on_grid(backend: Backend, rows: Device) -> list[Device]:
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

    backend.each(round_off, starts)
    whole[:, -1], steps[-1:] = 1.0, 1.0  # the last column is of ones, which must stay exact
    return backend.each(
        lambda at: (whole[:, at : at + strip].T @ whole[:, at:]) * steps[at:] * steps[at : at + strip, None],
        starts,
    )


def gram_matrix(
    backend: Backend, block: Callable[[slice], Device], n_items: int, origin: Device, span: slice
) -> Device:
    """Return Xᵀ X, where X is a span of the rows less `origin`, and a last column of ones, which
    gives their sums.
    """
    xp, width, strip = backend.xp, len(origin) + 1, _strip_width(backend)
    if n_items * width**2 > _ROUNDED_FROM:  # the batches decide the rounding, so no tile size may
        multiplied = _strips_on_grid
        batches = [
            slice(at, min(at + _MOST_ROUNDED, span.stop))
            for at in range(span.start, span.stop, _MOST_ROUNDED)
        ]
    else:
        multiplied, batches = _strips, within(backend, span, n_items, 4 * width)
    shifted = xp.full((batches[0].stop - span.start, width), 1.0)

    def shift(first: int, rows: slice) -> None:
        xp.subtract(block(slice(first + rows.start, first + rows.stop)), origin, out=shifted[rows, :-1])

    starts, strips = range(0, width, strip), list[Device]()  # strips of the upper half
    for batch in batches:
        n_rows = batch.stop - batch.start
        backend.each(partial(shift, batch.start), backend.tiles(n_rows, 96 * width))
        terms = multiplied(backend, shifted[:n_rows])
        for total, term in zip(strips, terms, strict=False):
            total += term
        strips = strips or terms
    if len(strips) == 1:
        return strips[0]
    scatter = xp.empty((width, width), np.float64)
    for start, total in zip(starts, strips, strict=True):
        scatter[start:, start : start + strip] = total.T
        scatter[start : start + strip, start:] = total
    return scatter
