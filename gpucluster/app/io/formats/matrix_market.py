"""Matrix Market files with their lists of genes and barcodes, as 10x writes them and as GEO renames them."""

import io
import re
from pathlib import Path

import pandas as pd
from scipy import io as scipy_io
from scipy import sparse

from gpucluster.app.io.table import LONGEST_UNSTORED, Table, floats, numbered
from gpucluster.app.io.text.encodings import Guess, ReadError, as_utf8, require_size, unpacked
from gpucluster.app.io.text.layout import split
from gpucluster.sentences import listing
from gpucluster_backends.arrays import HostMatrix
from gpucluster_backends.errors import InputError

SIGNATURE = b"%%MatrixMarket"

_ENDING = r"\.(?:tsv|txt|csv)(?:\.(?:gz|bz2|xz))?$"
_ID_COLUMNS = ("gene_id", "bc_wells")
"""The split-pool pipeline's lists are tables with a header, and have their ids under these names."""
_ROLES = (
    r"all_genes|features?|genes?(?:[_.]?(?:names?|ids?))?|peaks",
    r"cell_metadata|barcodes?|cells?(?:[_.]?(?:names?|ids?))?",
)


def matrices_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*.mtx*") if path.is_file() and not path.name.startswith("."))


def _companion(matrix: Path, role: str) -> Path | None:
    """Find the list whose name, apart from its role, has most in common with the matrix's."""
    found, stem = [], matrix.name.partition(".mtx")[0]
    for path in sorted(matrix.parent.iterdir()):
        parts = re.fullmatch(
            rf"(|.*?[_.-])(?:{role})([_.-].*|)", re.sub(_ENDING, "", path.name), re.IGNORECASE
        )
        if parts and re.search(_ENDING, path.name):
            before, after = parts[1].rstrip("_.-"), parts[2]
            if re.match(rf"{re.escape(before)}(?![0-9])", stem) and stem.endswith(after):
                found.append((len(before) + len(after), path))
    return max(found, key=lambda match: match[0])[1] if found else None


def matrix_market_files(path: Path) -> list[Path]:
    """Return the matrix, then its features and barcodes as far as they are beside it."""
    if path.is_dir():
        matrices = sorted(path.glob("*.mtx*")) or matrices_in(path)
        if len(matrices) != 1:
            names = listing([str(matrix.relative_to(path)) for matrix in matrices])
            raise ReadError(
                "A 10x folder holds one matrix.mtx(.gz), "
                f"but this one holds {len(matrices)} ({names}). Name the file."
            )
        path = matrices[0]
    return [path, *(found for role in _ROLES if (found := _companion(path, role)))]


def _lines(file: Path, encoding: str | None, notes: list[str]) -> list[list[str]]:
    lines = [line for line in as_utf8(unpacked(file), encoding, notes).decode().split("\n") if line.strip()]
    rows = [split(line, "," if ".csv" in file.suffixes else "\t") for line in lines]
    # R's write.table puts row numbers in front.
    if len(rows) > 1 and all(
        len(row) > 1 and row[0] == str(number) for number, row in enumerate(rows[1:], 1)
    ):
        return [row[1:] for row in rows[1:]]
    return rows


def _about_genes(lines: list[list[str]]) -> pd.DataFrame | None:
    """10x lists each feature's symbol and kind after its id."""
    names = ["name", "feature_type"][: min(map(len, lines)) - 1]
    return pd.DataFrame([line[1 : 1 + len(names)] for line in lines], columns=names) if names else None


def _checked(content: bytes) -> bytes:
    """Guard SciPy's parser, which crashes on a NUL or an unfinished last line, and cuts 5.5 or 5x to 5."""
    head = re.match(rb"(?:[ \t]*(?:%[^\n\0]*)?\n)*", content)
    assert head
    rest = content[head.end() :].translate(None, b"0123456789 \t\n+-")
    if stray := re.sub(rb"(?i)nan|infinity|inf", b"", rest.translate(None, b".eE")):
        raise InputError(f"its entries hold {stray[:10].decode(errors='replace')!r}, which is no number.")
    if rest:
        content = re.sub(rb"(?i)\A([^\n]*)\binteger\b", rb"\1real", content)
    return content if content.endswith(b"\n") else content + b"\n"


