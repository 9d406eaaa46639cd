"""Make a result appear whole or not at all, and never at the cost of what was there.

A new folder is written beside its place and renamed. An existing one stays where it is, with its
permissions: the result is written into a hidden folder inside it, marked as complete, and moved up with
run.json last. Whoever next finds a complete one finishes that move.
"""

import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from gpucluster.app.io.ownership import is_unchanged, is_unverifiable, read_record
from gpucluster.app.io.results.lock import LOCK_NAME, is_confined, locked
from gpucluster_backends.errors import InputError

_STAGE = ".gpucluster-writing-"
_TAG = "[0-9a-f]" * 32
_INNER_CHECKPOINT = ".gpucluster.checkpoint"


def checkpoint_place(folder: Path) -> Path:
    if is_confined(folder) or (folder / _INNER_CHECKPOINT).is_dir():
        return folder / _INNER_CHECKPOINT
    return folder.with_name(f"{folder.name}.checkpoint")


def _stages(place: Path, prefix: str = "") -> list[Path]:
    """List the hidden folders that runs have written in. Their random names are the proof."""
    return [stage for stage in place.glob(f"*{_STAGE}{_TAG}") if stage.name[:-32] == prefix + _STAGE]


def _set_aside(path: Path) -> None:
    """Rename a file that is or may be the user's work, so that it is not taken for part of the new result."""
    target = path.with_name(f"earlier-{path.name}")
    while target.exists():
        target = target.with_name(f"earlier-{target.name}")
    path.rename(target)


def _move_up(stage: Path, folder: Path) -> None:
    """Put a complete stage's files in place of the earlier result's. Every step can be repeated."""
    new, earlier, cleared = stage / "complete", stage / "earlier.json", stage / "cleared"
    if not cleared.exists():
        if read_record(folder / "run.json"):
            (folder / "run.json").replace(earlier)
        record = read_record(earlier)
        for path in list(folder.iterdir()):
            if record and is_unchanged(path, record):
                path.unlink()
            elif record and is_unverifiable(path, record):
                _set_aside(path)
        cleared.touch()
    for path in sorted(new.iterdir(), key=lambda path: path.name == "run.json"):
        target = folder / path.name
        if target.exists() or target.is_symlink():
            _set_aside(target)
        path.rename(target)
    new.rmdir()


def recover(folder: Path) -> None:
    """Finish a replacement that was cut off, if there is one."""
    if any((stage / "complete").is_dir() for stage in _stages(folder)):
        with locked(folder):
            _clear_stages(folder)


def _clear_stages(folder: Path) -> None:
    for stage in _stages(folder):
        if (stage / "complete").is_dir():
            _move_up(stage, folder)
        shutil.rmtree(stage)
    for stage in _stages(folder.parent, f".{folder.name}"):
        shutil.rmtree(stage)


def _check_contents(folder: Path, *, force: bool, reads: Collection[Path]) -> None:
    working = (LOCK_NAME, _INNER_CHECKPOINT, _STAGE, "lost+found")
    if all(entry.name.startswith(working) for entry in folder.iterdir()):
        return
    if (record := read_record(folder / "run.json")) is None:
        raise InputError(
            f"--out {folder} exists and is not a gpucluster result, so not even --force replaces it. "
            "Name another folder."
        )
    if not force:
        raise InputError(f"{folder} already holds a result. Give another --out, or --force to replace it.")
    refuse_reads(folder, ["run.json", *record["files"]], reads)


def refuse_reads(folder: Path, names: Collection[str], reads: Collection[Path]) -> None:
    """Refuse to replace any of the files `names` that the run reads."""
    for path in map(Path.resolve, reads):
        if path.name in names and path.exists() and path.parent.samefile(folder):
            raise InputError(
                f"This run reads {path}, and writing the result would replace it. Give another --out, "
                "or copy that file elsewhere first."
            )


def require_space(folder: Path, n_bytes: int) -> None:
    place = folder if folder.is_dir() else folder.parent
    if (free := shutil.disk_usage(place).free) < n_bytes:
        raise InputError(
            f"The disk of {place} is too full: {free / 1e6:,.1f} MB are free, and the run needs "
            f"about {n_bytes / 1e6:,.1f} MB. Free some space, or give another --out."
        )


@contextmanager
def claimed(folder: Path, *, force: bool, reads: Collection[Path] = ()) -> Iterator[None]:
    """Hold a destination for one run, and raise now the errors that writing to it would meet later."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out {folder} is a file. Name a folder.")
    with locked(folder):
        _clear_stages(folder)
        if folder.exists():
            _check_contents(folder, force=force, reads=reads)
        yield


@contextmanager
def whole_folder(folder: Path, *, force: bool, reads: Collection[Path] = ()) -> Iterator[Path]:
    """Yield a folder to write in, whose files become those of `folder` if the block ends well."""
    with claimed(folder, force=force, reads=reads):
        name, in_place = _STAGE + uuid.uuid4().hex, folder.exists()
        stage = folder / name if in_place else folder.with_name(f".{folder.name}{name}")
        (unfinished := stage / "unfinished").mkdir(parents=True)
        try:
            yield unfinished
            if in_place:
                refuse_reads(folder, [path.name for path in unfinished.iterdir()], reads)
            unfinished.rename(stage / "complete" if in_place else folder)
        finally:
            _clear_stages(folder)
