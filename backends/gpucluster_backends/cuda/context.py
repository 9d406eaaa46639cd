"""The state of CuPy and the driver that our work changes, and puts back."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gpucluster_backends.arrays import is_on_device
from gpucluster_backends.foreign import native
from gpucluster_backends.shared_setting import SharedSetting

_NO_MEMORY = re.compile(r"ALLOC_FAILED|OUT_OF_MEMORY|cudaErrorMemoryAllocation|bad_alloc")


def is_allocation_failure(error: Exception) -> bool:
    """cuBLAS, Thrust, the driver and the runtime report a lack of memory as a RuntimeError."""
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))
    )


@contextmanager
def on_device(cupy: Any, number: int) -> Iterator[Any]:
    """Make a device current.

    Going back to a device opens a context on it, which takes memory on a card that may be someone
    else's. So a thread that had no context yet stays on ours.
    """
    had_context = cupy.cuda.driver.ctxGetCurrent() != 0
    before, card = cupy.cuda.runtime.getDevice(), cupy.cuda.Device(number)
    card.use()
    try:
        yield card
    finally:
        if had_context and before != number:
            cupy.cuda.Device(before).use()


def _turn_off_cub() -> Callable[[], object]:
    core = sys.modules["cupy"]._core  # the only switch that works once CuPy is imported
    before = core.get_reduction_accelerators()
    core.set_reduction_accelerators([])
    return lambda: core.set_reduction_accelerators(before)


quick_compiles = SharedSetting(_turn_off_cub)
"""Turns off the CUB form of reductions along an axis, each of which takes seconds to compile."""


@contextmanager
def beside(array: Any) -> Iterator[Any]:
    """Yield CuPy, set up to work on an array that the user made, on whichever device holds it."""
    cupy = sys.modules["cupy"]
    with on_device(cupy, array.device.id), quick_compiles:
        yield cupy


def readable(array: Any) -> Any:
    """Return a user's CUDA array or matrix as the kernels read it: CuPy's, in full floats, and dense or CSR.

    Whole numbers would overflow in a difference. Anything else is only made `native`.
    """
    array = native(array)
    if hasattr(array, "__cuda_array_interface__"):
        if array.dtype == "float16" or array.dtype.kind in "biu":
            with beside(array):
                return array.astype("float32" if array.dtype == "float16" else "float64")
    elif is_on_device(array) and getattr(array, "format", "csr") != "csr":
        with beside(array.data):
            return array.tocsr()
    return array
