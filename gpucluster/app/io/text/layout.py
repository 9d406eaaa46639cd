"""Work out from its first lines how a text table is laid out."""

import csv
import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple, NoReturn

from gpucluster.app.io.table import ReadOptions
from gpucluster.app.io.text.cells import is_missing, is_number, is_word
from gpucluster.app.io.text.columns import is_never_a_sample
from gpucluster.app.io.text.encodings import ReadError

WHITESPACE = " "
_COLUMNS_SEEN = 100
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
_QUOTED = re.compile(r"""(?<![^\t;,| \n])"(?:[^"]++|"")*+"(?![^\t;,| \n])""")
"""A whole cell in quotes. Any other quotation mark is text, as in 5" or a "big" one."""
_RECORD = re.compile(rf"""((?:[^"\n]++|{_QUOTED.pattern}|")*+)(?:\n|\Z)""")
_ID_NAME = re.compile(
    r"|.*(?:\b|_)(?:ids?|names?|symbols?|index|no|number)|id_ref|entrez.*|"
    r"(?:gene|probe|probeset|sample|patient|feature|item|row|cell|protein|peptide|transcript|metabolite|compound|"
    r"analyte|lipid|mirna|otu|taxon|locus|target|accession|barcode)s?(?:id)?|[uc]?id|y?orf|unnamed: 0",
    re.IGNORECASE,
)

_AXIS_NAME = re.compile(
    r"(?:time|hour|minute|day|week|dose|conc|concentration|temperature|wavelength|age)s?\b.*|.*\\.*",
    re.IGNORECASE,
)
"""A corner cell that says what the numbers beside it are."""
_DESIGN_NAME = re.compile(
    r"group|class|label|batch|condition|treatment|replicate|time(?:point)?|dose|sex", re.IGNORECASE
)


class Layout(NamedTuple):
    delimiter: str
    decimal: str
    start: int
    """The first line of measurements, counted from 0."""
    width: int
    names: list[str] | None
    id_column: int | None
    annotations: frozenset[int] = frozenset()
    """Columns that the format says are no measurements."""
    samples: str | None = None
    expected: tuple[int, int] | None = None
    subheaders: tuple[list[str], ...] = ()
    """Rows between the names and the measurements, which describe the columns."""
    declared: bool = True
    """Whether the format says which columns are the measurements, so that nothing needs guessing."""


def is_id_name(name: str) -> bool:
    return _ID_NAME.fullmatch(name) is not None


def split(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, trimmed."""
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    try:
        return [
            cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:  # a cell longer than the csv module allows
        return [cell.strip().strip('"') for cell in line.split(delimiter)]


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that spreadsheets leave at the end of a row."""
    return cells[: next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 0)]


def records(text: str) -> list[str]:
    """Split text into lines, but not at a line break within a quoted cell."""
    return text.split("\n") if '"' not in text else [found[1] for found in _RECORD.finditer(text)]


def declared_delimiter(line: str) -> str | None:
    """Read Excel's way to name the delimiter, a first line such as sep=;"""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', line)
    return declared[1] if declared else None


def held_delimiters(lines: list[str]) -> list[str]:
    """List the delimiters that most lines hold outside their quoted cells, the likeliest first."""
    bare = [_QUOTED.sub('""', line).strip(" ") for line in lines]
    return [mark for mark in _DELIMITERS if sum(mark in line for line in bare) > len(bare) / 2]


def guess_delimiter(lines: list[str]) -> str:
    """Take the first delimiter that most lines hold and that sets a number apart."""
    sample = [line for line in lines if line.strip() and not line.startswith(("#", "!"))][-12:]
    held = held_delimiters(sample)
    numeric = [
        mark for mark in held if any(is_number(cell) for line in sample for cell in split(line, mark)[:50])
    ]
    return (numeric or held or ["\t"])[0]


