"""One writer at a time for a result folder. The system holds the lock, so it ends with its process."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from gpucluster_backends.errors import InputError

LOCK_NAME = ".gpucluster.lock"
_held: ContextVar[frozenset[Path]] = ContextVar("locked folders", default=frozenset())


def is_confined(folder: Path) -> bool:
    """Tell whether a run must keep all its files inside the folder, as in a container's mount point."""
    return folder.is_dir() and (os.path.ismount(folder) or not os.access(folder.parent, os.W_OK))


def _take(descriptor: int) -> bool:
    """Return False if another holds the lock. A file system that has no locks cannot refuse."""
    try:
        if os.name == "nt":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        return True
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


@contextmanager
def _lock_file(path: Path, folder: Path) -> Iterator[None]:
    """Hold a lock on a file, which is removed at the end. `filelock` would leave it among the results."""
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"Cannot write in {path.parent} ({error.strerror}). Give another --out."
            ) from error
        if not _take(descriptor):
            os.close(descriptor)
            raise InputError(
                f"{folder} is in use by another run. Wait for that to end, or give another --out."
            )
        if _is_at(descriptor, path):  # else its last holder has just removed it
            break
        os.close(descriptor)
    try:
        yield
    finally:
        with suppress(OSError), os.fdopen(descriptor):
            if not path.stat().st_size:
                path.unlink()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, or refuse at once. Within the block, the same caller may take it again."""
    if folder in _held.get():
        yield
        return
    with ExitStack() as locks:
        # The lock beside a folder needs no folder. The one inside it is seen through any mount.
        if not is_confined(folder):
            locks.enter_context(_lock_file(folder.with_name(f".{folder.name}{LOCK_NAME}"), folder))
        if folder.is_dir():
            locks.enter_context(_lock_file(folder / LOCK_NAME, folder))
        locks.callback(_held.reset, _held.set(_held.get() | {folder}))
        yield
