"""Matrices that are not NumPy's or SciPy's, as far as code outside their own modules needs to know them."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpucluster_backends.host import require_memory


class SparseOnDevice(ABC):
    """A CSR matrix in a device's memory."""

    @abstractmethod
    def with_entries(self, entries: Any) -> Self: ...

    @abstractmethod
    def __getitem__(self, rows: Any) -> Self: ...

    @abstractmethod
    def entry_rows(self) -> Any: ...

    @abstractmethod
    def transposed(self) -> Self: ...

    @abstractmethod
    def for_users(self) -> Any:
        """Return the same matrix as the device's own array library has it."""


class RowSource(ABC):
    """A matrix that is never held whole as floats, and yields any of its rows as a NumPy or CSR array.

    It can be pickled. One on disk goes as its path.
    """

    ndim = 2
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    size: int
    """Stored values. It may be an estimate."""
    is_sparse: bool
    held_bytes = 0
    """What it keeps in the host's memory; 0 if every pass reads or computes it anew."""

    @abstractmethod
    def read(self, rows: NDArray[Any]) -> Any:
        """Return one or more strictly ascending rows."""

    @property
    def nbytes(self) -> int:
        return self.size * (self.dtype.itemsize + 4 * self.is_sparse)

    def with_rows(self, rows: NDArray[Any]) -> "RowSource":
        """Return a source of some rows, which stay unread."""
        return Selection(self, rows)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Any:
        wanted = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else np.asarray(rows)
        cure = "These settings need the whole matrix at once: leave them out, or cluster a --subset."
        require_memory(self.nbytes * len(wanted) / self.shape[0], "The matrix", cure)
        if not len(wanted):
            return (sparse.csr_array if self.is_sparse else np.empty)((0, self.shape[1]), dtype=self.dtype)
        if (wanted[1:] > wanted[:-1]).all():
            return self.read(wanted)
        distinct, places = np.unique(wanted, return_inverse=True)
        return self.read(distinct)[places]


class Selection(RowSource):
    """Some rows and columns of a source, with infinite values taken as missing if asked."""

    def __init__(
        self,
        source: RowSource,
        rows: NDArray[Any] | None = None,
        columns: NDArray[Any] | None = None,
        *,
        finite: bool = False,
    ) -> None:
        self.source, self._rows, self._columns, self._finite = source, rows, columns, finite
        n_rows, width = source.shape
        self.shape = (n_rows if rows is None else len(rows), width if columns is None else len(columns))
        self.dtype, self.is_sparse = source.dtype, source.is_sparse
        self.held_bytes = source.held_bytes
        self.size = max(1, source.size * self.shape[0] * self.shape[1] // (n_rows * width))

    def read(self, rows: NDArray[Any]) -> Any:
        block = self.source[rows if self._rows is None else self._rows[rows]]
        if self._columns is not None and self.is_sparse:
            block = block[:, self._columns]
            block.sort_indices()
        elif self._columns is not None:
            block = block.take(self._columns, axis=1)
        if self._finite:
            block = block.copy()
            entries = block.data if self.is_sparse else block
            entries[np.isinf(entries)] = np.nan
        return block


def stacked_rows(blocks: list[Any]) -> Any:
    """Put dense or CSR blocks of the host one below another."""
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.concatenate(blocks)
