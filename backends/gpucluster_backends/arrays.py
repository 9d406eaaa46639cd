"""Where an array lives, and the few things that can be done with one without knowing its backend."""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpucluster_backends.errors import InputError
from gpucluster_backends.matrices import RowSource, SparseOnDevice
from gpucluster_backends.reductions import sum_down

_IN_CACHE = 1 << 17
_FEW_ROWS = 64
"""So many sums along rows may get only two of a GPU's blocks."""

Host: TypeAlias = NDArray[Any]
"""A NumPy array."""

if TYPE_CHECKING:

    class Device:
        """A dense or CSR array of the running backend.

        On the CPU it is NumPy's, but no code may rely on that.
        """

        def __getattr__(self, name: str) -> Any: ...
        def __len__(self) -> int: ...
        def __getitem__(self, key: Any) -> "Device": ...
        def __setitem__(self, key: Any, value: "Device | float") -> None: ...
        def __neg__(self) -> "Device": ...
        def __add__(self, other: "Device | float | np.number[Any]") -> "Device": ...

        __abs__ = __invert__ = __neg__
        __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __add__
        __floordiv__ = __mod__ = __pow__ = __matmul__ = __and__ = __or__ = __add__
        __lt__ = __le__ = __gt__ = __ge__ = __add__

    class Csr:
        """A SciPy CSR array. mypy refuses it for a `Host` or a `Device`, and the reverse."""

        data: Host
        indices: Host
        indptr: Host
        shape: tuple[int, int]
        nnz: int
        T: "Csr"

        def __getattr__(self, name: str) -> Any: ...
        def __getitem__(self, key: object) -> "Csr": ...
        def __matmul__(self, other: "Csr | Host") -> Any: ...
        def __add__(self, other: "Csr") -> "Csr": ...
        def toarray(self) -> Host: ...

else:
    Device, Csr = Any, sparse.csr_array

Anywhere: TypeAlias = Any
"""A dense or CSR array that a stage may have left on the host or on a device.

Read it through `Backend.resident`, which gives a `Device`, or through `fetch`.
"""

HostMatrix: TypeAlias = Any
"""A NumPy array or a SciPy CSR array."""


def is_on_device(value: object) -> bool:
    return type(value) is not np.ndarray and (
        isinstance(value, SparseOnDevice)
        or hasattr(value, "__cuda_array_interface__")
        or any(kind.__module__.startswith("cupyx") for kind in type(value).__mro__)
    )


def cupy_module() -> Any:
    """Import CuPy, for a user's array on a GPU."""
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            f"An array on a GPU needs CuPy ({error}). Install gpucluster with its cuda13 or cuda12 extra, "
            "or move the array to the host."
        ) from error
    return cupy


def as_cupy(value: Any) -> Any:
    """Return another library's CUDA array as CuPy's, over the same memory; leave anything else as it is.

    CuPy waits for the stream that the array names.
    """
    if not hasattr(value, "__cuda_array_interface__"):
        return value
    cupy = cupy_module()
    return value if isinstance(value, cupy.ndarray) else cupy.asarray(value)


def fetch(value: Any) -> Any:
    """Bring a device array to the host; leave anything else as it is."""
    return as_cupy(value).get() if is_on_device(value) else value


def upload(cupy: Any, host: Host) -> Device:
    """Copy an array to the current device. cupy.asarray would stage it in pinned memory, and keep that."""
    contiguous = np.asarray(host, order="C")
    device = cupy.empty(host.shape, host.dtype)
    device.set(contiguous)
    # The copy is only queued, and may read the host's memory until it is over.
    cupy.cuda.get_current_stream().synchronize()
    return device


def in_memory(matrix: Anywhere) -> HostMatrix:
    """Return the whole of a matrix on the host, wherever it lives."""
    return matrix[:] if isinstance(matrix, RowSource) else fetch(matrix)


def fetch_all(value: Any) -> Any:
    """Fetch the device arrays in nested tuples and lists, and in records with a `fetched` method."""
    if hasattr(value, "fetched"):
        return value.fetched()
    if not isinstance(value, tuple | list):
        return fetch(value)
    parts = [fetch_all(part) for part in value]
    return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)


def namespace(array: Anywhere) -> Any:
    """Return NumPy or CuPy, whichever holds `array`."""
    return sys.modules["cupy"] if is_on_device(array) else np


def is_sparse(matrix: Anywhere) -> bool:
    if isinstance(matrix, RowSource):
        return matrix.is_sparse
    return isinstance(matrix, SparseOnDevice) or sparse.issparse(matrix)


def densified(matrix: Anywhere) -> Anywhere:
    return matrix.toarray() if is_sparse(matrix) else matrix


def narrowest(entries: Host) -> Host:
    """Return float32 counts as the smallest whole numbers that hold them, and other values as they are."""
    if entries.dtype != np.float32 or not len(entries):
        return entries
    for dtype in (np.uint8, np.uint16):
        narrow = np.empty(len(entries), dtype)
        for at in range(0, len(entries), _IN_CACHE):
            part = slice(at, at + _IN_CACHE)
            with np.errstate(invalid="ignore"):
                narrow[part] = entries[part]
            if (narrow[part] != entries[part]).any():
                break
        else:
            return narrow
    return entries


