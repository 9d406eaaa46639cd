"""NumPy and Parquet files."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpucluster.app.io.formats.long_tables import long_table
from gpucluster.app.io.memory import table_of_frame, wanted_columns
from gpucluster.app.io.sources.datasets import Plain
from gpucluster.app.io.sources.stamps import Stamp
from gpucluster.app.io.sources.stored import Turned, streamed_dense
from gpucluster.app.io.table import ReadOptions, Table, floats, numbered
from gpucluster.app.io.text.columns import is_never_a_sample, sample_columns, signal_columns
from gpucluster.app.io.text.encodings import Guess, ReadError, optional, require_room, require_size
from gpucluster.app.io.text.layout import is_id_name
from gpucluster.app.io.text.rows import feature_rows
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Anywhere


def _refuse_surplus(n_bytes: int) -> None:
    if n_bytes > 0:
        raise ValueError(f"it holds {n_bytes:,} bytes more than the one array that its header promises")


def _stored_npy(path: Path, held_up_to: float) -> Anywhere:
    """Return a source if the matrix is better left on disk, and else the matrix. None for an odd file."""
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError):
        return None
    if stored.ndim != 2 or not stored.size:
        return None
    _refuse_surplus(path.stat().st_size - stored.offset - stored.nbytes)
    by_rows = stored.flags.c_contiguous
    shape = stored.shape if by_rows else stored.shape[::-1]
    dataset = Plain(path, shape, stored.dtype, np.zeros(1, int), np.array([stored.offset]), Stamp.of(path))
    if held_up_to < np.inf and (source := streamed_dense(dataset, held_up_to)) is not None:
        return source if by_rows else Turned(source)
    require_room(stored.nbytes)
    values = dataset.whole(stored.dtype)
    return floats(values if by_rows else values.T)


def read_npy(source: Path | io.BytesIO, held_up_to: float) -> Table:
    try:
        values = _stored_npy(source, held_up_to) if isinstance(source, Path) else None
        if values is None:  # reading it plainly says what is wrong with it, if anything
            require_room(source.stat().st_size if isinstance(source, Path) else 0)
            values = floats(np.load(source, allow_pickle=False))
            _refuse_surplus(0 if isinstance(source, Path) else len(source.read()))
    except (ValueError, EOFError, MemoryError) as error:
        raise ReadError(f"The npy file cannot be used: {error}") from error
    return Table(values, numbered(values.shape[0]), numbered(values.shape[1]))


def id_column(frame: pd.DataFrame, options: ReadOptions) -> int | None:
    """Find the column of ids: one that is named so, or else one of mostly distinct words."""
    if options.ids is not None:
        return 0 if options.ids else None
    columns = list(enumerate(frame.items()))
    named = [at for at, (name, column) in columns if is_id_name(str(name)) and column.dtype.kind != "f"]
    worded = [
        at
        for at, (_, column) in columns
        if not pd.api.types.is_numeric_dtype(column) and column.nunique() > len(frame) / 2
    ]
    return next(iter(named + worded), None)


def indexed(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Take the ids from a column, if the file stores no index."""
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    if (at := id_column(frame, options)) is None:
        return frame.set_axis(numbered(len(frame)))
    if at:
        notes.append(
            Guess(f"Took the ids from the column {frame.columns[at]!r}; --ids takes them from the first.")
        )
    return frame.iloc[:, np.arange(frame.shape[1]) != at].set_axis(pd.Index(frame.iloc[:, at]))


def read_parquet(source: Path | io.BytesIO, options: ReadOptions) -> Table:
    parquet, notes = optional("pyarrow.parquet"), list[str]()
    try:
        stored = parquet.ParquetFile(source)
        require_size(8 * stored.metadata.num_rows * stored.metadata.num_columns, "The unpacked table")
        if nested := [field.name for field in stored.schema_arrow if field.type.num_fields]:
            if kept_nested := [name for name in nested if name not in options.drop_columns]:
                raise ReadError(
                    f"The column {kept_nested[0]!r} holds a list or a record in each cell. Give every "
                    f"value a "
                    "column of its own, or leave that one out with --drop-column."
                )
            options = options._replace(drop_columns=tuple(set(options.drop_columns) - set(nested)))
        frame = stored.read().to_pandas().drop(columns=nested)
    except ReadError:
        raise
    except (OSError, ValueError) as error:
        raise ReadError(f"The Parquet file is truncated or damaged ({error}).") from error
    if long := long_table(frame.reset_index() if frame.index.nlevels > 1 else frame, options, notes):
        return long
    return measured_frame(indexed(frame, options, notes), options, notes)


def measured_frame(frame: pd.DataFrame, options: ReadOptions, notes: list[str]) -> Table:
    """Take the measurements of a stored data frame, by the rules for the columns and rows of a text table."""
    if not options.columns:
        names = [str(frame.index.name), *map(str, frame.columns)]
        wanted = wanted_columns(names, options) & [False, *(dtype.kind in "biuf" for dtype in frame.dtypes)]
        if (kept := signal_columns(names, wanted, notes)) is None:
            never = wanted & [is_never_a_sample(name) for name in names]
            kept = wanted & ~never if (wanted & ~never).any() else wanted
            if (kept != wanted).any():
                notes.append(
                    Guess(f"Set aside {listing(list(np.array(names)[never]), 12)}: by name, no samples.")
                )
            kept[kept] = sample_columns(
                list(np.array(names)[kept]), frame.iloc[:, kept[1:]].to_numpy(float, na_value=np.nan), notes
            )
        options = options._replace(
            annotation_columns=(*options.annotation_columns, *np.array(names)[wanted & ~kept])
        )
    table = table_of_frame(frame, options)
    assert table.about_rows is not None
    ids = np.array(table.rows, object)
    real = feature_rows(table.values, ids, table.about_rows, np.ones(len(ids), bool), notes)
    about = table.about_rows[real].reset_index(drop=True)
    return replace(
        table, values=table.values[real], rows=ids[real].tolist(), notes=notes + table.notes, about_rows=about
    )
