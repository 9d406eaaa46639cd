"""The CuPy functions that the project may use, with only the keywords that it may pass."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import sparse

from tests.emulator import device
from tests.emulator.arrays import launched, ndarray, result, unwrap


def _array(value):
    if not isinstance(value, ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return value.values


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return a if dtype is None and order is None else result(np.array(a.values, dtype, order=order))
    if interface := getattr(a, "__cuda_array_interface__", None):
        device.current.streams_awaited.append(interface.get("stream"))
        return ndarray(np.asarray(SimpleNamespace(__array_interface__=interface, owner=a)))
    values = np.array(a, dtype, order=order)
    device.current.sent(values.nbytes)
    staged = 1 << values.nbytes.bit_length()
    device.current.pinned_bytes = max(device.current.pinned_bytes, staged)
    return ndarray(values)


def from_dlpack(array):
    """Share the memory of an array that says it lies on a CUDA card."""
    if array.__dlpack_device__()[0] not in (2, 13):
        raise BufferError("CPU arrays cannot be directly imported to CuPy.")
    return ndarray(np.from_dlpack(array))


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def empty(shape, dtype=float):
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN or -1, so that a read before a write shows
    return ndarray(values)


def empty_pinned(shape, dtype=float):
    values = np.empty(shape, dtype)
    device.current.pinned_bytes = max(device.current.pinned_bytes, values.nbytes)
    return values


def zeros(shape, dtype=float):
    return result(np.zeros(shape, dtype))


def full(shape, fill_value, dtype=None):
    return result(np.full(shape, fill_value, dtype), f"fill {np.dtype(dtype or type(fill_value))}")


def _cache_a_kernel():
    folder = Path(os.environ["CUPY_CACHE_DIR"])
    folder.mkdir(parents=True, exist_ok=True)
    kernel = folder / "arange.cubin"
    if kernel.exists() and kernel.stat().st_uid != os.getuid():  # CuPy writes them for their owner alone
        raise PermissionError(13, "Permission denied", str(kernel))
    kernel.touch(0o600)


def arange(start, stop=None, step=1, dtype=None):
    if device.current.caches_kernels:
        _cache_a_kernel()
    if device.current.missing_library == "headers":
        raise RuntimeError('catastrophic error: cannot open source file "cuda_fp16.h"')
    return result(
        np.arange(*((0, start) if stop is None else (start, stop)), step, dtype=dtype),
        f"arange {np.dtype(dtype or int)}",
    )


def ascontiguousarray(a, dtype=None):
    return a.astype(dtype or _array(a).dtype, order="C", copy=False)


def concatenate(tup, axis=0):
    return result(np.concatenate([_array(part) for part in tup], axis), "concatenate", tup[0])


def where(condition, x, y):
    return result(np.where(_array(condition), unwrap(x), unwrap(y)), "where", x, y)


def cumsum(a, axis=None):
    return result(np.cumsum(_array(a), axis))


def sort(a, axis=-1):
    device.current.bytes_moved += 2 * a.nbytes * a.dtype.itemsize
    return result(np.sort(_array(a), axis))


def argsort(a, axis=-1, kind=None):
    if kind not in (None, "stable"):
        raise ValueError("kind can only be None or 'stable'")
    device.current.bytes_moved += 2 * (a.nbytes + 8 * a.size) * a.dtype.itemsize
    return result(np.argsort(_array(a), axis, kind="stable"))


def partition(a, kth, axis=-1):
    if isinstance(kth, np.integer):
        raise TypeError(f"'{type(kth).__name__}' object is not iterable")
    device.current.wait()
    device.current.wait()
    device.Allocation(40 * a.size)
    return result(np.partition(_array(a), kth, axis))


def searchsorted(a, v, side="left"):
    return result(np.searchsorted(_array(a), _array(v), side), "searchsorted", a, v)


def take_along_axis(a, indices, axis):
    return result(np.take_along_axis(_array(a), _array(indices), axis), "take", a)


def nonzero(a):
    device.current.wait()
    return result(np.nonzero(_array(a)), "nonzero", a)


def _ufunc(function):
    def call(*operands, out=None):
        if out is None:
            return result(function(*unwrap(operands)), function.__name__, *operands)
        launched(function.__name__, *operands)
        device.current.bytes_moved += out.nbytes
        function(*unwrap(operands), out=_array(out))
        return out

    return call


FUNCTIONS = {
    function.__name__: function
    for function in (
        *(asarray, from_dlpack, asnumpy, empty, zeros, full, arange, ascontiguousarray, concatenate),
        *(where, cumsum, sort, argsort, partition, nonzero, searchsorted, take_along_axis),
    )
}
UFUNCS = {
    name: _ufunc(getattr(np, name))
    for name in (
        "sqrt",
        "arcsinh",
        "divide",
        "subtract",
        "maximum",
        "minimum",
        "matmul",
        "exp",
        "expm1",
        "log",
        "log2",
        "rint",
        "ceil",
        "sign",
        "isnan",
        "isinf",
        "isfinite",
    )
}


class csr_matrix:
    """cupyx.scipy.sparse.csr_matrix, as users hand it in.

    It has no products: the project must use its own.
    """

    __module__ = "cupyx.scipy.sparse"

    def __init__(self, arg1, shape=None):
        if isinstance(arg1, tuple):
            arg1 = sparse.csr_array(tuple(map(_array, arg1)), shape)
        if arg1.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        given = sparse.csr_array(arg1)
        self.data, self.shape, self.dtype = asarray(given.data), given.shape, given.dtype
        self.indices, self.indptr = asarray(given.indices), asarray(given.indptr)
        self.has_canonical_format = given.has_canonical_format

    nnz = property(lambda self: len(self.data))

    def tocsr(self):
        return self

    def get(self):
        return sparse.csr_matrix((self.data.get(), self.indices.get(), self.indptr.get()), self.shape)
