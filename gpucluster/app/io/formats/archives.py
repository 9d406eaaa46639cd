"""Unpack a zip or tar archive that holds one data set."""

import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO

from gpucluster.app.io.text.encodings import ReadError, require_size

ZARR_MARKS = (".zgroup", ".zarray", "zarr.json")
"""One of these lies in every folder of a Zarr store."""
_CHUNK = 1 << 22
_MOST_MEMBERS = 100_000
_CLUTTER = re.compile(
    r"\..*|__MACOSX|thumbs\.db|(?:readme|licen[cs]e|md5|manifest|filelist).*|.*\.(?:md|pdf|html?|png|log|json)",
    re.IGNORECASE,
)


def is_clutter(parts: tuple[str, ...]) -> bool:
    """Tell whether a path is one of the files that travel with data and are none."""
    return any(_CLUTTER.fullmatch(part) for part in parts)


def _describes_zarr(parts: tuple[str, ...]) -> bool:
    return parts[-1] in (*ZARR_MARKS, ".zattrs") and "__MACOSX" not in parts


def is_tar(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except zipfile.BadZipFile:
        return True  # its reader says what is wrong


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the regular files. Links and devices are passed over."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    if zipped:
        with zipfile.ZipFile(path) as archive:
            yield from (
                (entry.filename, archive.open(entry)) for entry in archive.infolist() if not entry.is_dir()
            )
        return
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and (content := archive.extractfile(member)):
                yield member.name, content


def _unpack(path: Path, folder: Path) -> None:
    total = 0
    for count, (name, content) in enumerate(_members(path)):
        parts = tuple(part for part in PurePosixPath(name.replace("\\", "/")).parts if part.strip("/"))
        if ".." in parts or ":" in "".join(parts[:1]) or count > _MOST_MEMBERS:
            raise ReadError(
                f"The archive has too many files, or one that points outside it ({name!r}). "
                "Unpack it yourself."
            )
        if not parts or (is_clutter(parts) and not _describes_zarr(parts)):
            continue
        target = folder.joinpath(*parts)
        target.parent.mkdir(parents=True, exist_ok=True)
        with content, target.open("wb") as file:
            while chunk := content.read(_CHUNK):
                total += len(chunk)
                require_size(total, "The unpacked archive")
                file.write(chunk)


@contextmanager
def unpacked_archive(path: Path) -> Iterator[Path]:
    """Yield the archive's only file or Zarr store, or else a folder of its files, until the block ends."""
    with TemporaryDirectory(prefix="gpucluster-") as name:
        try:
            _unpack(path, Path(name))
        except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ReadError(f"The archive is truncated or damaged ({error}). Fetch it again.") from error
        except (RuntimeError, NotImplementedError) as error:
            raise ReadError(f"The archive cannot be opened here ({error}). Unpack it yourself.") from error
        files = [file for file in Path(name).rglob("*") if file.is_file()]
        if not files:
            raise ReadError("The archive holds no data file.")
        zarr_folders = {file.parent for file in files if file.name in ZARR_MARKS}
        stores = [folder for folder in zarr_folders if folder.parent not in zarr_folders]
        if len(stores) > 1:
            raise ReadError(
                "The archive holds several Zarr stores. Unpack it, and name them as several inputs."
            )
        yield stores[0] if stores else files[0] if len(files) == 1 else Path(name)
