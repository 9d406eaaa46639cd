"""Parse a text table with pandas, and account for every column."""

import io
import re
import warnings
from collections.abc import Iterator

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


def _line_number(text: bytes, layout: Layout, row: int) -> int:
    return next((number for at, (number, _) in enumerate(_records(text, layout)) if at == row), 0)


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
                na_values={at: _MISSING for at in columns if at not in as_text},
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


_MISSING = set(MISSING_AS_TYPED)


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


def read_delimited(text: bytes, options: ReadOptions, notes: list[str]) -> Table:
    """Read UTF-8 text in any of the formats that `recognise` knows."""
    text, layout = recognise(text, options)
    frame = _parsed(text, layout)
    given = layout.names or []
    names = [*given, *[""] * (frame.shape[1] - len(given))]
    if unknown := set(options.drop_columns) - set(names):
        raise ReadError(f"--drop-column names {listing(sorted(unknown))}, which the header does not have.")
    aside = {*layout.annotations, *(at for at, name in enumerate(names) if name in options.drop_columns)}
    ids = None if layout.id_column is None else frame[layout.id_column].fillna("").to_numpy(object)
    comments = np.zeros(len(frame), bool)
    measured = [at for at in range(frame.shape[1]) if at not in aside and at != layout.id_column]
    values, kept, strays = np.empty((len(measured), len(frame))), [], []
    for at in measured:
        column, words = frame[at], None
        if column.dtype.kind not in "fiu":
            column, words = _converted(column, layout.decimal)
        values[len(kept)] = column
        n_numbers = len(frame) - np.isnan(values[len(kept)]).sum()
        if words is not None and words.sum() > n_numbers * 4:
            aside.add(at)
        elif n_numbers or (names[at] and not re.fullmatch(r"Unnamed: \d+", names[at])):
            kept.append(at)
            strays += [(int(words.argmax()), at)] if words is not None and words.any() else []
    values = values[: len(kept)].T
    if strays:
        row, at = min(strays)
        place = f"line {_line_number(text, layout, row)}" + (
            f" (row {ids[row]!r})" if ids is not None else ""
        )
        raise ReadError(
            f"The cell at {place}, column {at + 1}{f' ({names[at]!r})' if names[at] else ''}, holds "
            f"{str(frame[at].iloc[row])!r}, which is not a number. Mend it or leave it empty; if the column is "
            "no measurement, give --drop-column; if the decimal mark was misjudged, --decimal."
        )
    if not kept:
        raise ReadError(
            "The table has no columns of numbers. If the delimiter was misjudged, give --delimiter."
        )
    if kept[-1] >= layout.width or (given and kept[-1] >= len(given)):
        row = int(np.argmax(~np.isnan(values[:, -1])))
        raise ReadError(_ragged(_line_number(text, layout, row), kept[-1] + 1, len(given) or layout.width))
    ending = np.flatnonzero(np.isnan(values[:, -1]))
    empty = ending[np.isnan(values[ending]).all(axis=1)]
    comments[empty] = True if ids is None else [not name or name.startswith("#") for name in ids[empty]]
    _check_lengths(text, layout, ending[~comments[ending]], kept[-1] + 1)
    if comments.any():
        values, ids = values[~comments], None if ids is None else ids[~comments]
    if layout.expected and values.shape != layout.expected and not options.drop_columns:
        raise ReadError(
            f"The GCT header promises {layout.expected[0]} rows and {layout.expected[1]} columns, but the file "
            f"holds {values.shape[0]} and {values.shape[1]}. It is truncated, or its second line needs mending."
        )
    if aside := {at for at in aside if names[at] or at not in layout.annotations}:
        notes.append(
            f"Set aside as annotation: {listing([names[at] or f'column {at + 1}' for at in sorted(aside)], 6)}."
        )
    if not given:
        notes.append("The first row holds measurements, not names (--header says otherwise).")
    if ids is None:
        notes.append("The first column holds measurements, not ids (--ids says otherwise).")
    rows = numbered(len(values)) if ids is None else ids.tolist()
    columns = [names[at] or str(number) for number, at in enumerate(kept, 1)]
    corner = names[layout.id_column] if layout.id_column is not None else None
    return Table(values, rows, columns, notes, layout.samples, corner or None)


def _converted(column: pd.Series, decimal: str) -> tuple[Array, Array]:
    """Convert a column that pandas left as text, or as text in some chunks and floats in others."""
    parsed = column.map(lambda cell: type(cell) in (float, int)).to_numpy(bool)
    values, words = numbers(column.astype(object).mask(parsed), decimal)
    values[parsed] = column[parsed].to_numpy(float)
    return values, words