def csr_view(entries: Host, columns: Host, starts: Host, shape: tuple[int, int]) -> Csr:
    """Return a CSR array over these very arrays. SciPy's constructor would copy a slice of a larger one."""
    matrix = sparse.csr_array(shape, dtype=entries.dtype)
    matrix.data, matrix.indices, matrix.indptr = entries, columns, starts
    return matrix


def take_rows(matrix: Anywhere, rows: Host | slice) -> Anywhere:
    """Return some rows where the matrix lives, or on the host if its device has no room for them.

    They may be a view of the matrix.
    """
    if (
        not isinstance(rows, slice)
        and len(rows) > 1
        and rows[-1] - rows[0] == len(rows) - 1
        and (np.diff(rows) == 1).all()
    ):
        rows = slice(int(rows[0]), int(rows[-1]) + 1)
    if isinstance(rows, slice) and rows.step is None and isinstance(matrix, sparse.csr_array):
        start, stop, _ = rows.indices(matrix.shape[0])
        starts = matrix.indptr[start : stop + 1]
        entries = slice(starts[0], starts[-1])
        return csr_view(
            matrix.data[entries], matrix.indices[entries], starts - starts[0], (stop - start, matrix.shape[1])
        )
    if isinstance(rows, slice) or not is_on_device(matrix):
        return matrix[rows]
    try:
        if isinstance(matrix, SparseOnDevice):
            return matrix[rows]
        return matrix[upload(namespace(matrix), rows)]
    except MemoryError:
        return fetch(matrix)[rows]


def places_among(columns: Host, width: int) -> Host:
    """Give each of `width` columns its place among `columns`, or −1."""
    places = np.full(width, -1, np.int32)
    places[columns] = np.arange(len(columns))
    return places


def largest_places(scores: Host, count: int) -> Host:
    """List in ascending order where the `count` largest scores lie. Ties go to the earlier place.

    Scores are compared in float32, so that those that tie do so on every backend.
    """
    if count >= len(scores):
        return np.arange(len(scores))
    rounded = np.where(np.isnan(scores), -np.inf, scores).astype(np.float32)
    least = np.sort(rounded)[-count]  # NumPy's selection is slower than its sort where many scores tie
    is_chosen = rounded > least
    is_chosen[np.flatnonzero(rounded == least)[: count - is_chosen.sum()]] = True
    return np.flatnonzero(is_chosen)


def kept_rows(matrix: Anywhere, rows: Host) -> Anywhere:
    """Return a matrix of some rows. Those of a source stay unread."""
    return matrix.with_rows(rows) if isinstance(matrix, RowSource) else take_rows(matrix, rows)


def with_entries(matrix: Anywhere, entries: Anywhere) -> Anywhere:
    """Return a CSR matrix with the pattern of `matrix` and other values."""
    if isinstance(matrix, SparseOnDevice):
        return matrix.with_entries(entries)
    return csr_view(entries, matrix.indices, matrix.indptr, matrix.shape)


def entry_rows(matrix: Anywhere) -> Anywhere:
    """Return the row of each stored entry of a CSR matrix (int32)."""
    if isinstance(matrix, SparseOnDevice):
        return matrix.entry_rows()
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def row_sums(matrix: Anywhere) -> Anywhere:
    """Sum each row in float64."""
    if is_sparse(matrix):
        return matrix @ namespace(matrix).full(matrix.shape[1], 1.0)
    return matrix.sum(axis=1, dtype=np.float64)


def directions_of(rows: Anywhere) -> Anywhere:
    """Scale dense rows to length 1. A row of zeros stays."""
    return rows / namespace(rows).sqrt(squared_lengths(rows) + 1e-300)[:, None]


def squared_lengths(rows: Anywhere) -> Anywhere:
    if is_sparse(rows):
        return row_sums(with_entries(rows, rows.data * rows.data))
    if is_on_device(rows):
        squares = rows * rows
        return sum_down(squares.T) if len(rows) <= _FEW_ROWS else squares.sum(axis=1)
    return np.einsum("ij,ij->i", rows, rows)


def transposed(matrix: Anywhere) -> Anywhere:
    """Return the transpose of a CSR matrix, as CSR."""
    return matrix.transposed() if isinstance(matrix, SparseOnDevice) else sparse.csr_array(matrix.T)


def median(values: Anywhere) -> Anywhere:
    """Return the median of a vector without waiting for its device."""
    ordered = namespace(values).sort(values)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def logged_entries(matrix: Anywhere, factors: Anywhere, floor: float = 0.0) -> Anywhere:
    """Return log2(1 + factor × value) in float64 for the stored values, raised first to `floor`."""
    xp, has_pattern = namespace(matrix), is_sparse(matrix)
    entries = (matrix.data if has_pattern else matrix).astype(np.float64, order="C")
    if factors is not None:
        entries *= factors[entry_rows(matrix)] if has_pattern else factors[:, None]
    xp.maximum(entries, floor, out=entries)
    entries += 1
    xp.log2(entries, out=entries)
    return entries


def standardize_rows(rows: Anywhere) -> Anywhere:
    """Give each dense row mean 0 and, unless it is constant, length 1. Return the lengths that they had."""
    xp = namespace(rows)
    rows -= rows.mean(axis=1, keepdims=True)
    lengths = xp.sqrt(squared_lengths(rows))
    rows *= (1 / xp.where(lengths > 0, lengths, 1.0))[:, None]
    return lengths
