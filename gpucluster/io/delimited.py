"""Parse a text table with pandas, and account for every column."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from gpucluster.io.cells import MISSING_AS_TYPED, numbers
from gpucluster.io.formats import recognise
from gpucluster.io.layout import WHITESPACE, Layout, split
from gpucluster.io.table import ReadOptions, Table, listing, numbered
from gpucluster.io.text import ReadError
from gpucluster_backends.protocol import Array

_SPARE_COLUMNS = 1


def _offset(text: bytes, line: int) -> int:
    offset = 0
    for _ in range(line):
        offset = text.find(b"\n", offset) + 1 or len(text)
    return offset


def _records(text: bytes, layout: Layout) -> Iterator[tuple[int, bytes]]:
    """Yield the lines that pandas makes rows of, with their numbers. Only errors need this."""
    blank = b" " if layout.delimiter == "\t" else b" \t"
    lines = enumerate(text.split(b"\n")[layout.start :], layout.start + 1)
    return ((number, line) for number, line in lines if line.strip(blank))


def _parsed(text: bytes, layout: Layout) -> pd.DataFrame:
    stream = io.BytesIO(text)
    stream.seek(_offset(text, layout.start))
    # Spare columns take a stray delimiter at the end of some rows.
    columns = range(layout.width + _SPARE_COLUMNS)
    as_text = [at for at in (layout.id_column, *layout.annotations) if at is not None]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                stream,
                sep=r"\s+" if layout.delimiter == WHITESPACE else layout.delimiter,
                decimal=layout.decimal,
                header=None,
                names=columns,
                index_col=False,
                converters=dict.fromkeys(as_text, str.strip),
                keep_default_na=False,
                na_values=MISSING_AS_TYPED,
                skipinitialspace=True,
            )
    except pd.errors.EmptyDataError as error:
        raise ReadError("The file has a header but no rows of measurements.") from error
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        for number, line in _records(text, layout):
            if (count := len(split(line.decode(), layout.delimiter))) > layout.width:
                raise ReadError(_ragged(number, count, layout.width)) from error
            if line.count(b'"') % 2:
                raise ReadError(f"Line {number} opens a quotation mark and does not close it.") from error
        raise ReadError(f"The table cannot be parsed: {error}") from error


def _ragged(line: int, count: int, width: int) -> str:
    return (
        f"Line {line} has {count} cells where the table has {width}. Mend that line; if the delimiter "
        "or the first line was misjudged, give --delimiter or --skip-rows."
    )


def _check_lengths(text: bytes, layout: Layout, doubtful: Array, width: int) -> None:
    """pandas pads a short row in silence, so count the cells of rows that end in a missing value."""
    wanted = set(doubtful.tolist())
    for row, (number, line) in enumerate(_records(text, layout) if wanted else ()):
        if row in wanted and line.count(layout.delimiter.encode()) < width - 1:
            count = len(split(line.decode(), layout.delimiter))
            # TreeView's own files leave missing values off the end of a row.
            if count < width and not (layout.samples and layout.expected is None and layout.annotations):
                raise ReadError(_ragged(number, count, width))


class _Measurements(NamedTuple):
    values: Array
    columns: list[int]
    worded: list[int]
    """Columns that turned out to hold words."""
    strays: list[tuple[int, int]]
    """The first word of each numeric column that has one, as (row, column)."""


def _measurements(frame: pd.DataFrame, wanted: Array, names: list[str], decimal: str) -> _Measurements:
    """Convert the `wanted` columns, leaving out those of words and those that are empty and unnamed."""
    worded, strays = [], []
    for at in np.flatnonzero(wanted & [dtype.kind not in "fiu" for dtype in frame.dtypes]).tolist():
        column, words = _converted(frame[at], decimal)
        if words.sum() > 4 * (~np.isnan(column)).sum():
            worded.append(at)
        else:
            frame[at] = column
            strays += [(int(words.argmax()), at)] if words.any() else []
    unnamed = [at for at in np.flatnonzero(wanted) if re.fullmatch(r"(Unnamed: \d+)?", names[at])]
    empty = [at for at in unnamed if frame[at].isna().all()]
    columns = np.setdiff1d(np.flatnonzero(wanted), worded + empty).tolist()
    return _Measurements(frame.take(columns, axis=1).to_numpy(float), columns, worded, strays)


def _refuse_stray(text: bytes, layout: Layout, stray: tuple[int, int], ids: Array, name: str) -> NoReturn:
    row, at = stray
    number, line = next(islice(_records(text, layout), row, None), (0, b""))
    cell = "".join(split(line.decode(), layout.delimiter)[at : at + 1])
    raise ReadError(
        f"The cell at line {number}{'' if ids is None else f' (row {ids[row]!r})'}, column {at + 1}"
        f"{f' ({name!r})' if name else ''}, holds {cell!r}, which is not a number. Mend it or leave it "
        "empty; "
        "if the column is no measurement, give --drop-column; if the decimal mark was misjudged, --decimal."
    )


def _real_rows(text: bytes, layout: Layout, found: _Measurements, ids: Array) -> Array:
    """Mark the rows that are not blank or comments, and refuse any that is too long or too short."""
    values, last, width = found.values, found.columns[-1], len(layout.names or ()) or layout.width
    if last >= width:
        row = int(np.argmax(~np.isnan(values[:, -1])))
        raise ReadError(_ragged(next(islice(_records(text, layout), row, None), (0,))[0], last + 1, width))
    real, ending = np.ones(len(values), bool), np.flatnonzero(np.isnan(values[:, -1]))
    empty = ending[np.isnan(values[ending]).all(axis=1)]
    real[empty] = False if ids is None else [name[:1] not in ("", "#") for name in ids[empty]]
    _check_lengths(text, layout, ending[real[ending]], last + 1)
    return real


def _summary_row(values: Array, ids: Array, real: Array) -> int | None:
    """Find a spreadsheet's closing row of totals or means."""
    rows = np.flatnonzero(real)
    if len(rows) < 3 or not re.fullmatch(
        r"(grand )?totals?|sum|mean|average", ids[rows[-1]].rstrip(":"), re.IGNORECASE
    ):
        return None
    sums, counts = np.nansum(values[rows[:-1]], axis=0), (~np.isnan(values[rows[:-1]])).sum(axis=0)
    fits = any(
        np.allclose(values[rows[-1]], given, 1e-2, 1e-2) for given in (sums, sums / np.maximum(counts, 1))
    )
    return int(rows[-1]) if fits else None


