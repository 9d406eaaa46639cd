"""The cores and memory that this process may use, inside a container too."""

from pathlib import Path

import joblib
import psutil

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None and -1 are all usable cores, -2 all but one."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    return max(1, joblib.cpu_count() + 1 + (n_jobs or -1))


def _limit_files() -> list[Path]:
    """List the limits of this process's control group and those above it (versions 2 and 1)."""
    files = [_CGROUP / "memory.max", _CGROUP / "memory" / "memory.limit_in_bytes"]
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for group in (own := Path(path.lstrip("/")), *own.parents):
            if not controllers:
                files.append(_CGROUP / group / "memory.max")
            elif controllers == "memory":
                files.append(_CGROUP / "memory" / group / "memory.limit_in_bytes")
    return files


def memory_limit() -> int:
    """Return the bytes of memory that the machine, the container or the batch job allows."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):  # absent, or "max"
            continue
    return int(min(limits))


def fits_in_memory(n_bytes: float) -> bool:
    """The limit takes a millisecond to read, so small sizes pass without it."""
    return n_bytes <= 1 << 24 or n_bytes <= memory_limit()


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse at once a job that cannot fit."""
    if not fits_in_memory(n_bytes):
        raise JobTooLargeError(
            f"{what} needs about {n_bytes / 1e9:.3g} GB of memory, and the limit here is "
            f"{memory_limit() / 1e9:.3g} GB. {cure}"
        )


class JobTooLargeError(MemoryError, ValueError):
    """A job was refused before it started, because it cannot fit in memory."""
