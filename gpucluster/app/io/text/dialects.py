"""The text formats of the field, each as a variation on a plain table."""

import re

from gpucluster.app.io.table import ReadOptions
from gpucluster.app.io.text.encodings import ReadError
from gpucluster.app.io.text.layout import (
    Layout,
    declared_delimiter,
    guess_decimal,
    guess_delimiter,
    plain_layout,
    split,
    table_start,
    trimmed,
)

_HEAD_LINES = 60
_FEATURE_COUNTS = ["geneid", "chr", "start", "end", "strand", "length"]
_TREEVIEW_COLUMNS = {"GID", "NAME", "GWEIGHT", "GORDER", "FGCOLOR", "BGCOLOR"}
_TREEVIEW_ROWS = {"AID", "EWEIGHT", "EORDER", "FGCOLOR", "BGCOLOR"}
_GEO_BEGIN, _GEO_END = b"!series_matrix_table_begin", b"!series_matrix_table_end"


def head_lines(text: bytes, count: int) -> list[str]:
    lines: list[str] = []
    start = 0
    while len(lines) < count and start < len(text):
        end = text.find(b"\n", start)
        end = len(text) if end < 0 else end
        lines.append(text[start:end].decode())
        start = end + 1
    return lines


def is_series_matrix(text: bytes) -> bool:
    return re.search(rb'(?m)^"?!Series_', text[:4096]) is not None or _GEO_BEGIN in text[:4096]


