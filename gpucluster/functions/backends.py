"""The public face of a backend."""

import math
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import is_on_device
from gpucluster_backends.foreign import native, on_host
from gpucluster_backends.matrices import SparseOnDevice
from gpucluster_backends.protocol import Backend
from gpucluster_backends.selection import select_backend


class ArrayBackend(str):
    """An array library, and the way to it and back.

    As text it is the setting that selects it, such as "cuda:0", so it serves wherever that does.
    """

    name: Literal["cpu", "cuda"]
    xp: Any
    """NumPy or CuPy."""
    _backend: Backend

    def __new__(cls, backend: Backend) -> Self:
        own = super().__new__(cls, backend.setting)
        own._backend = backend
        own.name = "cpu" if backend.name == "cpu" else "cuda"
        own.xp = backend.xp
        return own

    def __reduce__(self) -> tuple[Any, ...]:
        return get_backend, (str(self),)

    def to_device(self, array: Any) -> Any:
        """Return a dense array or a sparse matrix as this backend's own. It may share the memory."""
        array = native(array)
        with self._backend.active():
            if is_on_device(array):
                moved = self._backend.adopt(array)
            elif sparse.issparse(array):  # CuPy's sparse matrices cannot hold integers
                moved = self._backend.to_device(array if array.dtype.kind in "bf" else array.astype(float))
            else:
                moved = self._backend.to_device(np.asarray(array))
            return moved.for_users() if isinstance(moved, SparseOnDevice) else moved

    def to_host(self, array: Any) -> Any:
        """Return a NumPy array or a SciPy matrix, wherever `array` lives."""
        return on_host(array)

    def __repr__(self) -> str:
        return f"<gpucluster backend {self.name}>"


def get_backend(name: str = "auto") -> ArrayBackend:
    """Choose NumPy or CuPy.

    Parameters
    ----------
    name : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" is a GPU if one is usable. Without one, "cuda" warns and gives the CPU.

    Returns
    -------
    object
        It has `name` ("cpu" or "cuda"), the array namespace `xp`, and `to_device(array)` and
        `to_host(array)`, which take dense arrays and sparse matrices. It serves as any `backend`.

    Examples
    --------
    >>> backend = get_backend("cpu")
    >>> backend.to_host(backend.xp.sqrt(backend.to_device([4.0, 9.0]))).tolist()
    [2.0, 3.0]
    """
    return ArrayBackend(select_backend(name, None, math.inf))
