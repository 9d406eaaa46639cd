"""A table of measurements as a file holds it, and the options that settle an ambiguous file."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.io.sources.stored import Turned
from gpucluster.app.io.text.encodings import ReadError
from gpucluster_backends.arrays import Anywhere, Csr, Host, fetch, is_on_device, kept_rows, transposed
from gpucluster_backends.matrices import RowSource, Selection


class ReadOptions(NamedTuple):
    """None leaves a choice to the reader. Each is also a flag of the command."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    ids: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    columns: str | None = None
    layer: str | None = None
    obsm: str | None = None
    drop_columns: tuple[str, ...] = ()
    annotation_columns: tuple[str, ...] = ()
    """Columns that are no measurements if the table has them, such as the one that names the batches."""
    held_up_to: float = np.inf
    """The bytes beyond which a matrix is left on disk, if its format allows."""
    inherited: frozenset[str] = frozenset()
    """Options that were given for another file, and count only where they apply."""
    one_sample: bool = False
    """Whether a single sample will do, as it does for a prediction."""
    keeps_all_columns: bool = False
    """Whether to ignore the choice of columns, where a format needs none to be read."""
    obsp: str | None = None
    subset: str | None = None
    """A job's choice of items. Only a SOFT family heeds it, to read one of its platforms."""


LONGEST_UNSTORED = 5_000_000
"""Rows that a file may claim without storing anything for each. More are a sign of damage."""
TEXT_FLAGS = ("delimiter", "decimal", "header", "ids", "skip_rows")


def refuse_flags(options: ReadOptions, what: str, *applying: str) -> None:
    """Refuse a flag that would be ignored. --encoding is never one, since it serves the annotations too."""
    for name in (*TEXT_FLAGS, "sheet", "layer", "obsm", "obsp"):
        if getattr(options, name) is not None and name not in (*applying, *options.inherited):
            raise ReadError(f"--{name.replace('_', '-')} does not apply to {what}. Leave it out.")


@dataclass(frozen=True, eq=False)
class Table:
    values: Anywhere
    """float64 or float32, dense or sparse, with NaN where a value is missing."""
    rows: list[str]
    columns: list[str]
    notes: list[str] = field(default_factory=list)
    """What the reader decided that the user should know."""
    samples: str | None = None
    """"rows" or "columns", where the format says which of them are the samples."""
    corner: str | None = None
    about_rows: pd.DataFrame | None = None
    """What else the file says of each row, in the rows' order."""
    about_columns: pd.DataFrame | None = None
    instrument: str | None = None
    """For a cytometer's file: "mass", "flow" or "spectral"."""
    log_base: float | None = None
    """The base b, where the file records that the values are logs of 1 + x."""
    other_layers: tuple[str, ...] = ()
    """The further matrices of a loom file or an R experiment, by the names that --layer takes."""
    map_places: Host | None = None
    """(rows, 2): the user's own map."""
    graph: Csr | None = None
    """(rows, rows): the user's own graph, if one was asked for."""
    levelled: str | None = None
    """Where several files were brought to one scale of logs, its unit: "log2" or "unknown"."""

    def transposed(self) -> "Table":
        values = self.values
        if isinstance(values, RowSource):
            values = Turned(values)
        else:
            values = transposed(values) if is_on_device(values) and not hasattr(values, "T") else values.T
        return replace(
            self,
            values=values,
            rows=self.columns,
            columns=self.rows,
            about_rows=self.about_columns,
            about_columns=self.about_rows,
            corner=None,
            map_places=None,
            graph=None,
        )

    def with_rows(self, rows: Host) -> "Table":
        """Keep some ascending rows of a dense or CSR table."""
        about = None if self.about_rows is None else self.about_rows.iloc[rows].reset_index(drop=True)
        return replace(
            self,
            values=kept_rows(self.values, rows),
            rows=[self.rows[at] for at in rows],
            about_rows=about,
            map_places=None if self.map_places is None else self.map_places[rows],
            graph=None if self.graph is None else self.graph[rows][:, rows],
        )

    def with_columns(self, columns: Host) -> "Table":
        """Keep some columns, in the order given."""
        values = fetch(self.values)
        if isinstance(values, Turned):
            values = Turned(Selection(values.T, rows=columns))
        elif isinstance(values, RowSource):
            values = Selection(values, columns=columns)
        elif sparse.issparse(values):
            values = sparse.csr_array(values)[:, columns].sorted_indices()
        else:
            values = values[:, columns] if values.flags.f_contiguous else values.take(columns, axis=1)
        about = (
            None if self.about_columns is None else self.about_columns.iloc[columns].reset_index(drop=True)
        )
        return replace(self, values=values, columns=[self.columns[at] for at in columns], about_columns=about)

    def frame(self) -> pd.DataFrame:
        index, values = pd.Index(self.rows, name=self.corner), self.values.astype(float, copy=False)
        if not sparse.issparse(values):
            return pd.DataFrame(values, index, self.columns, copy=False)
        frame = pd.DataFrame.sparse.from_spmatrix(sparse.csc_matrix(values), index, self.columns)
        if frame.dtypes.iloc[0].fill_value == 0:
            return frame
        # pandas 3 takes absent entries for NaN; in a count matrix they are zeros.
        arrays = (column.array for _, column in frame.items())
        filled = [pd.arrays.SparseArray(array.sp_values, array.sp_index, 0.0) for array in arrays]
        return pd.DataFrame(dict(enumerate(filled)), index).set_axis(self.columns, axis=1)


def floats(matrix: Any) -> Anywhere:
    """Return a host matrix as float32 where that loses nothing, and else as float64."""
    if matrix is None or matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or 0 in matrix.shape:
        raise ReadError("The data must be a two-dimensional matrix of real numbers, and not empty.")
    entries = matrix.data if sparse.issparse(matrix) else matrix
    if matrix.dtype.kind == "f":
        single = matrix.dtype.itemsize <= 4
    else:
        single = not entries.size or max(int(entries.max()), -int(entries.min())) <= 1 << 24
    return matrix.astype(np.float32 if single else np.float64, copy=False)


def numbered(count: int) -> list[str]:
    """Name rows or columns that the file leaves unnamed."""
    return [str(number) for number in range(1, count + 1)]


def distinct_names(names: list[str]) -> list[str]:
    """Number the names that repeat, from their second use on."""
    taken, found = set(names), dict[str, None]()
    for name in names:
        spelling, number = name, 1
        while spelling in found or (number > 1 and spelling in taken):
            number += 1
            spelling = f"{name} ({number})"
        found[spelling] = None
    return list(found)


def common_start(names: list[str]) -> str:
    first, last = min(names), max(names)
    return first[
        : next((at for at, (a, b) in enumerate(zip(first, last, strict=False)) if a != b), len(first))
    ]
