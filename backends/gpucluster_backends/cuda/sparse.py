"""CSR matrices on the device. cuSPARSE is not used: its sums change order from run to run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import Host, HostMatrix, fetch, narrowest
from gpucluster_backends.cuda import WARP
from gpucluster_backends.cuda.context import beside
from gpucluster_backends.cuda.launch import Kernels, as_bytes
from gpucluster_backends.matrices import SparseOnDevice

_LONG_ROW = 64
"""From this mean length on, a warp shares a row."""
_MANY_ROWS = 10_000
"""With fewer, a product takes less time than its launch."""
_FILLS_A_CARD = 1 << 17
"""Threads."""


def _lanes(n_entries: int, n_rows: int) -> int:
    return WARP if n_entries > _LONG_ROW * n_rows else 1


def _product_lanes(n_entries: int, n_rows: int, width: int) -> int:
    """Choose how many threads share a row. Only the shape decides, so every card rounds alike."""
    if width > 1 and n_rows * width >= _FILLS_A_CARD:
        return 1  # the columns give threads enough, and the row is read once for all of them
    if width == 1 and n_rows >= _MANY_ROWS and n_entries <= _LONG_ROW * n_rows:
        return next((lanes for lanes in (16, 8, 4) if n_entries >= 3 * lanes * n_rows), 1)
    return _lanes(n_entries, n_rows)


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
    stored: Any  # float32 or float64; bool for a matrix of ones; uint8 or uint16 for float32 counts
    indices: Any  # int32
    indptr: Any  # int64
    shape: tuple[int, int]
    host_indptr: Host | None = None
    """Kept from the upload, so that taking rows need not wait for the device."""

    @classmethod
    def uploaded(cls, kernels: Kernels, matrix: HostMatrix) -> DeviceCsr:
        matrix = matrix.tocsr()  # unlike the constructor, this leaves a view of a larger matrix uncopied
        starts = matrix.indptr.astype(np.int64)
        parts = (narrowest(matrix.data), matrix.indices.astype(np.int32, copy=False), starts)
        stored, indices, indptr = map(kernels.upload, parts)
        return cls(kernels, stored, indices, indptr, matrix.shape, starts)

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
        if len(blocks) == 1:
            return blocks[0]
        ends = [block.indptr[1:] + offset for block, offset in zip(blocks, offsets, strict=False)]
        widest = np.result_type(*(block.stored.dtype for block in blocks))
        indptr = xp.concatenate([blocks[0].indptr[:1], *ends])
        return cls(
            blocks[0].kernels,
            xp.concatenate([block.stored.astype(widest, copy=False) for block in blocks]),
            xp.concatenate([block.indices for block in blocks]),
            indptr,
            (sum(block.shape[0] for block in blocks), blocks[0].shape[1]),
            indptr.get(),
        )

    @property
    def nnz(self) -> int:
        return len(self.indices)

    size = nnz

    @property
    def dtype(self) -> Any:
        return np.dtype(np.float32) if self.stored.dtype.kind == "u" else self.stored.dtype

    @property
    def data(self) -> Any:
        """The entries. Counts are widened for each call, so kernels read `stored` instead."""
        return self.stored.astype(self.dtype, copy=False)

    @property
    def _index_type(self) -> Any:
        return np.int32 if self.nnz < 2**31 else np.int64

    def get(self) -> Any:
        parts = self.stored.get().astype(self.dtype, copy=False), self.indices.get(), self.indptr.get()
        return sparse.csr_array((parts[0], parts[1], parts[2].astype(self._index_type)), self.shape)

    def for_users(self) -> Any:
        from cupyx.scipy.sparse import csr_matrix

        with beside(self.stored):
            indices = self.indices.astype(self._index_type, copy=False)
            return csr_matrix((self.data, indices, self.indptr.astype(self._index_type)), shape=self.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return sparse.csr_array, (self.get(),)

    def with_entries(self, entries: Any) -> DeviceCsr:
        return replace(self, stored=entries)

    def copy(self) -> DeviceCsr:
        return replace(
            self, stored=self.stored.copy(), indices=self.indices.copy(), indptr=self.indptr.copy()
        )

    def astype(self, dtype: Any, copy: bool = True) -> DeviceCsr:
        return self.with_entries(self.stored.astype(dtype, copy=copy))

    def entry_rows(self) -> Any:
        rows = self.kernels.cupy.empty(self.nnz, np.int32)
        self.kernels.launch("sparse.entry_rows", self.nnz, self.indptr, self.shape[0], rows)
        return rows

    def transposed(self) -> DeviceCsr:
        xp = self.kernels.cupy
        order = xp.argsort(self.indices)
        indptr = xp.searchsorted(self.indices[order], xp.arange(self.shape[1] + 1, dtype=np.int32))
        return DeviceCsr(self.kernels, self.data[order], self.entry_rows()[order], indptr, self.shape[::-1])

    @cached_property
    def _starts_on_host(self) -> Host:
        return self.indptr.get() if self.host_indptr is None else self.host_indptr

    def __getitem__(self, rows: Any) -> DeviceCsr:
        """Return the rows that a slice or an array names. Consecutive rows are a view."""
        xp, starts = self.kernels.cupy, self._starts_on_host
        if isinstance(rows, slice) and rows.step is None:
            first, last, _ = rows.indices(self.shape[0])
            entries, own = slice(int(starts[first]), int(starts[last])), slice(first, last + 1)
            indptr = self.indptr[own] - entries.start if entries.start else self.indptr[own]
            shape = (last - first, self.shape[1])
            return DeviceCsr(
                self.kernels,
                self.stored[entries],
                self.indices[entries],
                indptr,
                shape,
                starts[own] - entries.start,
            )
        rows = fetch(rows)
        begins, new_starts = starts[:-1][rows], np.cumsum(np.append(0, np.diff(starts)[rows]))
        places = self.kernels.upload(np.concatenate([begins, new_starts]))
        stored = xp.empty(int(new_starts[-1]), self.stored.dtype)
        indices = xp.empty(int(new_starts[-1]), np.int32)
        given = (
            *as_bytes(self.stored),
            self.indices,
            places[: len(begins)],
            places[len(begins) :],
            len(begins),
        )
        self.kernels.launch("rows.take_rows", len(begins) * WARP, *given, as_bytes(stored)[0], indices)
        return DeviceCsr(
            self.kernels, stored, indices, places[len(begins) :], (len(begins), self.shape[1]), new_starts
        )

    def with_columns(self, groups: Any, places: Any, width: int) -> DeviceCsr:
        """Move each row's entries to the columns `places[group]`, or drop them at −1."""
        xp, (n_rows, n_columns) = self.kernels.cupy, self.shape
        plan = (self.indptr, self.indices, n_rows, groups, places, n_columns)
        counts = xp.zeros(n_rows + 1, np.int64)
        self.kernels.launch("rows.count_kept", n_rows * WARP, *plan, counts)
        indptr = xp.cumsum(counts)
        starts = indptr.get()
        stored, indices = xp.empty(int(starts[-1]), self.stored.dtype), xp.empty(int(starts[-1]), np.int32)
        targets = (indptr, as_bytes(stored)[0], indices)
        self.kernels.launch("rows.move_kept", n_rows * WARP, *plan, *as_bytes(self.stored), *targets)
        return DeviceCsr(self.kernels, stored, indices, indptr, (n_rows, width), starts)

    def toarray(self) -> Any:
        dense = self.kernels.cupy.zeros(self.shape, self.dtype)
        dense[self.entry_rows(), self.indices] = self.data
        return dense

    def times(self, vectors: Any, before: Any = None, after: Any = None) -> Any:
        """Return diag(after) @ self @ diag(before) @ vectors, in one launch."""
        xp, nothing = self.kernels.cupy, self.kernels.nothing
        dtype = np.result_type(self.dtype, vectors.dtype)
        out = xp.empty((self.shape[0], *vectors.shape[1:]), np.float64)
        entries = None if self.dtype == bool else xp.ascontiguousarray(self.stored)
        options = (entries, before, after)  # in the order of the kernel's `Given`
        given = sum(1 << at for at, option in enumerate(options) if option is not None)
        width = out.size // max(1, len(out))
        lanes = _product_lanes(self.nnz, self.shape[0], width)
        matrix = (self.indptr, self.indices, *as_bytes(nothing if entries is None else entries))
        arrays = [nothing if own is None else xp.ascontiguousarray(own) for own in (before, after)]
        plan = (np.int32(given), self.shape[0])
        operand = (xp.ascontiguousarray(vectors, np.float64), width, np.int32(lanes), out)
        self.kernels.launch("sparse.sparse_product", out.size * lanes, *matrix, *arrays, *plan, *operand)
        return out if dtype == np.float64 else out.astype(dtype)

    __matmul__ = times
