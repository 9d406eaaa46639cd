"""Compile the kernels on first use and launch them on grids sized to the device."""

from typing import Any

from gpucluster_backends.cuda.sources import OPTIONS, kernel_source

WARP = 32
_BLOCK = 128
_BLOCKS_PER_PROCESSOR = 16
_MOST_GRID_ROWS = 65535


class Kernels:
    """The kernels of one device."""

    def __init__(self, cupy: Any, processors: int) -> None:
        self._cupy = cupy
        self._most_blocks = processors * _BLOCKS_PER_PROCESSOR
        self._modules: dict[str, Any] = {}
        self._functions: dict[str, Any] = {}

    def launch(self, name: str, threads: int, *arguments: Any, rows: int = 1, block: int = _BLOCK) -> None:
        """Run `file.function` over `rows` × `threads` units of work; kernels stride over the excess.

        CuPy passes a Python int as 64 bits, so 32-bit arguments must be NumPy scalars.
        """
        if threads == 0 or rows == 0:
            return
        if name not in self._functions:
            file, function = name.split(".")
            if file not in self._modules:
                self._modules[file] = self._cupy.RawModule(code=kernel_source(f"{file}.cu"), options=OPTIONS)
            self._functions[name] = self._modules[file].get_function(function)
        height = min(rows, self._most_blocks, _MOST_GRID_ROWS)
        width = min(-(-threads // block), -(-self._most_blocks // height))
        self._functions[name]((int(width), int(height)), (block,), arguments)
