"""Folders for compiled kernels that work for whoever runs the program."""

import getpass
import os
import tempfile
from contextlib import suppress
from pathlib import Path


def _user() -> int | str:
    return os.getuid() if hasattr(os, "getuid") else getpass.getuser()


def private_folder(stem: Path) -> Path:
    """Return a folder named `stem` and the user, which no other user can have planted."""
    folder = stem.with_name(f"{stem.name}-{_user()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if isinstance(_user(), int) and (status.st_uid != _user() or status.st_mode & 0o077):
        raise PermissionError(folder)
    return folder


def _is_usable(folder: Path) -> bool:
    """Tell whether this user can write there, and would meet no file of another's."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return not isinstance(_user(), int) or all(own.stat().st_uid == _user() for own in folder.iterdir())
    except OSError:
        return False


def working_folder(wanted: Path, name: str) -> Path:
    """Return `wanted` if it works. Else one beside it, which lasts as long, or a temporary `name`."""
    if _is_usable(wanted):
        return wanted
    for stem in (wanted, Path(tempfile.gettempdir(), name)):
        with suppress(OSError, ValueError):
            if _is_usable(folder := private_folder(stem)):
                return folder
    return wanted