def guess_decimal(rows: list[list[str]], delimiter: str) -> str:
    """Tell decimal commas from points by the cells that can be read only one way."""
    marked = [cell for row in rows for cell in row[1:_COLUMNS_SEEN] or row if "," in cell or "." in cell]
    readings = Counter((is_number(cell, "."), is_number(cell, ",")) for cell in marked)
    if readings[True, False] or readings[False, True]:
        return "," if readings[False, True] > readings[True, False] else "."
    # 1.234 is taken as written, except in the semicolon files of countries that write 1,234.
    doubtful = [cell for cell in marked if is_number(cell) and (("." if delimiter == ";" else ",") in cell)]
    if doubtful and delimiter != ",":
        raise ReadError(
            f"The value {doubtful[0]!r} may have a decimal mark or a thousands separator. Say which mark is "
            "decimal with --decimal , or --decimal ."
        )
    return "," if delimiter == ";" else "."


def _counts_up(cells: list[str]) -> bool:
    """Tell whether cells are whole numbers that rise, as row numbers and time points do."""
    return (
        len(cells) > 2
        and all(cell.isdecimal() for cell in cells)
        and all(int(a) < int(b) for a, b in pairwise(cells))
    )


def _doubt_header(first: list[str]) -> NoReturn:
    raise ReadError(
        f"The first row ({', '.join(first[:4])}, ...) may be column names or measurements. Say which with "
        "--header or --no-header."
    )


def _rises(cells: list[str]) -> bool:
    """Tell whether numbers rise or fall as times and doses do, each perhaps repeated for replicates."""
    try:
        values = list(dict.fromkeys(float(cell.replace(",", ".")) for cell in cells))
    except ValueError:
        return False
    return len(values) > 2 and values in (sorted(values), sorted(values, reverse=True))


def _digits(cells: list[str]) -> float:
    """Return the mean number of digits that the cells need."""
    return sum(len(re.sub(r"\D", "", cell).strip("0")) for cell in cells) / max(1, len(cells))


def _names_numeric_columns(corner: str, ids: list[str], above: list[str], columns: list[list[str]]) -> bool:
    """Tell whether a first row of numbers is times or doses: rising, rounder, or after an odd id."""
    if _AXIS_NAME.fullmatch(corner):
        return True
    odd_id = len(ids) > 1 and all(re.search(r"\d", name) for name in ids) and not re.search(r"\d", corner)
    rounder = _digits(above) < _digits([cell for column in columns for cell in column]) - 1
    if _rises(above) and (odd_id or (rounder and len(set(above)) > 3)):
        return True
    if odd_id and (rounder or len(ids) > 9):
        _doubt_header([corner, *above])
    return False


