"""The emulated device's description, memory and counters."""

import weakref
from dataclasses import dataclass, field


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


@dataclass
class Device:
    memory_limit: int | None = None
    n_devices: int = 1
    n_processors: int = 1
    driver: int = 13000
    capability: str = "80"
    missing_library: str | None = None
    cupy_version: str = "14.2.0"
    caches_kernels: bool = False
    """Whether a first launch writes to the folder of kernels, and reads what is there, as CuPy does."""
    busy: tuple = ()
    """Devices that refuse a context."""
    library_failures: int = 0
    """How many more cuBLAS calls fail to allocate."""
    foreign_pool_bytes: int = 0
    """What another allocator, such as RMM's, has taken from the driver to serve CuPy from."""

    launches: int = 0
    """Our kernels and CuPy's: every array operation is at least one."""
    waits: int = 0
    """Times that the host waited: copies back, and the synchronisations that CuPy hides."""
    synchronizations: int = 0
    """Waits that we ask for and that bring nothing back: after an upload, and where a clock is read."""
    finished_launches: int = 0
    """Those that the host has waited for. The others may still be running."""
    uploads_under_way: list = field(default_factory=list)
    streams_awaited: list = field(default_factory=list)
    """Those of other libraries."""
    transfers: int = 0
    uploads: int = 0
    bytes_moved: int = 0
    """Within the device: a launch's arrays once, a gather's result twice, and a sort's keys once a byte."""
    bytes_to_device: int = 0
    bytes_to_host: int = 0
    used_bytes: int = 0
    peak_bytes: int = 0
    pinned_bytes: int = 0
    pooled_bytes: int = 0
    """Freed by arrays, but not yet given back to the driver."""
    selected: int = 0
    contexts: set = field(default_factory=set)
    reduction_accelerators: list = field(default_factory=lambda: [1])
    compiled: set = field(default_factory=set)
    """CuPy's own kernels that a first run would compile."""
    modules: set = field(default_factory=set)
    """And our own."""
    kernels_run: set = field(default_factory=set)
    narrow_reductions: dict = field(default_factory=dict)
    """For each line that ran a reduction as one or two blocks, the most entries that it had."""
    most_blocks: dict = field(default_factory=dict)
    """In any launch of each of our kernels."""
    devices_used: set = field(default_factory=set)

    @property
    def total_bytes(self):
        return self.memory_limit or 1 << 30

    def open_context(self, number):
        if number in self.busy:
            raise CUDARuntimeError("cudaErrorDevicesUnavailable: CUDA-capable device(s) is/are busy")
        self.contexts.add(number)

    def library_call(self):
        if self.library_failures:
            self.library_failures -= 1
            raise RuntimeError("CUBLAS_STATUS_ALLOC_FAILED")

    def sent(self, n_bytes):
        self.transfers += 1
        self.uploads += 1
        self.bytes_to_device += n_bytes

    def reads_later(self, host):
        """The device may read a host array at any time until the host has waited for it."""
        while getattr(host.base, "base", "") != "":
            host = host.base
        self.uploads_under_way.append(weakref.ref(host))

    def wait(self):
        self.waits += 1
        self.finish()

    def finish(self):
        self.finished_launches = self.launches
        uploads, self.uploads_under_way = self.uploads_under_way, []
        if any(host() is None for host in uploads):
            raise RuntimeError("A host array was freed while the device could still be reading it")

    def fetched(self, n_bytes):
        self.transfers += 1
        self.wait()
        self.bytes_to_host += n_bytes


current = Device()


class Allocation:
    """Device memory that is held until the last array over it is gone."""

    n_bytes = 0

    def __init__(self, n_bytes):
        self.owner = owner = current
        if owner.memory_limit is not None and owner.used_bytes + n_bytes > owner.memory_limit:
            raise OutOfMemoryError(f"Out of memory allocating {n_bytes:,} bytes")
        owner.open_context(owner.selected)
        self.n_bytes, self.number = n_bytes, owner.selected
        owner.pooled_bytes = max(0, owner.pooled_bytes - n_bytes)
        owner.used_bytes += n_bytes
        owner.peak_bytes = max(owner.peak_bytes, owner.used_bytes)
        owner.devices_used.add(owner.selected)

    def __del__(self):
        self.owner.used_bytes -= self.n_bytes
        self.owner.pooled_bytes += self.n_bytes
