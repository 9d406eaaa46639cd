"""CSR matrices on the device. cuSPARSE is not used: its sums change order from run to run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from gpucluster_backends.cuda import WARP
from gpucluster_backends.cuda.context import beside
from gpucluster_backends.matrices import SparseOnDevice

if TYPE_CHECKING:
    from gpucluster_backends.cuda.launch import Kernels

_LONG_ROW = 64
"""From this mean length on, a warp shares a row."""


def _lanes(n_entries: int, n_rows: int) -> int:
    return WARP if n_entries > _LONG_ROW * n_rows else 1


def segment_sums(kernels: Kernels, starts: Any, order: Any, values: Any) -> Any:
    """Sum `values[order]` between consecutive `starts`, in a fixed order."""
    out = kernels.cupy.empty(len(starts) - 1, np.float64)
    lanes = _lanes(len(order), len(out))
    kernels.launch(
        "sparse.sum_segments", len(out) * lanes, starts, order, values, len(out), np.int32(lanes), out
    )
    return out


@dataclass(frozen=True, eq=False)
class DeviceCsr(SparseOnDevice):
    """The part of SciPy's `csr_array` that the methods use."""

    kernels: Kernels
    data: Any  # float32 or float64; bool for a matrix of ones
    indices: Any  # int32
    indptr: Any  # int64
    shape: tuple[int, int]

    @classmethod
    def assembled(
        cls, kernels: Kernels, rows: Any, columns: Any, values: Any, shape: tuple[int, int]
    ) -> DeviceCsr:
        """Sort entries by their place, and sum those that share one."""
        xp = kernels.cupy
        places = rows.astype(np.int64) * shape[1] + columns
        order = xp.argsort(places)
        places, opens = places[order], xp.full(len(order) + 1, True)
        opens[1:-1] = places[1:] != places[:-1]
        (starts,) = xp.nonzero(opens)
        places = places[starts[:-1]]
        indptr = xp.searchsorted(places, xp.arange(shape[0] + 1) * shape[1])
        data = segment_sums(kernels, starts, order, values)
        return cls(kernels, data, (places % shape[1]).astype(np.int32), indptr, shape)

    @classmethod
    def stacked(cls, blocks: list[DeviceCsr]) -> DeviceCsr:
        xp, offsets = blocks[0].kernels.cupy, np.cumsum([0, *(block.nnz for block in blocks)]).tolist()
        ends = [block.indptr[1:] + offset for block, offset in zip(blocks, offsets, strict=False)]
        return cls(
            blocks[0].kernels,
            xp.concatenate([block.data for block in blocks]),
            xp.concatenate([block.indices for block in blocks]),
            xp.concatenate([blocks[0].indptr[:1], *ends]),
            (sum(block.shape[0] for block in blocks), blocks[0].shape[1]),
        )

    @property
    def nnz(self) -> int:
        return len(self.indices)

    size = nnz

    @property
    def dtype(self) -> Any:
        return self.data.dtype

    def get(self) -> Any:
        parts = self.data.get(), self.indices.get(), self.indptr.get()
        index = np.int32 if self.nnz < 2**31 else np.int64
        return sparse.csr_array((parts[0], parts[1], parts[2].astype(index)), self.shape)

    def for_users(self) -> Any:
        from cupyx.scipy.sparse import csr_matrix

        with beside(self.data):
            return csr_matrix((self.data, self.indices, self.indptr.astype(np.int32)), shape=self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return sparse.csr_array, (self.get(),)

    def with_entries(self, entries: Any) -> DeviceCsr:
        return replace(self, data=entries)

    def copy(self) -> DeviceCsr:
        return replace(self, data=self.data.copy(), indices=self.indices.copy(), indptr=self.indptr.copy())

    def astype(self, dtype: Any, copy: bool = True) -> DeviceCsr:
        return self.with_entries(self.data.astype(dtype, copy=copy))

    def entry_rows(self) -> Any:
        rows = self.kernels.cupy.empty(self.nnz, np.int32)
        self.kernels.launch("sparse.entry_rows", self.nnz, self.indptr, self.shape[0], rows)
        return rows

    def transposed(self) -> DeviceCsr:
        xp = self.kernels.cupy
        order = xp.argsort(self.indices)
        indptr = xp.searchsorted(self.indices[order], xp.arange(self.shape[1] + 1, dtype=np.int32))
        return DeviceCsr(self.kernels, self.data[order], self.entry_rows()[order], indptr, self.shape[::-1])

    def __getitem__(self, rows: Any) -> DeviceCsr:
        """Return the rows that a slice or a device array names."""
        xp = self.kernels.cupy
        begins, ends = self.indptr[:-1][rows], self.indptr[1:][rows]
        indptr = xp.zeros(len(begins) + 1, np.int64)
        indptr[1:] = xp.cumsum(ends - begins)
        taken = replace(
            self,
            indices=xp.empty(int(indptr[-1]), np.int32),
            indptr=indptr,
            shape=(len(begins), self.shape[1]),
        )
        entries = xp.arange(taken.nnz) + (begins - indptr[:-1])[taken.entry_rows()]
        return replace(taken, data=self.data[entries], indices=self.indices[entries])

    def with_columns(self, columns: Any, width: int) -> DeviceCsr:
        """Give each entry another column, or drop it if that is −1."""
        xp = self.kernels.cupy
        (kept,) = xp.nonzero(columns >= 0)
        return DeviceCsr(
            self.kernels,
            self.data[kept],
            columns[kept],
            xp.searchsorted(kept, self.indptr),
            (self.shape[0], width),
        )

    def toarray(self) -> Any:
        dense = self.kernels.cupy.zeros(self.shape, self.dtype)
        dense[self.entry_rows(), self.indices] = self.data
        return dense

    def times(self, vectors: Any, before: Any = None, after: Any = None) -> Any:
        """Return diag(after) @ self @ diag(before) @ vectors, in one launch."""
        xp, nothing = self.kernels.cupy, self.kernels.nothing
        dtype = np.result_type(self.dtype, vectors.dtype)
        out = xp.empty((self.shape[0], *vectors.shape[1:]), np.float64)
        entries = nothing if self.dtype == bool else xp.ascontiguousarray(self.data, np.float64)
        factors = [nothing if factor is None else factor for factor in (before, after)]
        given = sum(1 << at for at, array in enumerate((entries, *factors)) if array is not nothing)
        width, lanes = out.size // max(1, len(out)), _lanes(self.nnz, self.shape[0])
        matrix = (self.indptr, self.indices, entries, *factors, np.int32(given), self.shape[0])
        operand = (xp.ascontiguousarray(vectors, np.float64), width, np.int32(lanes), out)
        self.kernels.launch("sparse.sparse_product", out.size * lanes, *matrix, *operand)
        return out if dtype == np.float64 else out.astype(dtype)

    __matmul__ = times
