"""Make a result folder appear whole or not at all, and never at the cost of what was there."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def beside(folder: Path, suffix: str) -> Path:
    return folder.with_name(f"{folder.name}.{suffix}")


def _own_files(folder: Path) -> set[str] | None:
    """Return the names that a result folder's run.json lists as its own; None for any other folder."""
    try:
        return {"run.json", *json.loads((folder / "run.json").read_bytes())["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _recover(folder: Path) -> None:
    """Finish a replacement that was cut off between its steps."""
    if not (old := beside(folder, "replaced")).is_dir() or (own := _own_files(old)) is None:
        return
    if not folder.exists():
        old.rename(folder)
        return
    for entry in old.iterdir():  # whatever the user added moves to the new folder
        if entry.name not in own:
            target = folder / entry.name
            entry.rename(target.with_name(f"earlier-{entry.name}") if target.exists() else target)
    shutil.rmtree(old)


def check_destination(folder: Path, *, force: bool, n_bytes: int = 0) -> None:
    """Raise now the error that writing `n_bytes` of results would meet later."""
    _recover(folder)
    if folder.exists():
        if not folder.is_dir():
            raise ValueError(f"--out {folder} is a file. Name a folder.")
        if os.path.ismount(folder) or folder == Path.cwd():
            raise ValueError(f"--out {folder} cannot be replaced whole. Name a new folder inside it.")
        if any(folder.iterdir()) and _own_files(folder) is None:
            raise ValueError(
                f"--out {folder} exists and is not a gpucluster result, so not even --force replaces it. "
                "Name another folder."
            )
        if any(folder.iterdir()) and not force:
            raise ValueError(
                f"{folder} already holds a result. Give another --out, or --force to replace it."
            )
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        (probe := beside(folder, f"probe-{os.getpid()}")).mkdir()
        probe.rmdir()
    except OSError as error:
        raise ValueError(
            f"Cannot write in {folder.parent} ({error.strerror}). Give another --out."
        ) from error
    if (free := shutil.disk_usage(folder.parent).free) < n_bytes:
        raise ValueError(
            f"The disk of {folder.parent} is too full: {free / 1e6:,.1f} MB are free, and the run needs "
            f"about {n_bytes / 1e6:,.1f} MB. Free some space, or give another --out."
        )


@contextmanager
def whole_folder(folder: Path, *, force: bool) -> Iterator[Path]:
    """Yield a folder to write in, which takes the name `folder` if the block ends well."""
    partial = folder.with_name(f".{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)  # left by a run that was killed
    partial.mkdir()
    try:
        yield partial
        check_destination(folder, force=force)
        if folder.exists() and any(folder.iterdir()):
            folder.rename(beside(folder, "replaced"))
        elif folder.exists():
            folder.rmdir()
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        _recover(folder)
