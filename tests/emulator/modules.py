"""Assemble the stand-in `cupy` and `cupyx` modules."""

from types import ModuleType, SimpleNamespace

from tests.emulator import arrays, device, functions, kernels
from tests.emulator.device import CUDARuntimeError


def _library(name):
    if device.current.missing_library == name:
        raise ImportError(f"lib{name}.so.13: cannot open shared object file")
    if name == "cublas":
        device.current.library_call()
    return 1


def _device_count():
    if device.current.driver < 13000:
        raise CUDARuntimeError("cudaErrorInsufficientDriver: CUDA driver version is insufficient")
    if not device.current.n_devices:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return device.current.n_devices


class Device:
    def __init__(self, device=None):
        self._number, self._before = device, []

    attributes = property(lambda self: {"MultiProcessorCount": device.current.n_processors})
    compute_capability = property(lambda self: device.current.capability)
    cublas_handle = property(lambda self: _library("cublas"))

    @property
    def mem_info(self):
        device.current.open_context(self._number)
        ours = device.current.used_bytes + device.current.pooled_bytes
        taken = max(ours, device.current.foreign_pool_bytes)
        return device.current.total_bytes - taken, device.current.total_bytes

    def synchronize(self):
        Stream().synchronize()

    def use(self):
        device.current.open_context(self._number)  # as cudaSetDevice does since CUDA 12
        device.current.selected = self._number

    def __enter__(self):
        self._before.append(device.current.selected)
        self.use()
        return self

    def __exit__(self, *error):
        Device(self._before.pop()).use()


class MemoryPool:
    def malloc(self, size):
        return device.Allocation(size)

    def free_bytes(self):
        return device.current.pooled_bytes

    def free_all_blocks(self):
        device.current.pooled_bytes = 0

    def get_limit(self):
        return 0


_POOL = MemoryPool()


def _allocator():
    return device.Allocation if device.current.foreign_pool_bytes else _POOL.malloc


class Stream:
    """There is only one queue, so every stream is the default one."""

    def __init__(self, non_blocking=False):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass

    def synchronize(self):
        device.current.synchronizations += 1
        device.current.finish()


def _properties(number):
    major, minor = divmod(int(device.current.capability), 10)
    return {
        "name": b"Emulated device",
        "major": major,
        "minor": minor,
        "totalGlobalMem": device.current.total_bytes,
    }


def _set_accelerators(accelerators):
    device.current.reduction_accelerators = accelerators


def build():
    """Return the modules by name."""
    runtime = {
        "CUDARuntimeError": CUDARuntimeError,
        "getDeviceCount": _device_count,
        "getDevice": lambda: device.current.selected,
        "driverGetVersion": lambda: device.current.driver,
        "getDeviceProperties": _properties,
    }
    contents = {
        "cupy": {
            **functions.FUNCTIONS,
            **functions.UFUNCS,
            "__version__": device.current.cupy_version,
            "ndarray": arrays.ndarray,
            "RawModule": kernels.RawModule,
            "get_default_memory_pool": lambda: _POOL,
        },
        "cupy.cuda": {
            "Device": Device,
            "MemoryPool": MemoryPool,
            "Stream": Stream,
            "get_allocator": _allocator,
            "get_current_stream": lambda: Stream(),
        },
        "cupy.cuda.runtime": runtime,
        "cupy.cuda.driver": {
            "get_build_version": lambda: 13000,
            "ctxGetCurrent": lambda: int(device.current.selected in device.current.contexts),
        },
        "cupy._core": {
            "get_reduction_accelerators": lambda: device.current.reduction_accelerators,
            "set_reduction_accelerators": _set_accelerators,
        },
        "cupy.cuda.nvrtc": {"getVersion": lambda: _library("nvrtc")},
        "cupy.cuda.memory": {"OutOfMemoryError": device.OutOfMemoryError},
        "cupyx": {"empty_pinned": functions.empty_pinned},
        "cupyx.scipy": {},
        "cupyx.scipy.sparse": {"csr_matrix": functions.csr_matrix},
    }
    modules = {name: ModuleType(name) for name in contents}
    for name, module in modules.items():
        vars(module).update(contents[name])
        parent, _, child = name.rpartition(".")
        setattr(modules.get(parent, SimpleNamespace()), child, module)
    return modules
