"""Go through a large matrix a block of rows at a time, so that no float64 copy of it is made."""

import numpy as np

from gpucluster.execution.spans import row_spans
from gpucluster_backends.arrays import Anywhere, Device, Host, is_sparse, take_rows
from gpucluster_backends.cpu.held_counts import HeldCounts
from gpucluster_backends.host import fits_in_memory
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import sum_down

_SQUARE = 256
"""The side of a square of entries that stays in cache while it is transposed."""


def within(backend: Backend, span: slice, length: int, bytes_each: int) -> list[slice]:
    """Cut a span of `length` rows into tiles, none of which lies across two of `row_spans`."""
    start, stop, _ = span.indices(length)
    return [
        slice(own.start + part.start, own.start + part.stop)
        for own in row_spans(length)
        if start <= own.start < stop
        for part in backend.tiles(own.stop - own.start, bytes_each)
    ]


def row_blocks(
    backend: Backend, values: Anywhere, dense_width: int = 0, span: slice = slice(None)
) -> list[slice]:
    """Cut the rows so that a few float64 copies of a block fit in a tile, also at `dense_width` columns."""
    return within(backend, span, values.shape[0], 48 * max(values.size // values.shape[0], dense_width, 1))


def item_blocks(backend: Backend, values: Anywhere, n_items: int, *, copied: bool) -> list[slice]:
    """Cut a list of some rows likewise. Blocks of which no float64 copy is made may be larger."""
    return backend.tiles(n_items, (48 if copied else 8) * max(values.size // values.shape[0], 1))


def rows_of(backend: Backend, values: Anywhere, rows: slice | Host) -> Device:
    """Return some rows on the backend. A matrix that it has room for is uploaded once for all."""
    if backend.keeps(values):
        return take_rows(backend.resident_input(values), rows)
    return backend.upload_rows(values, rows)


def stored_rows(backend: Backend, values: Anywhere, rows: slice | Host) -> Device:
    """The same for the backend's primitives alone: counts may come as the narrow integers that hold them."""
    if backend.keeps(values) and isinstance(kept := backend.resident_input(values), HeldCounts):
        return kept.narrow_rows(rows)
    return rows_of(backend, values, rows)


def entries_of(block: Device) -> Device:
    return block.data if is_sparse(block) else block


def row_major(backend: Backend, values: Anywhere) -> Anywhere:
    """Copy a host matrix that is stored by columns, if there is room. Its rows are five times as slow."""
    if not isinstance(values, np.ndarray) or values.strides[0] >= values.strides[1]:
        return values
    if not fits_in_memory(3 * values.nbytes):
        return values
    copy = np.empty(values.shape, values.dtype)

    def fill(top: int) -> None:
        for left in range(0, values.shape[1], _SQUARE):
            square = slice(top, top + _SQUARE), slice(left, left + _SQUARE)
            copy[square] = values[square]

    backend.each(fill, range(0, len(values), _SQUARE))
    return copy


def column_sums(backend: Backend, block: Device, entries: Device) -> Device:
    """Sum by column some `entries` that stand where those of `block` do."""
    if is_sparse(block):
        return backend.totals(block.indices, entries.astype(np.float64, copy=False), block.shape[1])
    return sum_down(entries, np.float64)