def _subheaders(body: list[list[str]]) -> int:
    """Count the rows under the header that have words, or a design's codes, above columns of numbers."""
    later = body[len(body) // 2 :]
    numeric = [
        at for at in range(1, min(_COLUMNS_SEEN, max(map(len, later), default=0)))
        if sum(at < len(row) and is_number(row[at]) for row in later) > len(later) / 2
    ]  # fmt: skip
    for count, row in enumerate(body):
        cells = [row[at] for at in numeric if at < len(row) and not is_missing(row[at])]
        worded = len(cells) > 1 and sum(map(is_word, cells)) > max(1, len(cells) / 2)
        if not (worded or (_DESIGN_NAME.fullmatch(row[0]) and len(set(cells)) < len(cells))):
            return count
    return 0


def _is_header(first: list[str], body: list[list[str]]) -> bool:
    first = first[:_COLUMNS_SEEN]
    columns = [
        [row[at] for row in body if at < len(row) and not is_missing(row[at])] for at in range(len(first))
    ]
    numeric = [at for at, cells in enumerate(columns) if sum(map(is_number, cells)) > len(cells) / 2]
    above = [first[at] for at in numeric]
    words = sum(map(is_word, above))
    if not numeric or words > 1 or (words and (words == len(above) or len(above) < 3)):
        return True
    if _ID_NAME.fullmatch(first[0]) and (first[0] or (columns[0] and len(columns[0]) == len(body))):
        return True
    if 0 not in numeric and _names_numeric_columns(
        first[0], columns[0], above, [columns[at] for at in numeric]
    ):
        return True
    whole_above = len(above) > 2 and all(cell.isdecimal() for cell in above)
    if (
        whole_above
        and len(set(above)) == len(above)
        and not any(all(map(str.isdecimal, columns[at])) for at in numeric)
    ):
        if _counts_up(above):
            return True
        _doubt_header(first)
    return [int(cell) for cell in above if cell.isdecimal()] == list(range(len(first))) and len(first) > 2


def _has_ids(name: str | None, cells: list[str]) -> bool:
    if sum(map(is_word, cells)) > len(cells) / 2 or any(re.fullmatch(r"0\d+", cell) for cell in cells):
        return True
    if not all(cell.isdecimal() or not is_number(cell) for cell in cells):
        return False
    return name is not None and _ID_NAME.fullmatch(name) is not None


def _doubt_ids(name: str | None, body: list[list[str]]) -> None:
    if name and is_never_a_sample(name):
        return
    cells = [row[0] for row in body]
    others = [cell for row in body for cell in row[1:20] if not is_missing(cell)]
    distinct = len(cells) > 4 and all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
    in_a_run = distinct and _counts_up(cells) and int(cells[-1]) - int(cells[0]) == len(cells) - 1
    if others and (
        in_a_run
        or (
            distinct
            and not any(map(str.isdecimal, others[:1]))
            and sum(map(str.isdecimal, others)) < len(others) / 4
        )
    ):
        raise ReadError(
            f"The first column{f' ({name})' if name else ''} holds distinct whole numbers "
            f"({', '.join(cells[:3])}, ...), "
            "which may be ids or measurements. Say which with --ids or --no-ids."
        )


def table_start(rows: list[list[str]]) -> int:
    """Pass over comments, blank rows and titles: lines with far fewer cells than the table has."""
    filled = [len(trimmed(row)) for row in rows]
    usual = max(Counter(count for count in filled[-20:] if count).most_common(1) or [(0, 0)])[0]
    for at, (row, count) in enumerate(zip(rows, filled, strict=True)):
        comment = (
            count and row[0].startswith("#") and (count != usual or row[0].startswith("# ") or row[0] == "#")
        )
        if (
            count
            and not comment
            and (
                count >= max(min(2, usual), usual - 1)
                or (count > 2 and count > usual / 2)
                or (usual == 2 and _is_short_header(rows, at))
            )
        ):
            return at
    raise ReadError("The file holds no table.")


def _is_short_header(rows: list[list[str]], at: int) -> bool:
    following = rows[at + 1 : at + 2]
    return bool(following and len(following[0]) > 1 and is_number(following[0][1]))


def plain_layout(rows: list[list[str]], start: int, delimiter: str, options: ReadOptions) -> Layout:
    """Find the header and the ids of a table that begins at line `start`."""
    first, body = rows[start], [row for row in rows[start + 1 :] if any(row)]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(first)
    # R's write.table leaves out the name of the id column.
    short = width == len(first) + 1 and any(row[-1] for row in body) and options.header is not False
    if short:
        first = ["", *first]
    header = options.header
    if header is None:
        header = short or _is_header(first, body)
    filled = [at for at in range(start + 1, len(rows)) if any(rows[at])]
    n_subheaders = _subheaders(body) if header else 0
    subheaders, body = body[:n_subheaders], body[n_subheaders:] if header else [first, *body]
    if not body:
        raise ReadError("The file has a header but no rows of measurements.")
    name, ids = first[0] if header else None, options.ids
    if ids is None and not (ids := short or _has_ids(name, [row[0] for row in body])):
        _doubt_ids(name, body)
    if header:
        start = filled[n_subheaders - 1] + 1 if n_subheaders else start + 1
    decimal = options.decimal or guess_decimal(body, delimiter)
    names = first if header else None
    return Layout(
        delimiter,
        decimal,
        start,
        max(width, len(first)),
        names,
        0 if ids else None,
        subheaders=tuple(subheaders),
        declared=False,
    )
