"""A table of measurements as a file holds it, and the options that settle an ambiguous file."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd
from scipy import sparse

from gpucluster_backends.protocol import Array


class ReadOptions(NamedTuple):
    """None leaves a choice to the reader. Each is also a flag of the command."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    ids: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    drop_columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Table:
    values: Array
    """float64, dense or CSR, with NaN where a value is missing."""
    rows: list[str]
    columns: list[str]
    notes: list[str] = field(default_factory=list)
    """What the reader decided that the user should know."""
    samples: str | None = None
    """"rows" or "columns", where the format says which of them are the samples."""
    corner: str | None = None

    def transposed(self) -> "Table":
        values = sparse.csr_array(self.values.T) if sparse.issparse(self.values) else self.values.T
        return replace(self, values=values, rows=self.columns, columns=self.rows)

    def frame(self) -> pd.DataFrame:
        index = pd.Index(self.rows, name=self.corner)
        if not sparse.issparse(self.values):
            return pd.DataFrame(self.values, index, self.columns, copy=False)
        frame = pd.DataFrame.sparse.from_spmatrix(sparse.csc_matrix(self.values), index, self.columns)
        if frame.dtypes.iloc[0].fill_value == 0:
            return frame
        # pandas 3 takes absent entries for NaN; in a count matrix they are zeros.
        arrays = (column.array for _, column in frame.items())
        filled = [pd.arrays.SparseArray(array.sp_values, array.sp_index, 0.0) for array in arrays]
        return pd.DataFrame(dict(enumerate(filled)), index).set_axis(self.columns, axis=1)


def numbered(count: int) -> list[str]:
    """Name rows or columns that the file leaves unnamed."""
    return [str(number) for number in range(1, count + 1)]


def listing(names: list[str], most: int = 3) -> str:
    return ", ".join(name if len(name) < 40 else f"{name[:37]}..." for name in names[:most]) + ", ..." * (
        len(names) > most
    )
