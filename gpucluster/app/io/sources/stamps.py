"""Notice that a file has been saved again since it was opened."""

from pathlib import Path
from typing import NamedTuple


def changed_file(path: Path, cause: object) -> OSError:
    return OSError(
        f"{path} cannot be read as it was at the start ({cause}). It must not change during a run, "
        "and every Dask worker must see it at this very path."
    )


class Stamp(NamedTuple):
    path: Path
    size: int
    changed: int
    """The time of its last change, in nanoseconds."""

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)

    def check(self) -> None:
        try:
            is_same = Stamp.of(self.path) == self
        except OSError as error:
            raise changed_file(self.path, error.strerror) from error
        if not is_same:
            raise changed_file(self.path, "it has been saved again")
