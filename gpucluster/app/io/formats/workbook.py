"""Excel workbooks."""

import csv
import io
import re
import zipfile
from typing import Any

from gpucluster.app.io.text.encodings import ReadError, optional, require_size
from gpucluster.sentences import listing

_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
"""A cell with a formula and no stored value."""


def _sheet_markup(content: bytes, page: Any) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return archive.read(page._worksheet_path)


def _refuse_formulas(content: bytes, title: str, rows: list[list[str]]) -> None:
    page = optional("openpyxl").load_workbook(io.BytesIO(content), read_only=True)[title]
    page.reset_dimensions()
    cells = [
        cell.coordinate
        for row, shown in zip(page.iter_rows(), rows, strict=True)
        for cell, text in zip(row, shown, strict=True)
        if cell.data_type == "f" and not text
    ]
    raise ReadError(
        f"{len(cells)} cell(s) hold a formula whose value was never computed ({listing(cells)}). Open the "
        "workbook in a spreadsheet program and save it again."
    )


def _cell_text(cell: Any) -> str:
    if cell.value is None:
        return ""
    pattern = cell.number_format or ""
    if isinstance(cell.value, int) and len(pattern) > 1 and not pattern.strip("0"):
        return str(cell.value).zfill(len(pattern))  # an id such as 007, as the sheet shows it
    return " ".join(str(cell.value).splitlines())


def workbook_text(content: bytes, sheet: str | None, notes: list[str]) -> bytes:
    """Return one sheet as tab-separated text, so that it meets the same rules as any table."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_size(sum(entry.file_size for entry in archive.infolist()), "The unpacked workbook")
        book = optional("openpyxl").load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except AttributeError as error:  # openpyxl's answer to a chart sheet without a drawing
        raise ReadError(
            "A chart sheet of this workbook cannot be opened. Delete it, or save the data as CSV."
        ) from error
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ReadError(f"This is a damaged workbook or zip archive ({error}).") from error
    if sheet is not None and sheet not in book.sheetnames:
        raise ReadError(
            f"The workbook has no sheet {sheet!r}. Give --sheet one of: {listing(book.sheetnames, 10)}."
        )
    if sheet is not None and sheet not in [page.title for page in book.worksheets]:
        raise ReadError(
            f"The sheet {sheet!r} is a chart, not a table. Give --sheet the one that holds the data."
        )
    tables = {}
    for page in book.worksheets if sheet is None else [book[sheet]]:
        page.reset_dimensions()  # some programs record a wrong size
        rows = [[_cell_text(cell) for cell in row] for row in page.iter_rows()]
        if sheet is not None or sum(sum(map(bool, row)) > 1 for row in rows) > 1:
            tables[page.title] = rows
    if not tables:
        raise ReadError("No sheet of the workbook holds a table of at least two rows and two columns.")
    if len(tables) > 1:
        raise ReadError(
            f"The workbook has tables on {len(tables)} sheets. Give --sheet one of: "
            f"{listing(book.sheetnames, 10)}."
        )
    ((title, rows),) = tables.items()
    if _UNCOMPUTED.search(_sheet_markup(content, book[title])):
        _refuse_formulas(content, title, rows)
    if len(book.sheetnames) > 1:
        notes.append(f"Read the sheet {title!r}.")
    text, width = io.StringIO(), max(map(len, rows), default=0)
    used = [at for at in range(width) if any(at < len(row) and row[at] for row in rows)]
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [row[at] if at < len(row) else "" for at in used] for row in rows
    )
    return text.getvalue().encode()
