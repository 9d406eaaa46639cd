"""A Dask array as a source of rows."""

import sys
import threading
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gpucluster.app.io.table import floats
from gpucluster.app.io.text.encodings import ReadError
from gpucluster_backends.arrays import Host, HostMatrix
from gpucluster_backends.host import memory_limit, require_memory
from gpucluster_backends.matrices import RowSource, stacked_rows

_KEPT = 2
"""Bands of rows that stay computed, since the blocks that are asked for are smaller."""
_BAND_SHARE, _CHUNK_SHARE = 16, 4
"""A band is cut to one part in so many of the memory, and a chunk must fit in one part in so many."""
_lock = threading.Lock()


def _computed(array: Any) -> HostMatrix:
    is_remote = "distributed" in sys.modules and sys.modules["distributed"].futures_of(array)
    found = array.compute(scheduler=None if is_remote else "synchronous")
    if sparse.issparse(found):
        found = sparse.csr_array(found, copy=True)
        found.sum_duplicates()
    return found


class DaskRows(RowSource):
    """Rows are computed in bands that span all columns: a row of chunks, or part of one if that is large."""

    def __init__(self, array: Any) -> None:
        if array.ndim != 2 or np.isnan(array.shape).any() or 0 in array.shape:
            raise ReadError(
                "A Dask array must have two dimensions of known length: call compute_chunk_sizes() first."
            )
        heights, widths = (np.array(sizes) for sizes in array.chunks)
        if isinstance(array._meta, np.ndarray):
            n_bytes = _CHUNK_SHARE * int(heights.max()) * int(widths.max()) * array.dtype.itemsize
            require_memory(
                n_bytes, "Working on a chunk of this Dask array", "Give it smaller chunks of rows."
            )
        first = floats(_computed(array.blocks[int(np.argmax(heights > 0)), int(np.argmax(widths > 0))]))
        self._array, self.name, self._kept = array, array.name, dict[int, HostMatrix]()
        self.shape, self.is_sparse, self.dtype = array.shape, sparse.issparse(first), first.dtype
        self.size = max(1, first.size * self.shape[0] * self.shape[1] // (first.shape[0] * first.shape[1]))
        most_rows = max(1, memory_limit() * self.shape[0] // (_BAND_SHARE * self.nbytes))
        bounds = np.cumsum([0, *heights]).tolist()
        self._starts = [at for start, stop in pairwise(bounds) for at in range(start, stop, most_rows)]
        self._columns = [slice(*ends) for ends in pairwise(np.unique(np.cumsum([0, *widths])).tolist())]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _new_band(self, number: int) -> HostMatrix:
        start, stop = [*self._starts, self.shape[0]][number : number + 2]
        # One chunk at a time: Dask might compute them all before it cuts any.
        parts = (_computed(self._array[start:stop, columns]) for columns in self._columns)
        if self.is_sparse:
            return sparse.hstack(list(parts), format="csr", dtype=self.dtype)
        band = np.empty((stop - start, self.shape[1]), self.dtype)
        for columns, part in zip(self._columns, parts, strict=True):
            band[:, columns] = part
        return band

    def _band(self, number: int) -> HostMatrix:
        with _lock:
            if number not in self._kept:
                self._kept = dict(list(self._kept.items())[1 - _KEPT :])
                self._kept[number] = self._new_band(number)
            return self._kept[number]

    def read(self, rows: Host) -> HostMatrix:
        owners = np.searchsorted(self._starts, rows, "right") - 1
        return stacked_rows(
            [self._band(at)[rows[owners == at] - self._starts[at]] for at in np.unique(owners).tolist()]
        )
