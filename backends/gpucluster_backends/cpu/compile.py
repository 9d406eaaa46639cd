"""Compile kernels with Numba: cached on disk, and free of the GIL so that threads can share them."""

import logging
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event
from numba.core.caching import FunctionCache

from gpucluster_backends.caches import private_folder

SHIPPED = "GPUCLUSTER_SHIPPED_KERNELS"
"""Set in the images, which hold compiled kernels beside the source."""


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


class _ShippedLocator(getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator):  # type: ignore[misc]
    """Numba passes over a folder that it cannot write to, although it could read what an image has there."""

    def ensure_cache_path(self) -> None:
        pass


class _ShippedFiles(caching.CompileResultCacheImpl):
    _locator_classes = (_ShippedLocator,)


class _ShippedCache(FunctionCache):
    _impl_class = _ShippedFiles


class _OptionalCache(FunctionCache):
    """A full disk or a damaged file costs the next run some time, and this one nothing."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            if (found := super().load_overload(signature, context)) is not None:
                return found
        if os.environ.get(SHIPPED):
            with suppress(OSError, EOFError, RuntimeError, pickle.UnpicklingError):
                return _ShippedCache(self._py_func).load_overload(signature, context)
        return None


def _cache_for(function: Callable[..., Any]) -> _OptionalCache | None:
    with suppress(RuntimeError):  # Numba found nowhere to write
        return _OptionalCache(function)
    before = numba.config.CACHE_DIR
    # A folder beside the one that was asked for lasts as long as that, which a temporary one may not.
    for stem in [Path(before)] * bool(before) + [Path(tempfile.gettempdir(), "gpucluster-kernels")]:
        try:
            numba.config.CACHE_DIR = str(private_folder(stem))
            return _OptionalCache(function)
        except (OSError, RuntimeError):
            continue
        finally:
            numba.config.CACHE_DIR = before
    return None


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use. The cache is beside the source, else in the home or temporary folder."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    if (cache := _cache_for(function)) is not None:
        compiled._cache = cache  # as cache=True does, with Numba's own class
    return compiled


def summing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose floating-point sums may be reordered into vector lanes."""
    return kernel(function, fastmath={"reassoc"})


def borrowing_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that makes no arrays, and so counts no references.

    Threads that each take a view of one array for every short row would else fight over its count.
    """
    return kernel(function, _nrt=False)
