"""R's data frames, and Bioconductor's, with every column and row name."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.io.formats.arrays import id_column, indexed, measured_frame
from gpucluster.app.io.formats.long_tables import long_table
from gpucluster.app.io.formats.r_objects import RObject
from gpucluster.app.io.table import ReadOptions, Table, numbered

_DESCRIBES_AN_ID = re.compile(r"(?i).*(?:symbol|name|description|title)s?")
_FILTERED = 10
"""Whole row names up to this many times their count may be left from sorting or filtering."""


def is_frame(value: RObject) -> bool:
    return "data.frame" in value.classes


def _columns_of(frame: RObject) -> list[tuple[str, RObject]]:
    return frame.items() if is_frame(frame) else frame.attribute("listData").items()


def _as_text(value: RObject) -> str:
    column = value.column()
    return ", ".join(map(str, [_as_text(own) for _, own in value.items()] if column is None else column))


def _plain_columns(name: str, value: RObject) -> Iterator[tuple[str, Any]]:
    """Spread a column that is a table or a matrix over several, as R prints it. A list becomes text."""
    if is_frame(value) or value.attribute("nrows"):
        for inner, own in _columns_of(value):
            yield from _plain_columns(f"{name}.{inner}", own)
    elif (column := value.column()) is not None and len(value.shape) == 2:
        n_rows, width = value.shape
        sides = value.attribute("dimnames").items()
        for at, inner in enumerate((sides[1][1].names() if sides else []) or numbered(width)):
            yield f"{name}.{inner}" if width > 1 else name, column[at * n_rows : (at + 1) * n_rows]
    elif column is not None:
        yield name, column
    elif value.type == "VEC":
        yield name, np.array([_as_text(own) for _, own in value.items()], object)
    elif value.attribute("unlistData"):  # Bioconductor's compressed lists
        cells, ends = value.attribute("unlistData").column(), value.attribute("partitioning", "end").numbers()
        if cells is not None:
            parts = np.split(np.asarray(cells), ends[:-1])
            yield name, np.array([", ".join(map(str, part)) for part in parts], object)


def row_names(frame: RObject) -> list[str] | None:
    """Return None where the rows are only counted."""
    stored = frame.attribute("row.names" if is_frame(frame) else "rownames")
    if not stored.is_numeric:
        return stored.names() or None
    numbers = stored.numbers()
    if np.isnan(numbers).any() or np.array_equal(numbers, np.arange(1, len(numbers) + 1)):
        return None  # R stores 1 to n as NA and n
    return [f"{number:.0f}" for number in numbers]


def data_frame(frame: RObject) -> pd.DataFrame:
    """Return the columns, whose names may repeat."""
    pairs = [pair for name, value in _columns_of(frame) for pair in _plain_columns(name, value)]
    found = pd.DataFrame({at: column for at, (_, column) in enumerate(pairs)})
    return found.set_axis([name for name, _ in pairs], axis=1)


def _are_row_numbers(numbers: list[str], columns: pd.DataFrame, options: ReadOptions) -> bool:
    """Tell whole row names that subsetting has left, beside a column of ids, from ids such as Entrez's."""
    if (at := id_column(columns, options)) is None:
        return False
    is_description = _DESCRIBES_AN_ID.fullmatch(columns.columns[at]) is not None
    return bool(options.ids) or not is_description or max(map(int, numbers)) <= _FILTERED * len(numbers)


def table_of_r_frame(frame: RObject, options: ReadOptions) -> Table:
    columns, ids, notes = data_frame(frame), row_names(frame), list[str]()
    if long := long_table(columns, options, notes):
        return long
    if ids and frame.attribute("row.names").is_numeric and _are_row_numbers(ids, columns, options):
        columns.insert(columns.shape[1], "row.names", ids, allow_duplicates=True)
        return measured_frame(indexed(columns, options, notes), options, notes)
    return measured_frame(columns.set_axis(ids) if ids else indexed(columns, options, notes), options, notes)
