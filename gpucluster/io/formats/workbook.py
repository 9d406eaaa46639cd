"""Excel workbooks."""

import csv
import io
import zipfile
from typing import Any

from gpucluster.io.table import listing
from gpucluster.io.text.encodings import ReadError, optional, require_size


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
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ReadError(f"This is a damaged workbook or zip archive ({error}).") from error
    if sheet is not None and sheet not in book.sheetnames:
        raise ReadError(
            f"The workbook has no sheet {sheet!r}. Give --sheet one of: {listing(book.sheetnames, 10)}."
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
    if len(book.sheetnames) > 1:
        notes.append(f"Read the sheet {title!r}.")
    text, width = io.StringIO(), max(map(len, rows), default=0)
    used = [at for at in range(width) if any(at < len(row) and row[at] for row in rows)]
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [row[at] if at < len(row) else "" for at in used] for row in rows
    )
    return text.getvalue().encode()
