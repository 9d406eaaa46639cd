"""Dense and CSR matrices on disk, and the rule for when they stay there."""

from functools import cached_property
from itertools import pairwise
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from gpucluster.app.io.sources.datasets import Dataset, Plain, dataset_of
from gpucluster.app.io.text.encodings import ReadError
from gpucluster_backends.arrays import Host, HostMatrix, csr_view
from gpucluster_backends.cpu.held_counts import NARROW, HeldCounts, are_narrow
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.protocol import Backend

PLAIN_FROM = 1e9
"""Bytes from which an uncompressed matrix stays on disk whatever the memory: reading it again costs
little.
"""
_NARROWED_FROM = 1 << 22
"""Entries from which sparse counts are held narrow."""
_PIECE = 1 << 19
"""Entries that are narrowed at once, while they are in cache."""
_GLANCE = 1 << 20
_SMALL_COUNT = 1 << 20


def _consecutive(rows: Host) -> tuple[Host, Host]:
    opens = np.append(True, np.diff(rows) > 1)
    return rows[opens], rows[np.roll(opens, -1)] + 1


def _first_values(values: Dataset) -> Host:
    length = min(values.shape[0], max(1, _GLANCE // int(np.prod(values.shape[1:]))))
    return values.runs(np.zeros(1, int), np.array([length]))


def _float_type(values: Dataset) -> np.dtype[Any]:
    """Choose as `floats` does, but judge whole numbers by the first ones."""
    if values.dtype.kind not in "biuf":
        raise ReadError("The data must be a two-dimensional matrix of real numbers, and not empty.")
    if values.dtype.kind == "f":
        return np.dtype(np.float32 if values.dtype.itemsize <= 4 else np.float64)
    first = _first_values(values).astype(float)
    return np.dtype(np.float32 if abs(first).max() < _SMALL_COUNT else np.float64)


class StoredDense(RowSource):
    is_sparse = False

    def __init__(self, values: Dataset) -> None:
        self._values, self.dtype = values, _float_type(values)
        self.shape, self.size = (values.shape[0], values.shape[1]), values.shape[0] * values.shape[1]

    def read(self, rows: Host) -> HostMatrix:
        return self._values.runs(*_consecutive(rows)).astype(self.dtype, copy=False)


class StoredCsr(RowSource):
    is_sparse = True

    def __init__(self, entries: Dataset, columns: Dataset, starts: Host, shape: tuple[int, int]) -> None:
        self._entries, self._columns, self._starts = entries, columns, starts.astype(np.int64)
        self.shape, self.dtype, self.size = shape, _float_type(entries), entries.shape[0]
        ends_fit = (
            len(starts) == shape[0] + 1 and starts[0] == 0 and starts[-1] <= min(self.size, columns.shape[0])
        )
        if not ends_fit or (np.diff(self._starts) < 0).any():
            raise ReadError("The file's sparse matrix is damaged: its row starts do not fit its entries.")
        self._is_tidy = np.zeros(shape[0], bool)

    def _tidied(self, block: HostMatrix, rows: Host) -> HostMatrix:
        """Check rows that are not yet known to be sound. An index out of range would be followed blindly."""
        if block.indices.min() < 0 or block.indices.max() >= self.shape[1]:
            raise ReadError(
                f"{self._columns.path} is damaged: its sparse matrix names a column that it does not have."
            )
        if block.has_canonical_format:
            self._is_tidy[rows] = True
        block.sum_duplicates()
        return block

    def read(self, rows: Host) -> HostMatrix:
        starts, stops = (self._starts[ends] for ends in _consecutive(rows))
        starts, stops = starts[stops > starts], stops[stops > starts]
        ends = np.cumsum(np.append(0, self._starts[rows + 1] - self._starts[rows]))
        index, shape = np.int32 if ends[-1] < 2**31 else np.int64, (len(rows), self.shape[1])
        if not len(starts):
            return csr_view(np.empty(0, self.dtype), np.empty(0, index), ends.astype(index), shape)
        entries = self._entries.runs(starts, stops).astype(self.dtype, copy=False)
        block = csr_view(
            entries, self._columns.runs(starts, stops).astype(index, copy=False), ends.astype(index), shape
        )
        return block if self._is_tidy[rows].all() else self._tidied(block, rows)

    def stays_on_disk(self, held_up_to: float) -> bool:
        return _stays([self._entries, self._columns], held_up_to)

    @cached_property
    def narrow_bytes(self) -> float:
        """What it would take as `HeldCounts`; infinite if it is small, or its first entries are no counts."""
        fits = self.size >= _NARROWED_FROM and self.shape[1] <= np.iinfo(NARROW).max
        return (
            2 * NARROW.itemsize * self.size if fits and are_narrow(_first_values(self._entries)) else np.inf
        )

    def narrowed(self, backend: Backend) -> HeldCounts | None:
        """Read all of it in one pass. Return None if a later entry is no count after all."""
        counts, columns = np.empty(self.size, NARROW), np.empty(self.size, NARROW)
        begins, lengths = np.empty((2, self.shape[0]), np.int64)
        has_others = Event()

        def fill(ends: tuple[int, int]) -> None:
            if has_others.is_set():
                return
            block = self.read(np.arange(*ends))
            # A row that named a column twice has become shorter, so each piece is packed from its own start.
            begin = self._starts[ends[0]]
            own = slice(begin, begin + block.nnz)
            begins[slice(*ends)] = begin + block.indptr[:-1]
            lengths[slice(*ends)] = np.diff(block.indptr)
            columns[own] = block.indices
            counts[own] = block.data
            if (counts[own] != block.data).any():
                has_others.set()

        cuts = np.searchsorted(self._starts, np.arange(0, self._starts[-1], _PIECE))
        backend.each(fill, pairwise(np.unique([0, *cuts, self.shape[0]]).tolist()))
        if has_others.is_set():
            return None
        return HeldCounts(
            counts, columns, begins=begins, lengths=lengths, width=self.shape[1], dtype=self.dtype
        )


class Turned:
    """A matrix whose columns are the rows of a source. Only its transpose can be streamed."""

    ndim = 2

    def __init__(self, source: RowSource) -> None:
        self.T, self.shape = source, source.shape[::-1]


def _stays(datasets: list[Dataset], held_up_to: float) -> bool:
    n_bytes = sum(int(np.prod(own.shape)) * max(4, own.dtype.itemsize) for own in datasets)
    is_plain = all(isinstance(own, Plain) for own in datasets)
    return n_bytes > (min(held_up_to, PLAIN_FROM) if is_plain else held_up_to)


def streamed_dense(values: Dataset, held_up_to: float) -> RowSource | None:
    """Return a source, unless the matrix is better read whole."""
    return StoredDense(values) if len(values.shape) == 2 and _stays([values], held_up_to) else None


def streamed_matrix(
    stored: Any, path: Path | None, held_up_to: float, layout: tuple[str, Any] | None = None
) -> Any:
    """The same for an HDF5 or Zarr array, or for a group with the `layout` ("csr" or "csc", shape).

    Large sparse counts stay unread too, so that a job can narrow them as it reads.
    """
    if path is None or held_up_to == np.inf:
        return None
    if layout is None:
        return streamed_dense(dataset_of(stored, path), held_up_to)
    entries, columns = (dataset_of(stored[name], path) for name in ("data", "indices"))
    stays = _stays([entries, columns], held_up_to)
    if not stays and entries.shape[0] < _NARROWED_FROM:
        return None
    is_by_rows = "csr" in layout[0]
    n_rows, width = map(int, layout[1] if is_by_rows else layout[1][::-1])
    source = StoredCsr(entries, columns, stored["indptr"][:], (n_rows, width))
    if not stays and source.narrow_bytes == np.inf:
        return None
    return source if is_by_rows else Turned(source)


def in_memory_if_narrow(backend: Backend, source: StoredCsr, held_up_to: float) -> RowSource | HostMatrix:
    """Read counts into memory. If they turn out to be other values, do what is done with those."""
    return source.narrowed(backend) or (source if source.stays_on_disk(held_up_to) else source[:])
