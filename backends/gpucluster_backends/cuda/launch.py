"""Compile the kernels on first use and launch them on grids sized to the device."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpucluster_backends.arrays import upload
from gpucluster_backends.cuda.sources import OPTIONS, kernel_source

BLOCK = 128
_BLOCKS_PER_PROCESSOR = 16
_MOST_GRID_ROWS = 65535
_LOADED: WeakKeyDictionary[Any, dict[int, dict[str, Any]]] = WeakKeyDictionary()
"""CuPy's kernels by device and name. They outlast a call, since finding one takes longer than most run."""


def as_bytes(values: Any) -> tuple[Any, np.int32]:
    """Pass a contiguous array of any type to a kernel that reads it with `load_value`."""
    return values.reshape(-1).view(np.uint8), np.int32(values.dtype.itemsize)


class Kernels:
    """The kernels of the current device."""

    def __init__(self, cupy: Any, processors: int) -> None:
        self.cupy = cupy
        self.processors = processors
        self._most_blocks = processors * _BLOCKS_PER_PROCESSOR
        self._functions = _LOADED.setdefault(cupy, {}).setdefault(cupy.cuda.runtime.getDevice(), {})

    @cached_property
    def nothing(self) -> Any:
        """Stands in for a float64 array that a kernel is told not to read."""
        return self.cupy.empty(1, np.float64)

    @cached_property
    def n_finished(self) -> Any:
        """A count by which a kernel's last block knows that it is the last. That block clears it again."""
        return self.cupy.zeros(1, np.int32)

    def upload(self, host: Any) -> Any:
        return upload(self.cupy, host)

    def blocks_for(self, threads: int) -> int:
        """Count the blocks that `launch` starts for one row of work."""
        return min(-(-threads // BLOCK), self._most_blocks)

    def launch(self, name: str, threads: int, *arguments: Any, rows: int = 1, block: int = BLOCK) -> None:
        """Run `file.function` over `rows` × `threads` units of work; kernels stride over the excess.

        CuPy passes a Python int as 64 bits, so 32-bit arguments must be NumPy scalars.
        """
        if threads == 0 or rows == 0:
            return
        if name not in self._functions:
            file, function = name.split(".")
            # CuPy compiles and loads each text once.
            module = self.cupy.RawModule(code=kernel_source(f"{file}.cu"), options=OPTIONS)
            self._functions[name] = module.get_function(function)
        height = min(rows, self._most_blocks, _MOST_GRID_ROWS)
        width = min(-(-threads // block), -(-self._most_blocks // height))
        self._functions[name]((int(width), int(height)), (block,), arguments)
