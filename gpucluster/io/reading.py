"""Read a file of measurements, whatever its format. Content decides, not the file's name."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from gpucluster.io import binary
from gpucluster.io.classes import is_cls, parse_cls
from gpucluster.io.delimited import read_delimited
from gpucluster.io.table import ReadOptions, Table, listing
from gpucluster.io.text import ReadError, as_utf8, require_size, unpacked

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of what is wrong with it."""
    try:
        yield
    except ReadError as error:
        raise ReadError(f"{path}: {error}") from error.__cause__


def _checked(options: ReadOptions) -> ReadOptions:
    delimiter = _DELIMITER_NAMES.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise ReadError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if options.decimal not in (None, ".", ","):
        raise ReadError(f"--decimal must be '.' or ',', not {options.decimal!r}.")
    return options._replace(delimiter=delimiter)


def _contents(path: Path, options: ReadOptions) -> Table | pd.DataFrame:
    if path.is_dir() or ".mtx" in path.suffixes:
        return binary.read_matrix_market(path, options.encoding)
    require_size(path.stat().st_size, "The file")
    with path.open("rb") as file:
        if file.read(4) == b"\x89HDF":
            return binary.read_h5ad(path)
    content = unpacked(path)
    notes: list[str] = []
    if content.startswith(b"\x93NUMPY"):
        return binary.read_npy(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ReadError("This is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        text = binary.workbook_text(content, options.sheet, notes)
        return read_delimited(text, options._replace(delimiter="\t"), notes)
    text = as_utf8(content, options.encoding, notes)
    return (
        parse_cls(text) if ".cls" in path.suffixes or is_cls(text) else read_delimited(text, options, notes)
    )


def read_table(path: Path, options: ReadOptions) -> Table:
    """Return the measurements in a file, with the reader's notes."""
    with naming(path):
        table = _contents(path, _checked(options))
        if not isinstance(table, Table):
            raise ReadError("A CLS file holds classes, not measurements. Give it with --labels.")
    for side, names in (("row", table.rows), ("column", table.columns)):
        if len(repeated := pd.Index(names)[pd.Index(names).duplicated()].unique()):
            table.notes.append(
                f"{len(repeated)} {side} id(s) occur more than once and are all kept: "
                f"{listing(list(repeated))}."
            )
    return table


def read(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    ids: bool | None = None,
    skip_rows: int | None = None,
    sheet: str | None = None,
    drop_columns: Sequence[str] = (),
) -> pd.DataFrame:
    """Return a file's measurements as a DataFrame of floats, laid out as in the file.

    Ids stay as typed, and annotation columns are left out. Sparse formats give sparse columns,
    and a CLS file gives one column of class names. What the reader decided is listed in
    `frame.attrs["notes"]`. The keywords settle an ambiguous file, as the command's flags of the
    same names do; docs/files.md has the rules.
    """
    path = Path(path).expanduser()
    dropped = (drop_columns,) if isinstance(drop_columns, str) else tuple(drop_columns)
    with naming(path):
        table = _contents(
            path, _checked(ReadOptions(delimiter, decimal, encoding, header, ids, skip_rows, sheet, dropped))
        )
    if not isinstance(table, Table):
        return table
    for note in table.notes:
        if "--encoding" in note:  # the one guess that can change an id
            warnings.warn(note, stacklevel=2)
    frame = table.frame()
    frame.attrs["notes"] = table.notes
    return frame
