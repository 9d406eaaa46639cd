"""The CuPy functions that the project may use, with only the keywords that it may pass."""

import numpy as np
from scipy import sparse

from tests.emulator import device
from tests.emulator.arrays import ndarray, result, unwrap


def _array(value):
    if not isinstance(value, ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return value.values


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return a if dtype is None and order is None else result(np.array(a.values, dtype, order=order))
    values = np.array(a, dtype, order=order)
    device.current.sent(values.nbytes)
    return ndarray(values)


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def empty(shape, dtype=float):
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN or -1, so that a read before a write shows
    return ndarray(values)


def zeros(shape, dtype=float):
    return result(np.zeros(shape, dtype))


def full(shape, fill_value, dtype=None):
    return result(np.full(shape, fill_value, dtype))


def arange(start, stop=None, step=1, dtype=None):
    return result(np.arange(*((0, start) if stop is None else (start, stop)), step, dtype=dtype))


def ascontiguousarray(a):
    return a if _array(a).flags.c_contiguous else a.copy()


def concatenate(tup, axis=0):
    return result(np.concatenate([_array(part) for part in tup], axis))


def where(condition, x, y):
    return result(np.where(_array(condition), unwrap(x), unwrap(y)))


def cumsum(a, axis=None):
    return result(np.cumsum(_array(a), axis))


def sort(a, axis=-1):
    return result(np.sort(_array(a), axis))


def argsort(a, axis=-1, kind=None):
    if kind not in (None, "stable"):
        raise ValueError("kind can only be None or 'stable'")
    return result(np.argsort(_array(a), axis, kind="stable"))


def partition(a, kth, axis=-1):
    device.current.waits += 2
    device.Allocation(40 * a.size)
    return result(np.partition(_array(a), kth, axis))


def nonzero(a):
    device.current.waits += 1
    return result(np.nonzero(_array(a)))


def _ufunc(function):
    def call(*operands, out=None):
        if out is None:
            return result(function(*unwrap(operands)))
        device.current.launches += 1
        function(*unwrap(operands), out=_array(out))
        return out

    return call


FUNCTIONS = {
    function.__name__: function
    for function in (
        *(asarray, asnumpy, empty, zeros, full, arange, ascontiguousarray, concatenate),
        *(where, cumsum, sort, argsort, partition, nonzero),
    )
}
UFUNCS = {name: _ufunc(getattr(np, name)) for name in ("sqrt", "divide", "maximum", "minimum", "matmul")}


class csr_matrix:
    """cupyx.scipy.sparse.csr_matrix, made from a SciPy matrix."""

    def __init__(self, arg1):
        if arg1.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._hold(arg1.copy())
        device.current.sent(self._allocation.n_bytes)

    def _hold(self, values):
        self.values = sparse.csr_array(values)
        self._allocation = device.Allocation(values.data.nbytes + 4 * (values.nnz + values.shape[0] + 1))
        return self

    shape = property(lambda self: self.values.shape)

    def toarray(self):
        return result(self.values.toarray())

    def __matmul__(self, other):
        if isinstance(other, csr_matrix):
            device.current.launches += 1
            device.current.waits += 1
            return object.__new__(csr_matrix)._hold(self.values @ other.values)
        # cuSPARSE answers in column order, which a kernel must not be handed unawares.
        return result(np.asfortranarray(self.values @ _array(other)))
