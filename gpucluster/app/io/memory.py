"""Tables from what Python already holds: a DataFrame, an array or an AnnData object."""

import math
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.io.formats.long_tables import long_table
from gpucluster.app.io.graphs import with_map_and_graph
from gpucluster.app.io.sources.chunked import DaskRows
from gpucluster.app.io.sources.stored import PLAIN_FROM, Turned, streamed_matrix
from gpucluster.app.io.table import ReadOptions, Table, floats, numbered, refuse_flags
from gpucluster.app.io.text.columns import matching
from gpucluster.app.io.text.encodings import ReadError
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host, is_on_device
from gpucluster_backends.cuda.context import readable
from gpucluster_backends.foreign import native
from gpucluster_backends.matrices import RowSource

MUDATA = (
    "This is MuData, which holds several modalities. Give one of them as AnnData, such as mdata['rna'], "
    "or save that as h5ad."
)


class NoMatrixError(ReadError):
    """An AnnData object has no X."""


def _matrix(data: Any, options: ReadOptions) -> Any:
    data = native(data)
    if is_on_device(data) or isinstance(data, RowSource | Turned):
        return readable(data)
    if hasattr(data, "__dask_graph__") and hasattr(data, "chunks"):
        source = DaskRows(data[None] if data.ndim == 1 and options.one_sample else data)
        return source if source.nbytes > min(options.held_up_to, PLAIN_FROM) else source[:]
    if options.one_sample and not sparse.issparse(data) and np.ndim(data) == 1:
        data = np.asanyarray(data)[None]
    if isinstance(data, np.ma.MaskedArray):
        return floats(data).filled(np.nan)
    return floats(data if sparse.issparse(data) else np.asarray(data))


def wanted_columns(names: list[str], options: ReadOptions) -> Host:
    """Mark the columns that --columns and --drop-column leave."""
    if unknown := set(options.drop_columns) - set(names):
        raise ReadError(f"--drop-column names {listing(sorted(unknown))}, which the header does not have.")
    dropped = {*options.drop_columns, *options.annotation_columns}
    wanted = np.array([name not in dropped for name in names], bool)
    return wanted & matching(names, options.columns) if options.columns else wanted


def table_of_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    """Columns of text, categories or dates describe the rows."""
    names, rows = list(map(str, frame.columns)), list(map(str, frame.index))
    frame = frame.infer_objects()
    wanted = wanted_columns(names, options) & [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
    if not wanted.any():
        raise ReadError("The table has no columns of numbers.")
    numeric, about = frame.iloc[:, wanted], frame.iloc[:, ~wanted].reset_index(drop=True).rename(columns=str)
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in numeric.dtypes):
        values = floats(sparse.csr_array(numeric.sparse.to_coo()))
    else:
        values = numeric.to_numpy(
            np.float32 if (numeric.dtypes == np.float32).all() else float, na_value=np.nan
        )
    notes = [f"Set aside as annotation: {listing(list(about.columns), 12)}."] if about.shape[1] else []
    corner = frame.index.name and str(frame.index.name)
    return Table(
        values, rows, np.array(names, object)[wanted].tolist(), notes, corner=corner, about_rows=about
    )


def chosen_matrix(options: ReadOptions, layers: Any, obsm: Any, *, has_raw: bool) -> tuple[str, str | None]:
    """Name the part of an AnnData object to cluster: X, raw, or a key of layers or of obsm."""
    if options.layer and options.obsm:
        raise ReadError("Give a layer or an obsm entry, not both.")
    layers = [name for name in layers if name is not None]  # from anndata 0.13 on, X is the layer None
    if has_raw and "raw" not in layers:
        if options.layer == "raw":
            return "raw", None
        layers.append("raw")
    for part, name, keys in (("layers", options.layer, layers), ("obsm", options.obsm, obsm)):
        if name and name not in keys:
            raise ReadError(
                f"The AnnData has no {part}[{name!r}]. It has: {listing(list(keys), 10) or 'none'}."
            )
        if name:
            return part, name
    return "X", None


def _recorded_base(log1p: Any, var: pd.DataFrame, options: ReadOptions) -> float | None:
    """Read what scanpy's log1p leaves in uns. Its `scale`, which leaves `std` in var, outdates that for X."""
    is_scaled = "std" in var and not options.layer
    if not isinstance(log1p, Mapping) or options.obsm or is_scaled:
        return None
    base = log1p.get("base")
    return float(base) if isinstance(base, Real) and float(base) > 1 else math.e


def annotated_table(
    matrix: Any, obs: pd.DataFrame, var: pd.DataFrame, log1p: Any, options: ReadOptions
) -> Table:
    """`log1p` is that entry of uns, or None."""
    if matrix is None:
        raise NoMatrixError(
            "The AnnData has no X. Name one of its layers with --layer, or an obsm entry with --obsm."
        )
    values, about_columns = _matrix(matrix, options), None
    if options.obsm:
        columns = [f"{options.obsm}_{number}" for number in numbered(values.shape[1])]
    else:
        columns, about_columns = list(map(str, var.index)), var.reset_index(drop=True)
    rows = list(map(str, obs.index))
    return Table(
        values,
        rows,
        columns,
        [],
        "rows",
        None,
        obs.reset_index(drop=True),
        about_columns,
        log_base=_recorded_base(log1p, var, options),
    )


def with_wanted_columns(table: Table, options: ReadOptions) -> Table:
    """Apply --columns and --drop-column to a format that has nothing but measurements."""
    if options.keeps_all_columns or not (options.columns or options.drop_columns):
        return table
    return table.with_columns(
        np.flatnonzero(wanted_columns(table.columns, options._replace(annotation_columns=())))
    )


def _backed_matrix(data: Any, options: ReadOptions) -> Any:
    """Return the X of a backed AnnData object as a source, if it is to stay on disk."""
    if not data.isbacked or data.is_view or options.layer or options.obsm or data.X is None:
        return None
    data.file["X"].file.flush()
    layout = (data.X.format, data.shape) if hasattr(data.X, "format") else None
    return streamed_matrix(data.file["X"], Path(data.filename).resolve(), options.held_up_to, layout)


def table_in_memory(data: Any, options: ReadOptions) -> Table:
    if isinstance(data, pd.Series) and options.one_sample:
        data = data.to_frame(data.name or "1").T
    if isinstance(data, pd.DataFrame):
        refuse_flags(options, "a DataFrame", "ids")
        flat = data.reset_index() if data.index.nlevels > 1 else data
        return long_table(flat, options, []) or table_of_frame(data, options)
    if hasattr(data, "obs_names"):
        if hasattr(data, "mod"):
            raise ReadError(MUDATA)
        refuse_flags(options, "an AnnData object", "layer", "obsm", "obsp")
        stored = _backed_matrix(data, options)
        data = data.to_memory() if data.isbacked and stored is None and not options.obsm else data
        part, name = chosen_matrix(options, data.layers, data.obsm, has_raw=data.raw is not None)
        own = data.raw if part == "raw" else data
        if stored is None:
            stored = own.X if name is None else getattr(data, part)[name]
        frames = (
            frame.to_memory() if hasattr(frame, "to_memory") else frame for frame in (data.obs, own.var)
        )
        table = annotated_table(stored, next(frames), next(frames), data.uns.get("log1p"), options)
        table = with_map_and_graph(table, data.obsm, data.obsp, options.obsp, lambda graph: graph)
    else:
        refuse_flags(options, "an array")
        values = _matrix(data, options)
        table = Table(values, numbered(values.shape[0]), numbered(values.shape[1]))
    return with_wanted_columns(table, options)
