"""Dense and CSR matrices on disk, and the rule for when they stay there."""

from pathlib import Path
from typing import Any

import numpy as np

from gpucluster.app.io.sources.datasets import Dataset, Plain, dataset_of
from gpucluster.app.io.text.encodings import ReadError
from gpucluster_backends.arrays import Host, HostMatrix, csr_view
from gpucluster_backends.matrices import RowSource

PLAIN_FROM = 1e9
"""Bytes from which an uncompressed matrix stays on disk whatever the memory: reading it again costs
little.
"""
_GLANCE = 1 << 20
_SMALL_COUNT = 1 << 20


def _consecutive(rows: Host) -> tuple[Host, Host]:
    opens = np.append(True, np.diff(rows) > 1)
    return rows[opens], rows[np.roll(opens, -1)] + 1


def _float_type(values: Dataset) -> np.dtype[Any]:
    """Choose as `floats` does, but judge whole numbers by the first ones."""
    if values.dtype.kind not in "biuf":
        raise ReadError("The data must be a two-dimensional matrix of real numbers, and not empty.")
    if values.dtype.kind == "f":
        return np.dtype(np.float32 if values.dtype.itemsize <= 4 else np.float64)
    length = min(values.shape[0], max(1, _GLANCE // int(np.prod(values.shape[1:]))))
    first = values.runs(np.zeros(1, int), np.array([length])).astype(float)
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
    """The same for an HDF5 or Zarr array, or for a group with the `layout` ("csr" or "csc", shape)."""
    if path is None or held_up_to == np.inf:
        return None
    if layout is None:
        return streamed_dense(dataset_of(stored, path), held_up_to)
    entries, columns = (dataset_of(stored[name], path) for name in ("data", "indices"))
    if not _stays([entries, columns], held_up_to):
        return None
    n_rows, width = map(int, layout[1])
    if "csr" in layout[0]:
        return StoredCsr(entries, columns, stored["indptr"][:], (n_rows, width))
    return Turned(StoredCsr(entries, columns, stored["indptr"][:], (width, n_rows)))