def recognise(text: bytes, options: ReadOptions) -> tuple[bytes, Layout]:
    """Return the text up to the table's end, and the table's layout."""
    if is_series_matrix(text):
        return _geo(text, options)
    skipped = options.skip_rows or 0
    lines = head_lines(text, skipped + _HEAD_LINES)
    if all(line.startswith("#") or not line.strip() for line in lines[-_HEAD_LINES // 2 :]):
        lines = head_lines(text, skipped + 50 * _HEAD_LINES)
    first = next((at for at in range(skipped, len(lines)) if lines[at].strip(' \t,;"')), None)
    if first is None:
        raise ReadError("The file is empty.")
    declared = declared_delimiter(lines[first])
    delimiter = options.delimiter or declared or guess_delimiter(lines[first:])
    if declared:
        first += 1
    rows = [split(line, delimiter) if at >= first else [] for at, line in enumerate(lines)]
    for at, row in enumerate(rows[: first + 5]):
        if row and re.fullmatch(r"#1[.,][23]", row[0]):
            return text, _gct(text, at, delimiter, options)
    if res := _res(rows, delimiter, options):
        return text, res
    start = table_start(rows) if options.skip_rows is None else first
    if start >= len(rows) or not any(rows[start]):
        raise ReadError("The file holds no table.")
    names = [name.upper() for name in rows[start]]
    if (
        "GWEIGHT" in names
        or names[0] == "GID"
        or any(row[:1] == ["EWEIGHT"] for row in rows[start : start + 4])
    ):
        return text, _treeview(rows, start, delimiter, options)
    layout = plain_layout(rows, start, delimiter, options)
    if [name.lower() for name in names[:6]] == _FEATURE_COUNTS:
        return text, layout._replace(
            id_column=0, annotations=frozenset(range(1, 6)), samples="columns", declared=True
        )
    return text, layout


def _res(rows: list[list[str]], delimiter: str, options: ReadOptions) -> Layout | None:
    """GenePattern's RES: names, descriptions, the row count, then a value and a call for each sample."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled or [name.lower() for name in rows[filled[0]][:2]] != ["description", "accession"]:
        return None
    counted = next(
        (at for at in filled[1:3] if len(trimmed(rows[at])) == 1 and rows[at][0].isdecimal()), None
    )
    if counted is None:
        return None
    names, body = trimmed(rows[filled[0]]), rows[counted + 1 :]
    width = max(map(len, [names, *body]))
    decimal = options.decimal or guess_decimal([row[1:] for row in body], delimiter)
    annotations, expected = frozenset({0, *range(3, width, 2)}), (int(rows[counted][0]), len(names[2::2]))
    return Layout(delimiter, decimal, counted + 1, width, names, 1, annotations, "columns", expected)


def _geo(text: bytes, options: ReadOptions) -> tuple[bytes, Layout]:
    begin, end = text.find(_GEO_BEGIN), text.rfind(_GEO_END)
    if begin < 0 or end < begin:
        raise ReadError(
            "This GEO series matrix is truncated: its table does not begin and end. Fetch it again."
        )
    text, start = text[: text.rfind(b"\n", 0, end) + 1], text.count(b"\n", 0, begin) + 1
    lines = head_lines(text, start + _HEAD_LINES)[start:]
    delimiter = options.delimiter or guess_delimiter(lines)
    rows = [split(line, delimiter) for line in lines]
    filled = [at for at, row in enumerate(rows) if any(row)]
    if len(filled) < 2:
        n_samples = len(trimmed(rows[filled[0]])) - 1 if filled else 0
        raise ReadError(
            f"This GEO series matrix has no table of values: it lists {n_samples} samples but no rows, as is "
            "usual for sequencing. Download the counts from the series' supplementary files."
        )
    layout = plain_layout(rows, filled[0], delimiter, options._replace(header=True, ids=True))
    return text, layout._replace(start=start + layout.start, samples="columns", declared=True)


def _gct(text: bytes, version: int, delimiter: str, options: ReadOptions) -> Layout:
    def filled(count: int) -> list[tuple[int, list[str]]]:
        rows = enumerate(split(line, delimiter) for line in head_lines(text, version + count))
        return [(at, row) for at, row in rows if at > version and any(row)]

    sizes = trimmed(next(iter(filled(10)), (0, []))[1])
    if len(sizes) not in (2, 4) or not all(size.isdecimal() for size in sizes):
        raise ReadError(f"Line {version + 2} of a GCT file must give the numbers of rows and columns.")
    n_rows, n_columns, n_annotations, n_headers = [*map(int, sizes), 1, 0][:4]
    rows = filled(2 * n_headers + _HEAD_LINES)[1:]
    if len(rows) < n_headers + 2:
        raise ReadError("This GCT file has no rows of measurements.")
    body = [row[n_annotations:] for _, row in rows[n_headers + 1 :]]
    decimal, width = options.decimal or guess_decimal(body, delimiter), max(len(row) for _, row in rows)
    annotations = frozenset(range(1, n_annotations + 1))
    return Layout(
        delimiter,
        decimal,
        rows[n_headers + 1][0],
        width,
        rows[0][1],
        0,
        annotations,
        "columns",
        (n_rows, n_columns),
        tuple(row for _, row in rows[1 : n_headers + 1]),
    )


def _treeview(rows: list[list[str]], start: int, delimiter: str, options: ReadOptions) -> Layout:
    """PCL, CDT and Cluster 3.0 text: everything up to GWEIGHT, and down to EWEIGHT, is annotation."""
    names = [name.upper() for name in rows[start]]
    last = names.index("GWEIGHT") if "GWEIGHT" in names else 0
    annotations = {*range(last + 1), *(at for at, name in enumerate(names) if name in _TREEVIEW_COLUMNS)}
    end = max(
        [
            start,
            *(at for at, row in enumerate(rows) if at > start and row and row[0].upper() in _TREEVIEW_ROWS),
        ]
    )
    id_column = 1 if names[0] == "GID" and len(names) > 1 else 0
    decimal = options.decimal or guess_decimal([row[last:] for row in rows[end + 1 :]], delimiter)
    width = max(map(len, rows[start:]))
    return Layout(
        delimiter,
        decimal,
        end + 1,
        width,
        rows[start],
        id_column,
        frozenset(annotations - {id_column}),
        "columns",
    )