def read_delimited(text: bytes, options: ReadOptions, notes: list[str]) -> Table:
    """Read UTF-8 text in any of the formats that `recognise` knows."""
    text, layout = recognise(text, options)
    frame = _parsed(text, layout)
    names = [*(layout.names or ()), *[""] * frame.shape[1]][: frame.shape[1]]
    if unknown := set(options.drop_columns) - set(names):
        raise ReadError(f"--drop-column names {listing(sorted(unknown))}, which the header does not have.")
    aside = {*layout.annotations, *(at for at, name in enumerate(names) if name in options.drop_columns)}
    ids = None if layout.id_column is None else frame[layout.id_column].fillna("").to_numpy(object)
    wanted = np.array([at not in aside and at != layout.id_column for at in range(len(names))])
    found = _measurements(frame, wanted, names, layout.decimal)
    if found.strays:
        _refuse_stray(text, layout, min(found.strays), ids, names[min(found.strays)[1]])
    if not found.columns:
        raise ReadError(
            "The table has no columns of numbers. If the delimiter was misjudged, give --delimiter."
        )
    real = _real_rows(text, layout, found, ids)
    if ids is not None and (total := _summary_row(found.values, ids, real)) is not None:
        real[total] = False
        notes.append(f"Set aside the last row, {ids[total]!r}, which sums up the others.")
    values = found.values if real.all() else found.values[real]
    if layout.expected and values.shape != layout.expected and not options.drop_columns:
        raise ReadError(
            f"The GCT header promises {layout.expected[0]} rows and {layout.expected[1]} columns, but the "
            "file "
            f"holds {values.shape[0]} and {values.shape[1]}. It is truncated, or its second line needs "
            "mending."
        )
    if listed := [names[at] or f"column {at + 1}" for at in sorted([*aside, *found.worded])]:
        notes.append(f"Set aside as annotation: {listing(listed, 12)}.")
    if layout.names is None:
        notes.append("The first row holds measurements, not names; if it does not, give --header.")
    if ids is None:
        notes.append("The first column holds measurements, not ids; if it does not, give --ids.")
    rows = numbered(len(values)) if ids is None else ids[real].tolist()
    columns = [names[at] or str(number) for number, at in enumerate(found.columns, 1)]
    corner = None if layout.id_column is None else names[layout.id_column] or None
    return Table(values, rows, columns, notes, layout.samples, corner)


def _converted(column: pd.Series, decimal: str) -> tuple[Array, Array]:
    """Convert a column that pandas left as text, or as text in some chunks and floats in others."""
    parsed = column.map(lambda cell: type(cell) in (float, int)).to_numpy(bool)
    values, words = numbers(column.astype(object).mask(parsed), decimal)
    values[parsed] = column[parsed].to_numpy(float)
    return values, words
