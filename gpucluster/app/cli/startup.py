"""Shorten the command's start, most of which goes on importing libraries."""

import ctypes
import gc
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_MALLOC_SETTINGS = {-1: 128 << 20, -2: 32 << 20, -3: 32 << 20}
"""M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD."""


@contextmanager
def quick_imports() -> Iterator[None]:
    """Import with the garbage collector paused."""
    is_fresh = "numpy" not in sys.modules
    gc.disable()
    try:
        yield
    finally:
        if is_fresh:  # all that exists now will last to the end of the process
            gc.freeze()
        gc.enable()


def keep_freed_memory() -> None:
    """Let glibc keep some freed memory for the next block, which would else fault in every page anew.

    That took a tenth of a large job. Only the command does this, since the process is its own.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, n_bytes in _MALLOC_SETTINGS.items():
            ctypes.CDLL(None).mallopt(setting, n_bytes)
