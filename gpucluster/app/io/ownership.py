"""Which files of a folder a run wrote. Nothing else is ever deleted."""

import json
import zlib
from pathlib import Path
from typing import Any


def checksum(path: Path) -> str:
    """Return a file's size and CRC-32, which tell whether it has been edited."""
    total = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 22):
            total = zlib.crc32(chunk, total)
    return f"{path.stat().st_size}:{total:08x}"


def read_record(path: Path) -> dict[str, Any] | None:
    """Return the content of a run.json of ours; None for any other file."""
    try:
        record = json.loads(path.read_bytes())
        is_ours = (
            isinstance(record["format_version"], int)
            and isinstance(record["versions"]["gpucluster"], str)
            and isinstance(record["files"], list)
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return record if is_ours else None


def is_unchanged(path: Path, record: dict[str, Any]) -> bool:
    """Tell whether a file is as the recorded run wrote it."""
    if path.name not in record["files"] or path.is_symlink() or not path.is_file():
        return False
    return "checksums" in record and record["checksums"].get(path.name) == checksum(path)


def is_unverifiable(path: Path, record: dict[str, Any]) -> bool:
    """Tell whether a file is of a run in format 1 or 2, which kept no checksums, so that it may be edited."""
    return "checksums" not in record and path.name in record["files"] and path.is_file()
