"""cupy.ndarray, as strict as CuPy's or stricter: it never mixes with a NumPy array."""

import operator
import sys
from types import SimpleNamespace

import numpy as np

from tests.emulator import device


def unwrap(value):
    """Return the NumPy data of an operand, refusing host arrays."""
    if isinstance(value, ndarray):
        return value.values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>: move it to the device first")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def launched(name, *operands):
    """Count a launch of one of CuPy's kernels, which is compiled once for each mix of types."""
    device.current.launches += 1
    if any(isinstance(part, ndarray) and part.device.id != device.current.selected for part in operands):
        raise ValueError("The device where the array resides is different from the current device")
    if name not in ("take", "put"):  # these touch only as much as they return or are given
        device.current.bytes_moved += sum(part.nbytes for part in operands if isinstance(part, ndarray))
    if name:
        device.current.compiled.add(
            (name, *(part.dtype.name for part in operands if isinstance(part, ndarray)))
        )


def result(values, name=None, *operands):
    """Wrap what one launch made. Reductions give 0-d device arrays, as in CuPy."""
    launched(name, *operands)
    if not isinstance(values, tuple):
        device.current.bytes_moved += np.asarray(values).nbytes * (2 if name == "take" else 1)
    if isinstance(values, tuple):
        return tuple(ndarray(part) for part in values)
    return ndarray(np.asarray(values))


class ndarray:
    __array_ufunc__ = None
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, values, allocation=None):
        if values.dtype.kind not in "biuf":
            raise ValueError(f"Unsupported dtype {values.dtype}")
        self.values = values
        self._allocation = allocation or device.Allocation(values.nbytes)

    device = property(lambda self: SimpleNamespace(id=self._allocation.number))

    def _view(self, values):
        if isinstance(values, np.ndarray) and (np.may_share_memory(values, self.values) or not values.size):
            return ndarray(values, self._allocation)
        return result(values, "take", self)

    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)
    size = property(lambda self: self.values.size)
    ndim = property(lambda self: self.values.ndim)
    nbytes = property(lambda self: self.values.nbytes)
    flags = property(lambda self: self.values.flags)
    T = property(lambda self: self._view(self.values.T))

    @property
    def __cuda_array_interface__(self):
        return self.values.__array_interface__

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __len__(self):
        return len(self.values)

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def get(self):
        device.current.fetched(self.nbytes)
        return self.values.copy()

    def set(self, arr):
        if (arr.shape, arr.dtype) != (self.shape, self.dtype) or not self.values.flags.c_contiguous:
            raise ValueError("set needs the same shape and dtype, and contiguous memory")
        device.current.sent(arr.nbytes)
        device.current.reads_later(arr)
        self.values[...] = arr

    def view(self, dtype):
        return self._view(self.values.view(dtype))

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def _index(self, key):
        parts, axis = [], 0
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, list):
                raise TypeError("A list index is a hidden transfer")
            part = unwrap(part)
            if isinstance(part, np.ndarray) and part.dtype == bool:
                device.current.wait()
                axis += part.ndim - 1
            elif isinstance(part, np.ndarray) and part.size:
                part = part % self.shape[axis]  # CuPy wraps indices that are out of range
            axis += part is not None
            parts.append(part)
        return tuple(parts)

    def __getitem__(self, key):
        return self._view(self.values[self._index(key)])

    def __setitem__(self, key, value):
        launched("put", self)
        device.current.bytes_moved += 2 * value.nbytes if isinstance(value, ndarray) else 0
        self.values[self._index(key)] = unwrap(value)

    def take(self, indices, axis):
        return result(self.values.take(unwrap(indices), axis, mode="wrap"), "take", self)

    def reshape(self, *shape):
        return self._view(self.values.reshape(*shape))

    def ravel(self):
        return self._view(self.values.ravel())

    def transpose(self, *axes):
        return self._view(self.values.transpose(*axes))

    def astype(self, dtype, order="K", copy=True):
        values = self.values.astype(dtype, order=order, copy=copy)
        return self if values is self.values else result(values, "copy", self)

    def copy(self):
        return result(self.values.copy(), None, self)


def _reduction_blocks(values, name, axis, dtype):
    """Count the blocks of a reduction as CuPy 14.2 launches it. CUB's fill the device."""
    is_contiguous = values.flags.c_contiguous or values.flags.f_contiguous
    keeps_type = name not in ("sum", "mean") or values.dtype.kind == "f" or values.itemsize == 8
    suits_cub = values.dtype != bool and name not in ("any", "all") and keeps_type and is_contiguous
    if axis is None or values.ndim == 1:
        return np.inf if suits_cub and dtype in (None, values.dtype) else 1
    n_results = values.size // values.shape[axis]
    is_along_memory = abs(values.strides[axis]) == values.itemsize
    # A block has 512 threads. Across memory, it takes 32 results side by side.
    return -(-n_results // max(1 if is_along_memory else 32, 512 // values.shape[axis]))


def _caller():
    """Name the line of ours that asked for an operation."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals["__name__"].startswith("tests.emulator"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}"


def _reduction(name):
    def method(self, axis=None, keepdims=False, **dtype):
        is_precompiled = axis is None and name not in ("any", "all")
        slow = device.current.reduction_accelerators and not is_precompiled
        if self.size and _reduction_blocks(self.values, name, axis, dtype.get("dtype")) <= 2:
            narrow, caller = device.current.narrow_reductions, _caller()
            narrow[caller] = max(narrow.get(caller, 0), self.size)
        values = getattr(self.values, name)(axis=axis, keepdims=keepdims, **dtype)
        return result(values, f"CUB {name}" if slow else name, self)

    return method


def _unary(function):
    return lambda self: result(function(self.values), function.__name__, self)


def _binary(function, reflected):
    def method(self, other):
        if hasattr(other, "toarray"):
            return NotImplemented
        operands = (self.values, unwrap(other))
        if function is operator.__matmul__:
            device.current.library_call()
            return result(function(*(operands[::-1] if reflected else operands)), None, self, other)
        return result(function(*(operands[::-1] if reflected else operands)), function.__name__, self, other)

    return method


def _in_place(function):
    def method(self, other):
        launched(function.__name__[1:], self, other)
        device.current.bytes_moved += self.nbytes
        function(self.values, unwrap(other))
        return self

    return method


for _name in ("sum", "mean", "max", "min", "argmax", "argmin", "any", "all"):
    setattr(ndarray, _name, _reduction(_name))
for _name in (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and",
    "or",
    "xor",
    "lshift",
    "rshift",
):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, f"__{_name}__"), False))
    setattr(ndarray, f"__r{_name}__", _binary(getattr(operator, f"__{_name}__"), True))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name), False))
for _name in ("neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _unary(getattr(operator, _name)))
