"""From a path, several, or data in memory to one table with the items as rows."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy import sparse

from gpucluster.app.io.memory import table_in_memory
from gpucluster.app.io.paths import paths_in
from gpucluster.app.io.reading import files_of, naming, read_table
from gpucluster.app.io.sources.several import file_names, joined_tables
from gpucluster.app.io.sources.stored import Turned
from gpucluster.app.io.table import ReadOptions, Table
from gpucluster_backends.arrays import is_on_device, is_sparse
from gpucluster_backends.host import require_memory
from gpucluster_backends.matrices import RowSource


def input_files(source: Any) -> list[Path]:
    """List every file that an input is read from, a backed AnnData object's too."""
    files = [Path(source.filename)] if getattr(source, "isbacked", False) is True else []
    for path in paths_in(source):
        with naming(path):
            files += files_of(path)
    return files


def matrix_bytes(table: Table) -> int:
    """Return what a table's matrix takes in the host's memory, or would if it were read whole."""
    values = table.values.T if isinstance(table.values, Turned) else table.values
    if isinstance(values, RowSource) and values.held_bytes:
        return values.held_bytes
    return 0 if is_on_device(values) else int(values.size * (values.dtype.itemsize + 4 * is_sparse(values)))


def is_streamed(table: Table) -> bool:
    """Tell whether a table's rows stay on disk. A matrix that is stored by columns must be read whole."""
    return isinstance(table.values, RowSource) and not table.values.held_bytes


def each_table(source: Any, options: ReadOptions) -> Iterator[Table]:
    """Yield a table for each part of the input, laid out as it is stored. Large matrices stay unread."""
    if not (paths := paths_in(source)):
        yield table_in_memory(source, options)
        return
    file_names(paths)  # refuses a file that is given twice
    for path in paths:
        yield read_table(path, options._replace(held_up_to=options.held_up_to / len(paths)))


def require_room_to_join(tables: list[Table]) -> None:
    """Dense tables are freed as they are joined, and sparse ones only afterwards."""
    held = [table for table in tables if not isinstance(table.values, RowSource | Turned)]
    n_bytes = sum(matrix_bytes(table) * (2 if is_sparse(table.values) else 1.2) for table in held)
    require_memory(n_bytes, "Joining these files", "Save them as h5ad, which is read in blocks.")


def open_tables(source: Any, options: ReadOptions) -> list[Table]:
    tables = []
    for table in each_table(source, options):
        tables.append(table)
        if len(tables) > 1:
            require_room_to_join(tables)
    return tables


def with_rows_readable(table: Table) -> Table:
    """Read a matrix that is stored by columns, and make a sparse one CSR."""
    values = table.values.T[:].T if isinstance(table.values, Turned) else table.values
    if sparse.issparse(values):
        values = sparse.csr_array(values, copy=values.format == "csr" and not values.has_canonical_format)
        values.sum_duplicates()
    return replace(table, values=values)


def one_table(source: Any, tables: list[Table]) -> Table:
    """Join an input's tables, whose rows are the items. The list is used up, to free their memory."""
    cure = "It is stored by features. Save it with the items as rows (CSR), and it is read in blocks."
    turned = [table for table in tables if isinstance(table.values, Turned)]
    require_memory(2 * sum(map(matrix_bytes, turned)), "The matrix", cure)
    parts = [with_rows_readable(tables.pop(0)) for _ in range(len(tables))]
    is_several = isinstance(source, list) and bool(paths_in(source))
    return joined_tables(parts, file_names(paths_in(source))) if is_several else parts[0]
