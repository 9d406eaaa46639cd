"""cupy.ndarray, as strict as CuPy's or stricter: it never mixes with a NumPy array."""

import operator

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


def result(values):
    """Wrap what one launch made. Reductions give 0-d device arrays, as in CuPy."""
    device.current.launches += 1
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

    def _view(self, values):
        if isinstance(values, np.ndarray) and (np.may_share_memory(values, self.values) or not values.size):
            return ndarray(values, self._allocation)
        return result(values)

    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)
    size = property(lambda self: self.values.size)
    ndim = property(lambda self: self.values.ndim)
    nbytes = property(lambda self: self.values.nbytes)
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
                device.current.waits += 1
                axis += part.ndim - 1
            elif isinstance(part, np.ndarray) and part.size:
                part = part % self.shape[axis]  # CuPy wraps indices that are out of range
            axis += part is not None
            parts.append(part)
        return tuple(parts)

    def __getitem__(self, key):
        return self._view(self.values[self._index(key)])

    def __setitem__(self, key, value):
        device.current.launches += 1
        self.values[self._index(key)] = unwrap(value)

    def reshape(self, *shape):
        return self._view(self.values.reshape(*shape))

    def ravel(self):
        return self._view(self.values.ravel())

    def transpose(self, *axes):
        return self._view(self.values.transpose(*axes))

    def astype(self, dtype):
        return result(self.values.astype(dtype))

    def copy(self):
        return result(self.values.copy())


def _reduction(name):
    return lambda self, axis=None, keepdims=False: result(
        getattr(self.values, name)(axis=axis, keepdims=keepdims)
    )


def _unary(function):
    return lambda self: result(function(self.values))


def _binary(function, reflected):
    def method(self, other):
        if hasattr(other, "toarray"):
            return NotImplemented
        operands = (self.values, unwrap(other))
        return result(function(*(operands[::-1] if reflected else operands)))

    return method


def _in_place(function):
    def method(self, other):
        device.current.launches += 1
        function(self.values, unwrap(other))
        return self

    return method


for _name in ("sum", "mean", "max", "min", "argmax", "argmin", "any", "all"):
    setattr(ndarray, _name, _reduction(_name))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, f"__{_name}__"), False))
    setattr(ndarray, f"__r{_name}__", _binary(getattr(operator, f"__{_name}__"), True))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name), False))
for _name in ("neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _unary(getattr(operator, _name)))
