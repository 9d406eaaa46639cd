"""Shorten the command's start, most of which goes on importing libraries."""

import ctypes
import gc
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from typing import Any

_DEFERRED = "scipy.stats"
"""scikit-learn imports this for functions that the command never calls, and it takes over a second."""
_MALLOC_SETTINGS = {-1: 128 << 20, -2: 32 << 20, -3: 32 << 20}
"""M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD."""


@contextmanager
def quick_imports() -> Iterator[None]:
    """Import with the garbage collector paused, and with scipy.stats loaded only if it is used."""
    spec = None if _DEFERRED in sys.modules else find_spec(_DEFERRED)
    stand_in = None if spec is None else module_from_spec(spec)

    def withdraw() -> None:
        if stand_in is not None and sys.modules.get(_DEFERRED) is stand_in:
            del sys.modules[_DEFERRED]

    def real(name: str) -> Any:
        withdraw()
        return getattr(import_module(_DEFERRED), name)

    if stand_in is not None:
        del stand_in.__path__  # so that importing a submodule loads the real package first
        vars(stand_in)["__getattr__"] = real
        sys.modules[_DEFERRED] = stand_in
    gc.disable()
    try:
        yield
    finally:
        withdraw()
        if stand_in is not None:  # a fresh process: all that exists now will last to its end
            gc.freeze()
        gc.enable()


def keep_freed_memory() -> None:
    """Let glibc keep some freed memory for the next block, which would else fault in every page anew.

    That took a tenth of a large job. Only the command does this, since the process is its own.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, n_bytes in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, n_bytes)
