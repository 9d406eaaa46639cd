"""Workbooks, AnnData files, 10x Matrix Market folders and NumPy files."""

import csv
import io
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from gpucluster.io.table import Table, listing, numbered
from gpucluster.io.text import ReadError, as_utf8, require_size, unpacked
from gpucluster_backends.protocol import Array


def optional(module: str) -> Any:
    """Import a library of the `formats` extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ReadError(f'This format needs {module}: pip install ".[formats]" in the checkout.') from error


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
        raise ReadError(
            f"This is a damaged workbook, or a zip archive that needs unpacking first ({error})."
        ) from error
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


def _floats(matrix: Array) -> Array:
    if matrix is None or matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ReadError("The file must hold a two-dimensional matrix of real numbers.")
    return sparse.csr_array(matrix, dtype=float) if sparse.issparse(matrix) else np.asarray(matrix, float)


def read_npy(content: bytes) -> Table:
    try:
        values = _floats(np.load(io.BytesIO(content), allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise ReadError(f"The npy file cannot be used: {error}") from error
    return Table(values, numbered(values.shape[0]), numbered(values.shape[1]))


def read_h5ad(path: Path) -> Table:
    anndata = optional("anndata")
    try:
        with optional("h5py").File(path, "r") as file:
            if not {"X", "obs", "var"} <= set(file):
                raise ReadError(
                    "This HDF5 file is not AnnData with a matrix X. For 10x output, give its matrix folder."
                )
            stored = file["X"]
            require_size(
                8 * (stored.size if hasattr(stored, "size") else stored["data"].size), "The unpacked matrix"
            )
        data = anndata.read_h5ad(path)
    except OSError as error:
        raise ReadError(f"The h5ad file is truncated or damaged ({error}).") from error
    return Table(
        _floats(data.X), list(map(str, data.obs_names)), list(map(str, data.var_names)), samples="rows"
    )


def matrix_market_files(path: Path) -> list[Path]:
    """Return the matrix of a 10x folder, then its features and barcodes if they are beside it."""
    if path.is_dir():
        matrices = sorted(path.glob("*.mtx*"))
        if len(matrices) != 1:
            raise ReadError(
                f"A 10x folder holds one matrix.mtx(.gz), but this one holds {len(matrices)}. Name the file."
            )
        path = matrices[0]
    prefix = path.name.partition("matrix.mtx")[0] if "matrix.mtx" in path.name else ""
    lists = [
        [path.with_name(f"{prefix}{stem}.tsv{end}") for stem in stems for end in ("", ".gz")]
        for stems in (("features", "genes"), ("barcodes",))
    ]
    return [path, *(found for names in lists if (found := next(filter(Path.exists, names), None)))]


def read_matrix_market(path: Path, encoding: str | None) -> Table:
    matrix, *lists = matrix_market_files(path)
    notes: list[str] = []
    content = as_utf8(unpacked(matrix), None, notes)
    try:
        n_rows, n_columns, n_entries = scipy_io.mminfo(io.BytesIO(content))[:3]
        require_size(16 * max(n_rows, n_columns, n_entries), "The matrix")
        values = _floats(scipy_io.mmread(io.BytesIO(content)))
    except ValueError as error:
        raise ReadError(f"{matrix.name} is not a whole Matrix Market file: {error}") from error
    if len(lists) != 2:
        if path.is_dir():
            raise ReadError(
                "A 10x folder needs features.tsv (or genes.tsv) and barcodes.tsv beside its matrix."
            )
        return Table(values, numbered(n_rows), numbered(n_columns))
    names = [
        [
            line.split("\t")[0].strip()
            for line in as_utf8(unpacked(file), encoding, notes).decode().split("\n")
            if line.strip()
        ]
        for file in lists
    ]
    for file, listed, count in zip(lists, names, values.shape, strict=True):
        if len(listed) != count:
            raise ReadError(f"{file.name} lists {len(listed)} names, but the matrix needs {count}.")
    return Table(values, names[0], names[1], notes, "columns")
