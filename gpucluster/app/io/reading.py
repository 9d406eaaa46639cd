"""Read a file of measurements, whatever its format. Content decides, not the file's name."""

import io
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpucluster.app.io.formats import archives, fcs, fcs_segments, geo, hdf5, matrix_market, r_data, samples
from gpucluster.app.io.formats.arrays import read_npy, read_parquet
from gpucluster.app.io.formats.classes import is_cls, parse_cls
from gpucluster.app.io.formats.unread import refuse_known
from gpucluster.app.io.formats.workbook import workbook_text
from gpucluster.app.io.memory import NoMatrixError, with_wanted_columns
from gpucluster.app.io.table import TEXT_FLAGS, ReadOptions, Table, refuse_flags
from gpucluster.app.io.text.delimited import read_delimited
from gpucluster.app.io.text.dialects import head_lines, is_series_matrix
from gpucluster.app.io.text.encodings import Guess, ReadError, as_utf8, first_bytes, unpacked
from gpucluster.app.io.text.layout import guess_delimiter
from gpucluster.sentences import listing
from gpucluster_backends.findings import warn_caller

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of what is wrong with it."""
    try:
        with np.errstate(all="ignore"):  # R's NA is a signalling NaN
            yield
    except ReadError as error:
        raise (NoMatrixError if isinstance(error, NoMatrixError) else ReadError)(
            f"{path}: {error}"
        ) from error.__cause__


def _checked(options: ReadOptions) -> ReadOptions:
    delimiter = _DELIMITER_NAMES.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ReadError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if options.decimal not in (None, ".", ","):
        raise ReadError(f"--decimal must be '.' or ',', not {options.decimal!r}.")
    return options._replace(delimiter=delimiter)


def files_of(path: Path) -> list[Path]:
    """List the files that reading `path` takes its table from."""
    if path.is_dir() and hdf5.is_zarr(path):
        return sorted(file for file in path.rglob("*") if file.is_file())
    if path.is_dir() and not matrix_market.matrices_in(path):
        return fcs.fcs_files(path) or list(samples.sample_files(path))
    return matrix_market.matrix_market_files(path) if path.is_dir() or ".mtx" in path.suffixes else [path]


def _folder(path: Path, options: ReadOptions) -> Table:
    if matrix_market.matrices_in(path):
        return matrix_market.read_matrix_market(path, options.encoding)
    if events := fcs.fcs_files(path):
        return fcs.read_fcs(events, options.sheet, path)
    for file in sorted(path.rglob("*")):
        if file.is_file() and re.search(r"\.(?:cel|rcc|idat|mztab)(?:\.gz)?$", file.name, re.IGNORECASE):
            refuse_known(file)
    if found := samples.sample_files(path, options.encoding):
        return samples.read_samples(path, found, options)
    names = listing(sorted(str(file.relative_to(path)) for file in path.rglob("*") if file.is_file()), 6)
    raise ReadError(
        "It holds neither a 10x matrix nor one file for each sample, "
        f"but: {names or 'nothing'}. Give the one "
        "file that holds the data."
    )


def _text(path: Path, options: ReadOptions) -> Table | pd.DataFrame:
    notes: list[str] = []
    text = as_utf8(unpacked(path), options.encoding, notes)
    if ".cls" in path.suffixes or is_cls(text):
        return parse_cls(text)
    if geo.is_soft(text):
        return with_wanted_columns(geo.read_soft(text, options, notes), options)
    if not options.columns and (layout := samples.is_one_sample(text, head_lines(text, 20))):
        return samples.read_samples(path.parent, {path: layout}, options)
    table = read_delimited(text, options, notes)
    if is_series_matrix(text):
        head = text[: text.find(b"!series_matrix_table_begin")]
        delimiter = options.delimiter or guess_delimiter(head_lines(text[len(head) :], 20)[1:])
        return replace(table, about_columns=geo.series_annotations(head, delimiter, table.columns))
    return table


def _contents(path: Path, options: ReadOptions, *, in_archive: bool = False) -> Table | pd.DataFrame:
    if path.is_dir() and hdf5.is_zarr(path):
        return with_wanted_columns(hdf5.read_zarr(path, options), options)
    if path.is_dir():
        refuse_flags(options, "a folder", *["sheet"] * bool(fcs.fcs_files(path)))
        return with_wanted_columns(_folder(path, options), options)
    refuse_known(path)
    start = first_bytes(path, 4096)
    with path.open("rb") as file:
        source = path if file.read(len(start)) == start else None  # else it is compressed
    zipped = start.startswith(b"PK\x03\x04")
    if archives.is_tar(start) or (zipped and not archives.is_workbook(path)):
        if in_archive:
            raise ReadError("This archive holds another archive. Unpack it first.")
        with archives.unpacked_archive(path) as inner:
            return _contents(inner, options._replace(held_up_to=math.inf), in_archive=True)
    if hdf5.is_hdf5(start):
        return with_wanted_columns(hdf5.read_hdf5(source or io.BytesIO(unpacked(path)), options), options)
    if fcs_segments.SIGNATURE.match(start):
        refuse_flags(options, "an FCS file", "sheet")
        return with_wanted_columns(fcs.read_fcs([path], options.sheet), options)
    if r_data.SIGNATURE.match(start):
        return r_data.read_r_data(unpacked(path), options)
    if start.startswith(b"\x93NUMPY"):
        refuse_flags(options, "an npy file")
        return with_wanted_columns(
            read_npy(source or io.BytesIO(unpacked(path)), options.held_up_to), options
        )
    if start.startswith(b"PAR1\x15"):
        refuse_flags(options, "a Parquet file", "ids")
        return read_parquet(source or io.BytesIO(unpacked(path)), options)
    if ".mtx" in path.suffixes or start.startswith(matrix_market.SIGNATURE):
        refuse_flags(options, "a Matrix Market file")
        return with_wanted_columns(matrix_market.read_matrix_market(path, options.encoding), options)
    if zipped:
        refuse_flags(options, "a workbook", "sheet", "decimal", "header", "ids", "skip_rows")
        notes: list[str] = []
        text = workbook_text(unpacked(path), options.sheet, notes)
        return read_delimited(text, options._replace(delimiter="\t"), notes)
    refuse_flags(options, "a text file", *TEXT_FLAGS)
    return _text(path, options)


def warn_of_guesses(notes: list[str], warn: Callable[[str], None] = warn_caller) -> None:
    for note in notes:
        if isinstance(note, Guess):
            warn(str(note))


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
    columns: str | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Return a file's measurements as a DataFrame of floats, laid out as in the file.

    Ids stay as typed, and annotation columns are left out. Sparse formats give sparse columns,
    and a CLS file gives one column of class names. What the reader decided is listed in
    `frame.attrs["notes"]`, and a guess that changes the table is also a warning. The keywords settle
    an ambiguous file, and None leaves each to the reader.

    Parameters
    ----------
    path : path
        A file or a folder, in any format that the command reads.
    delimiter : str or None
        A character, "tab" or "space".
    decimal : {".", ","} or None
        The decimal mark.
    encoding : str or None
        Such as "cp1250".
    header, ids : bool or None
        Whether the first row holds names, and the first column ids.
    skip_rows : int or None
        The lines above the table.
    sheet : str or None
        The sheet of a workbook, or the object of an RData file.
    drop_columns : sequence of str
        Columns that are no measurements.
    columns : str or None
        The columns of measurements: a pattern with `*`, or a regular expression.
    layer : str or None
        The layer of an h5ad or loom file, "raw" for `adata.raw`, or an assay from R.

    Returns
    -------
    DataFrame of shape (rows, columns)

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "table.csv")
    ...     _ = file.write_text("gene;liver;lung\\nALB;9,5;0,5\\nSFTPC;0,1;8,25\\n")
    ...     read(file).loc["SFTPC"].tolist()
    [0.1, 8.25]
    """
    path = Path(path).expanduser()
    dropped = (drop_columns,) if isinstance(drop_columns, str) else tuple(drop_columns)
    options = ReadOptions(
        delimiter, decimal, encoding, header, ids, skip_rows, sheet, columns, layer, None, dropped
    )
    with naming(path):
        table = _contents(path, _checked(options))
    if not isinstance(table, Table):
        return table
    warn_of_guesses(table.notes)
    frame = table.frame()
    frame.attrs["notes"] = list(map(str, table.notes))
    return frame