def _split_pool_table(
    values: HostMatrix, genes: list[list[str]], cells: list[list[str]], notes: list[str]
) -> Table:
    """The cells are the rows, and the other columns of both lists are annotations."""
    about_genes, about_cells = (
        pd.DataFrame(lines[1:]).rename(columns=dict(enumerate(lines[0]))) for lines in (genes, cells)
    )
    if values.shape != (len(about_cells), len(about_genes)):
        raise ReadError(
            f"The lists name {len(about_cells):,} cells and {len(about_genes):,} genes, but the matrix is "
            f"{values.shape[0]:,} × {values.shape[1]:,}."
        )
    columns, rows = about_genes.pop(_ID_COLUMNS[0]).tolist(), about_cells.pop(_ID_COLUMNS[1]).tolist()
    return Table(values, rows, columns, notes, "rows", about_rows=about_cells, about_columns=about_genes)


def read_matrix_market(path: Path, encoding: str | None) -> Table:
    matrix, *lists = matrix_market_files(path)
    notes: list[str] = []
    try:
        content = _checked(as_utf8(unpacked(matrix), None, notes))
        n_rows, n_columns, n_entries = scipy_io.mminfo(io.BytesIO(content))[:3]
        if n_entries > 2 * len(content) or (
            not lists and max(n_rows, n_columns) > LONGEST_UNSTORED + n_entries
        ):
            raise ValueError(f"its header promises {n_entries:,} entries in {n_rows:,} × {n_columns:,}")
        require_size(16 * max(n_rows, n_columns, n_entries), "The matrix")
        values = scipy_io.mmread(io.BytesIO(content))
    except ReadError:
        raise
    except (ValueError, OverflowError) as error:
        raise ReadError(f"{matrix.name} is not a whole Matrix Market file: {error}") from error
    values = floats(sparse.csr_array(values) if sparse.issparse(values) else values)
    if len(lists) != 2:
        if path.is_dir():
            raise ReadError(
                "A 10x folder needs features.tsv (or genes.tsv) and barcodes.tsv beside its matrix."
            )
        notes.append(
            Guess(
                "No lists of both genes and barcodes lie beside the matrix, so rows and columns are numbered."
            )
        )
        return Table(values, numbered(n_rows), numbered(n_columns), notes)
    described, barcodes = (_lines(file, encoding, notes) for file in lists)
    if described and barcodes and _ID_COLUMNS[0] in described[0] and _ID_COLUMNS[1] in barcodes[0]:
        return _split_pool_table(values, described, barcodes, notes)
    genes, cells = ([line[0] for line in lines] for lines in (described, barcodes))

    def fits(shape: tuple[int, int]) -> bool:
        return all(len(names) - count in (0, 1) for names, count in zip((genes, cells), shape, strict=True))

    exact = (len(cells), len(genes)) == values.shape != (len(genes), len(cells))
    if exact or (fits(values.shape[::-1]) and not fits(values.shape)):
        return Table(
            values,
            cells[-n_rows:],
            genes[-n_columns:],
            notes,
            "rows",
            about_columns=_about_genes(described[-n_columns:]),
        )
    for file, names, count in zip(lists, (genes, cells), values.shape, strict=True):
        if len(names) - count not in (0, 1):
            raise ReadError(f"{file.name} lists {len(names)} names, but the matrix needs {count}.")
        if len(names) > count:
            notes.append(Guess(f"The first line of {file.name}, {names[0]!r}, was taken for a header."))
    return Table(
        values,
        genes[-n_rows:],
        cells[-n_columns:],
        notes,
        "columns",
        about_rows=_about_genes(described[-n_rows:]),
    )
