"""The emulated device's description, memory and counters."""

from dataclasses import dataclass, field


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Device:
    memory_limit: int | None = None
    n_devices: int = 1
    driver: int = 13000
    capability: str = "80"
    missing_library: str | None = None

    launches: int = 0
    """Our kernels and CuPy's: every array operation is at least one."""
    waits: int = 0
    """Times that the host waited: copies back, and the synchronisations that CuPy hides."""
    transfers: int = 0
    bytes_to_device: int = 0
    bytes_to_host: int = 0
    used_bytes: int = 0
    peak_bytes: int = 0
    selected: int = 0
    kernels_run: set = field(default_factory=set)
    devices_used: set = field(default_factory=set)

    @property
    def total_bytes(self):
        return self.memory_limit or 1 << 30

    def sent(self, n_bytes):
        self.transfers += 1
        self.bytes_to_device += n_bytes

    def fetched(self, n_bytes):
        self.transfers += 1
        self.waits += 1
        self.bytes_to_host += n_bytes


current = Device()


class Allocation:
    """Device memory that is held until the last array over it is gone."""

    n_bytes = 0

    def __init__(self, n_bytes):
        self.owner = owner = current
        if owner.memory_limit is not None and owner.used_bytes + n_bytes > owner.memory_limit:
            raise OutOfMemoryError(f"Out of memory allocating {n_bytes:,} bytes")
        self.n_bytes = n_bytes
        owner.used_bytes += n_bytes
        owner.peak_bytes = max(owner.peak_bytes, owner.used_bytes)
        owner.devices_used.add(owner.selected)

    def __del__(self):
        self.owner.used_bytes -= self.n_bytes
