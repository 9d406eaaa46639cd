"""A Dask array as a source of rows."""

import sys
import threading
from typing import Any

import numpy as np
from scipy import sparse

from gpucluster.io.table import floats
from gpucluster.io.text.encodings import ReadError
from gpucluster_backends.arrays import Host, HostMatrix
from gpucluster_backends.matrices import RowSource, stacked_rows

_KEPT = 2
"""Chunks that stay computed, since the blocks that are asked for are smaller."""
_lock = threading.Lock()


class DaskRows(RowSource):
    def __init__(self, array: Any) -> None:
        if array.ndim != 2 or np.isnan(array.shape).any() or 0 in array.shape:
            raise ReadError(
                "A Dask array must have two dimensions of known length: call compute_chunk_sizes() first."
            )
        self._array, self._starts = array.rechunk({1: -1}), np.cumsum([0, *array.chunks[0]])
        self._kept: dict[int, HostMatrix] = {}
        first = self._computed(int(np.argmax(np.diff(self._starts) > 0)))
        self.shape, self.is_sparse, self.dtype = array.shape, sparse.issparse(first), floats(first).dtype
        self.size, self.name = max(1, first.size * self.shape[0] // first.shape[0]), array.name

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _computed(self, number: int) -> HostMatrix:
        chunk = self._array.blocks[number]
        is_remote = "distributed" in sys.modules and sys.modules["distributed"].futures_of(chunk)
        found = chunk.compute(scheduler=None if is_remote else "synchronous")
        if sparse.issparse(found):
            found = sparse.csr_array(found, copy=True)
            found.sum_duplicates()
        return found

    def _chunk(self, number: int) -> HostMatrix:
        with _lock:
            if number not in self._kept:
                self._kept = dict(list(self._kept.items())[1 - _KEPT :])
                self._kept[number] = self._computed(number).astype(self.dtype, copy=False)
            return self._kept[number]

    def read(self, rows: Host) -> HostMatrix:
        owners = np.searchsorted(self._starts, rows, "right") - 1
        return stacked_rows(
            [self._chunk(at)[rows[owners == at] - self._starts[at]] for at in np.unique(owners).tolist()]
        )
