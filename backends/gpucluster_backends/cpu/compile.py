"""Compile kernels with Numba: cached on disk, and free of the GIL so that threads can share them."""

import getpass
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event


class _Announcer(event.Listener):
    """Say once why a first run is slow."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.said = True
            logging.getLogger("gpucluster").warning("Compiling CPU kernels; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _private_cache() -> str:
    """Return a cache folder in the temporary directory that no other user can have planted."""
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    folder = Path(tempfile.gettempdir(), f"gpucluster-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if isinstance(user, int) and (status.st_uid != user or status.st_mode & 0o077):
        raise PermissionError(folder)
    return str(folder)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use. The cache is beside the source, else in the home or temporary folder."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Numba found nowhere to write
        before = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = _private_cache()
            return numba.njit(function, cache=True, **options)
        except (OSError, RuntimeError):
            return numba.njit(function, **options)
        finally:
            numba.config.CACHE_DIR = before


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose floating-point sums may be reordered into vector lanes."""
    return kernel(function, fastmath={"reassoc"})
