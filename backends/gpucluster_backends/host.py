"""The cores and memory that this process may use, inside a container too."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import joblib
import psutil

from gpucluster_backends.errors import JobTooLargeError

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_LEAST_LIMIT = 1 << 29
"""The interpreter and its libraries come to nearly this, so no smaller array is refused for a
user's limit.
"""
_user_limits: list[int] = []


def _control_groups(top: Path, controller: str) -> list[Path]:
    """List the folders of this process's control group and of those above it (versions 2 and 1)."""
    folders = [top, top / controller]
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            root, own = top / controller if controllers else top, Path(path.lstrip("/"))
            folders += [root / group for group in (own, *own.parents)]
    return folders


def _numbers_in(*files: Path) -> list[int]:
    """Read limits; none if a file is absent or says "max"."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


class _Limits(NamedTuple):
    cores: int
    memory: int


@lru_cache(maxsize=1)
def _read_limits(root: Path, second: int) -> _Limits:
    """Ask the machine and the control groups. That takes milliseconds, so it is done once a `second`."""
    cores = [joblib.cpu_count()]  # it sees only the quota at the root
    for group in _control_groups(root, "cpu"):
        quota = _numbers_in(group / "cpu.max") or _numbers_in(
            group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us"
        )
        if len(quota) == 2 and min(quota) > 0:
            cores.append(-(-quota[0] // quota[1]))
    memory = [psutil.virtual_memory().total]
    for group in _control_groups(root, "memory"):
        memory += _numbers_in(group / "memory.max") + _numbers_in(group / "memory.limit_in_bytes")
    return _Limits(int(min(cores)), int(min(memory)))


def _limits() -> _Limits:
    return _read_limits(_CGROUP, int(time.monotonic()))


def thread_count(n_jobs: int | None) -> int:
    """Resolve `n_jobs`: None and -1 are all usable cores, -2 all but one."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    return max(1, _limits().cores + 1 + (n_jobs or -1))


def memory_limit() -> int:
    """Return the bytes of memory that the machine, the container, the batch job or the user allows."""
    return min([_limits().memory, *(max(limit, _LEAST_LIMIT) for limit in _user_limits)])


def is_attainable(limit: int) -> bool:
    """Tell whether a limit leaves anything beside the interpreter and its libraries."""
    return limit > _LEAST_LIMIT


def memory_for_arrays() -> float:
    """Return what the limit leaves beside those. One that cannot be kept anyway still allows a small job."""
    limit = memory_limit()
    return limit - 0.9 * _LEAST_LIMIT if is_attainable(limit) else 0.4 * limit


@contextmanager
def limited_memory(n_bytes: int | None) -> Iterator[None]:
    """Lower `memory_limit` for all threads."""
    added = [] if n_bytes is None else [n_bytes]
    _user_limits.extend(added)
    try:
        yield
    finally:
        for limit in added:
            _user_limits.remove(limit)


def fits_in_memory(n_bytes: float) -> bool:
    return n_bytes <= memory_limit()


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Refuse at once a job that cannot fit."""
    if not fits_in_memory(n_bytes):
        raise JobTooLargeError(
            f"{what} needs about {n_bytes / 1e9:.3g} GB of memory, and the limit here is "
            f"{memory_limit() / 1e9:.3g} GB. {cure}"
        )
