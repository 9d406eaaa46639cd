"""Tell files from data in memory, without importing a reader."""

import os
from pathlib import Path
from typing import Any


def paths_in(source: Any) -> list[Path]:
    """List the files or folders that an input is; none for data in memory."""
    parts = source if isinstance(source, list | tuple) else [source]
    return list(map(Path, parts)) if all(isinstance(part, str | os.PathLike) for part in parts) else []
