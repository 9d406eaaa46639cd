"""Parse a text table's lines with pandas, and find the line that an error is about."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from gpucluster.app.io.text.cells import MISSING_AS_TYPED
from gpucluster.app.io.text.encodings import ReadError
from gpucluster.app.io.text.layout import WHITESPACE, Layout, split
from gpucluster_backends.arrays import Host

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


def parsed(text: bytes, layout: Layout, as_text: list[int]) -> pd.DataFrame:
    stream = io.BytesIO(text)
    stream.seek(_offset(text, layout.start))
    # Spare columns take a stray delimiter at the end of some rows.
    columns = range(layout.width + _SPARE_COLUMNS)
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
                raise ReadError(ragged(number, count, layout.width)) from error
            if line.count(b'"') % 2:
                raise ReadError(f"Line {number} opens a quotation mark and does not close it.") from error
        raise ReadError(f"The table cannot be parsed: {error}") from error


def ragged(line: int, count: int, width: int) -> str:
    return (
        f"Line {line} has {count} cells where the table has {width}. Mend that line; if the delimiter "
        "or the first line was misjudged, give --delimiter or --skip-rows."
    )


def check_lengths(text: bytes, layout: Layout, doubtful: Host, width: int) -> None:
    """pandas pads a short row in silence, so count the cells of rows that end in a missing value."""
    wanted = set(doubtful.tolist())
    for row, (number, line) in enumerate(_records(text, layout) if wanted else ()):
        if row in wanted and line.count(layout.delimiter.encode()) < width - 1:
            count = len(split(line.decode(), layout.delimiter))
            # TreeView's own files leave missing values off the end of a row.
            if count < width and not (layout.samples and layout.expected is None and layout.annotations):
                raise ReadError(ragged(number, count, width))


def line_of(text: bytes, layout: Layout, row: int) -> tuple[int, str]:
    """Return the number and the text of the line that a row came from."""
    number, line = next(islice(_records(text, layout), row, None), (0, b""))
    return number, line.decode()


def doubt_thousands(text: bytes, layout: Layout) -> None:
    """Refuse numbers such as 1.500 among whole ones, unless another shows the point to be decimal."""
    edge = rb'[\s";,|]' if layout.delimiter != "\t" else rb'[\t\n "]'
    start = max(0, _offset(text, layout.start) - 1)

    def first(number: bytes) -> re.Match[bytes] | None:
        return re.compile(rb"(?<=%s)-?(%s)(?=%s|$)" % (edge, number, edge)).search(text, start)

    grouped = rb"[1-9]\d{0,2}\.\d{3}"
    if first(rb"(?!%s(?!\d|[eE]))\d*\.\d+(?:[eE][-+]?\d+)?" % grouped):
        return
    if doubtful := first(grouped):
        value = doubtful[1].decode()
        raise ReadError(
            f"The other values are whole numbers, so {value} may be {value.replace('.', '')}, "
            "with a point as the "
            "thousands mark. If it is, give --decimal , and if the point is decimal, give --decimal ."
        )
