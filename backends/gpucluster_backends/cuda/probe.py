"""Find out whether a GPU can be used and, if not, why and what to do about it."""

import errno
import os
import re
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from gpucluster_backends.arrays import fetch
from gpucluster_backends.caches import working_folder
from gpucluster_backends.cuda.context import is_allocation_failure, on_device

_LOWEST_CUPY = (14, 2)
_WORKING_CACHES: set[Path] = set()
_LOWEST_DRIVER = {12: 525, 13: 580}
_LOWEST_CAPABILITY = {12: 70, 13: 75}


class GpuUnavailableError(RuntimeError):
    """No usable GPU. `cause` is a short code, and the message gives the cause and the cure."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(cause, message)
        self.cause = cause

    def __str__(self) -> str:
        return str(self.args[1])


class Card(NamedTuple):
    number: int
    name: str
    capability: str
    memory: str


def _choose_cache() -> None:
    """Point CuPy to a folder that works. It ends a job at one that it cannot write, or at another's files."""
    wanted = Path(os.path.expanduser(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")))
    if wanted not in _WORKING_CACHES:
        _WORKING_CACHES.add(folder := working_folder(wanted, "gpucluster-cupy"))
        os.environ["CUPY_CACHE_DIR"] = str(folder)


def _cupy() -> Any:
    # Precompiled headers halve the time of a first run. CuPy reads this once, when it is imported.
    os.environ.setdefault("CUPY_NVRTC_USE_PCH", "1")
    if sys.modules.get("cupy", True) is not None and ("cupy" in sys.modules or find_spec("cupy")):
        _choose_cache()
    try:
        import cupy
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise GpuUnavailableError(
                "no CuPy",
                "CuPy is not installed. Install gpucluster with its cuda13 extra (driver 580 or later) "
                'or its cuda12 extra: pip install ".[cuda13]" in the checkout.',
            ) from error
        raise _missing_library("CuPy", error) from error
    except OSError as error:  # the import makes the cache's folder
        raise _unusable_cache(error) from error
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < _LOWEST_CUPY:
        raise GpuUnavailableError(
            "CuPy too old",
            f"CuPy {cupy.__version__} is too old: 14.2 or later is needed, since 14.0 sorts wrongly "
            "when memory runs out. Reinstall gpucluster with its cuda13 or cuda12 extra.",
        )
    return cupy


def _unusable_cache(error: OSError) -> GpuUnavailableError:
    return GpuUnavailableError(
        "kernel cache unusable",
        f"CuPy cannot use its cache of kernels ({error}). Set CUPY_CACHE_DIR to a folder of your own.",
    )


def _missing_library(what: str, error: Exception) -> GpuUnavailableError:
    detail = next((line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))), "")
    return GpuUnavailableError(
        "missing CUDA library",
        f"A CUDA library is missing: {what} did not load ({detail}). Reinstall gpucluster with its "
        "cuda13 or cuda12 extra, which brings the libraries, and keep only one CuPy package installed.",
    )


def versions() -> dict[str, str]:
    """Return the versions of CuPy, its CUDA runtime, and the CUDA that the driver supports."""
    cupy = _cupy()
    runtime = cupy.cuda.runtime

    def dotted(version: int) -> str:
        return f"{version // 1000}.{version % 1000 // 10}" if version else "none"

    return {
        "CuPy": cupy.__version__,
        "CUDA runtime": dotted(cupy.cuda.driver.get_build_version()),
        "driver's CUDA": dotted(runtime.driverGetVersion()),
    }


def _device_count(cupy: Any) -> int:
    runtime = cupy.cuda.runtime
    try:
        count, failure = runtime.getDeviceCount(), ""
    except runtime.CUDARuntimeError as error:
        count, failure = 0, str(error)
    if count:
        return int(count)
    driver, needed = runtime.driverGetVersion(), cupy.cuda.driver.get_build_version() // 1000
    if driver == 0:
        raise GpuUnavailableError(
            "no driver",
            "No NVIDIA driver was found. Install one, or start the container with --gpus all "
            "(Apptainer: --nv).",
        )
    if driver // 1000 < needed or "InsufficientDriver" in failure:
        raise GpuUnavailableError(
            "driver too old",
            f"The NVIDIA driver is too old: it supports CUDA {driver // 1000} and this CuPy needs CUDA "
            f"{needed}. Update to driver {_LOWEST_DRIVER.get(needed, 580)} or later, or install the "
            "extra that matches the driver.",
        )
    raise GpuUnavailableError(
        "no visible device",
        f"The driver sees no GPU ({failure or 'no devices'}). Check nvidia-smi and "
        "CUDA_VISIBLE_DEVICES, and that the job or container was given a GPU.",
    )


def seems_present() -> bool:
    """Tell whether the machine has a GPU, without importing CuPy, which takes a second."""
    if (cupy := sys.modules.get("cupy")) is None:
        return any(os.access(device, os.F_OK) for device in ("/dev/nvidiactl", "/dev/dxg"))
    try:
        return _device_count(cupy) > 0
    except GpuUnavailableError as problem:
        return problem.cause == "driver too old"


def devices() -> list[Card]:
    """Describe every visible device, without opening a context on any."""
    cupy = _cupy()
    found = []
    for number in range(_device_count(cupy)):
        facts = cupy.cuda.runtime.getDeviceProperties(number)
        capability, memory = f"{facts['major']}.{facts['minor']}", f"{facts['totalGlobalMem'] / 1e9:.1f} GB"
        found.append(Card(number, facts["name"].decode(), capability, memory))
    return found


def _run_a_kernel(cupy: Any) -> None:
    """CuPy's own kernels include the CUDA headers, which ours do not, so one of CuPy's is the test."""
    fetch(cupy.arange(2, dtype="int32"))


def require_device(number: int | None) -> int:
    """Return the device to use (None: the current one), having tried each library on it."""
    cupy = _cupy()
    count = _device_count(cupy)
    number = cupy.cuda.runtime.getDevice() if number is None else number
    if number >= count:
        raise GpuUnavailableError(
            "no visible device", f"There is no GPU {number}: choose from cuda:0 to cuda:{count - 1}."
        )
    lowest = _LOWEST_CAPABILITY.get(cupy.cuda.driver.get_build_version() // 1000, 75)
    if int(cupy.cuda.Device(number).compute_capability) < lowest:
        raise GpuUnavailableError(
            "device too old",
            f"GPU {number} is too old for this CuPy, which needs compute capability {lowest / 10}. "
            "The cuda12 extra serves 7.0 and later.",
        )
    loaders: dict[str, Callable[[], object]] = {
        "NVRTC": lambda: cupy.cuda.nvrtc.getVersion(),
        "cuBLAS": lambda: cupy.cuda.Device(number).cublas_handle,
        "the CUDA headers": lambda: _run_a_kernel(cupy),
    }
    for library, load in loaders.items():
        try:
            with on_device(cupy, number):
                load()
        except Exception as error:  # CuPy's compile errors have no narrower base
            if is_allocation_failure(error):
                raise GpuUnavailableError(
                    "device full",
                    f"GPU {number} has no memory left ({error}). Check nvidia-smi for other jobs.",
                ) from error
            if isinstance(error, cupy.cuda.runtime.CUDARuntimeError):
                raise GpuUnavailableError(
                    "device unusable",
                    f"GPU {number} cannot be used ({error}). Check nvidia-smi for other jobs.",
                ) from error
            if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EROFS, errno.ENOSPC):
                raise _unusable_cache(error) from error
            raise _missing_library(library, error) from error
    return number
