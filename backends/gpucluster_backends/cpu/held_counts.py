"""Sparse counts in the host's memory, in four bytes an entry where SciPy's take eight."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpucluster_backends.matrices import RowSource

NARROW = np.dtype(np.uint16)
"""The type of both the counts and their columns."""


def are_narrow(entries: NDArray[Any]) -> bool:
    """Tell whether some entries are all whole numbers that `NARROW` holds."""
    with np.errstate(invalid="ignore"):
        return bool((entries.astype(NARROW) == entries).all())


class HeldCounts(RowSource):
    """Row r has the `lengths[r]` entries from `begins[r]` on, so a choice of rows needs no copy."""

    is_sparse = True

    def __init__(
        self,
        counts: NDArray[Any],
        columns: NDArray[Any],
        *,
        begins: NDArray[Any],
        lengths: NDArray[Any],
        width: int,
        dtype: np.dtype[Any],
    ) -> None:
        self._counts, self._columns = counts, columns
        self._begins, self._lengths = begins, lengths
        self.shape = (len(begins), width)
        self.dtype = dtype
        self.size = int(lengths.sum())
        self.held_bytes = counts.nbytes + columns.nbytes

    def with_rows(self, rows: NDArray[Any]) -> "HeldCounts":
        return HeldCounts(
            self._counts,
            self._columns,
            begins=self._begins[rows],
            lengths=self._lengths[rows],
            width=self.shape[1],
            dtype=self.dtype,
        )

    def narrow_rows(self, rows: slice | NDArray[Any]) -> Any:
        """Return one or more rows as a CSR array of `NARROW` numbers, in which arithmetic would overflow."""
        begins, lengths = self._begins[rows], self._lengths[rows]
        starts = np.cumsum(np.append(0, lengths))
        block = sparse.csr_array((len(begins), self.shape[1]), dtype=NARROW)
        block.indptr = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        if np.array_equal(begins - begins[0], starts[:-1]):
            entries = slice(begins[0], begins[0] + starts[-1])
            block.data, block.indices = self._counts[entries], self._columns[entries]
            return block
        from gpucluster_backends.cpu.copying import copy_runs

        block.data, block.indices = np.empty(starts[-1], NARROW), np.empty(starts[-1], NARROW)
        copy_runs(self._counts, begins, lengths, block.data)
        copy_runs(self._columns, begins, lengths, block.indices)
        return block

    def read(self, rows: NDArray[Any]) -> Any:
        block = self.narrow_rows(rows)
        block.data = block.data.astype(self.dtype)
        block.indices = block.indices.astype(block.indptr.dtype)
        return block
