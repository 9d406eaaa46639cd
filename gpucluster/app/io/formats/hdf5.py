"""The formats built on HDF5: AnnData, 10x, loom and gctx. And AnnData's Zarr stores."""

import html
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.io.formats.archives import ZARR_MARKS
from gpucluster.app.io.formats.zarr_chunks import check_matrix, require_chunks
from gpucluster.app.io.graphs import with_map_and_graph
from gpucluster.app.io.memory import MUDATA, annotated_table, chosen_matrix
from gpucluster.app.io.sources.datasets import read_whole
from gpucluster.app.io.sources.stored import streamed_matrix
from gpucluster.app.io.table import ReadOptions, Table, floats, numbered, refuse_flags
from gpucluster.app.io.text.columns import matching
from gpucluster.app.io.text.encodings import ReadError, optional, require_room
from gpucluster.sentences import listing

_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_BLOCK_ENTRIES = 1 << 24
_ARCHS4_SAMPLES = ("samples/geo_accession", "Sample_geo_accession")
_ARCHS4_GENES = (
    *("genes/symbol", "genes/gene_symbol", "genes/genes", "genes"),
    *("transcripts/ensembl_id", "transcripts/transcripts", "transcripts"),
)
"""Its releases differ in these names."""
_LOOM_IDS = (
    ("Accession", "Gene", "var_names", "gene_names", "GeneName"),
    ("CellID", "obs_names", "cell_names", "CellName"),
)


def is_hdf5(start: bytes) -> bool:
    """The signature may follow a block of the writer's own, of 512 bytes or a power of two above that."""
    return any(start.startswith(_SIGNATURE, at) for at in (0, 512, 1024, 2048))


def _texts(dataset: Any) -> list[str]:
    return [
        cell.decode(errors="replace").strip() if isinstance(cell, bytes) else str(cell)
        for cell in dataset[:].tolist()
    ]


def _dense(dataset: Any, path: Path | None = None) -> Any:
    require_room(dataset.size * max(4, dataset.dtype.itemsize))
    return read_whole(dataset, path, dataset.dtype)


def _compressed(group: Any, shape: Any, kind: Any, path: Path | None) -> Any:
    """Read a CSR or CSC group straight into the types that it is used in."""
    data, index = group["data"], np.int32 if group["data"].size < 2**31 else np.int64
    require_room(data.size * (max(4, data.dtype.itemsize) + np.dtype(index).itemsize))
    entries = floats(read_whole(data, path, data.dtype)[None])[0] if data.size else np.empty(0)
    indices, starts = (read_whole(group[name], path, index) for name in ("indices", "indptr"))
    matrix = kind((entries, indices, starts), tuple(map(int, shape)))
    matrix.check_format()  # an index out of range would otherwise be followed blindly
    matrix.sum_duplicates()
    return matrix


def _attributes(group: Any, length: int, skipped: str | None) -> pd.DataFrame:
    """Collect the one-dimensional datasets that describe each row or column."""
    columns = {
        name: dataset[:] if dataset.dtype.kind in "biuf" else _texts(dataset)
        for name, dataset in group.items()
        if name != skipped and getattr(dataset, "shape", None) == (length,)
    }
    return pd.DataFrame(columns, index=range(length))


def _stored_matrix(stored: Any, path: Path | None, held_up_to: float) -> Any:
    if stored is None:
        return None
    kind = stored.attrs.get("encoding-type", stored.attrs.get("h5sparse_format"))
    if kind in ("csr_matrix", "csc_matrix", "csr", "csc"):
        shape = stored.attrs.get("shape", stored.attrs.get("h5sparse_shape"))
        layout = sparse.csr_array if "csr" in kind else sparse.csc_array
        return streamed_matrix(stored, path, held_up_to, (kind, shape)) or _compressed(
            stored, shape, layout, path
        )
    if hasattr(stored, "shape"):
        return streamed_matrix(stored, path, held_up_to) or _dense(stored, path)
    return optional("anndata").io.read_elem(stored)


def _column(stored: Any) -> Any:
    """Read the usual columns here: anndata, with the libraries that it finds, takes a second to import."""
    kind = stored.attrs.get("encoding-type")
    if kind == "array":
        return stored[:]
    if kind == "string-array":
        return stored.asstr()[:]
    if kind == "categorical":
        return pd.Categorical.from_codes(
            stored["codes"][:], _column(stored["categories"]), bool(stored.attrs["ordered"])
        )
    return optional("anndata").io.read_elem(stored)


def _frame(stored: Any) -> pd.DataFrame:
    """Read obs or var. Those of a zarr store, and of older versions, are left to anndata."""
    if isinstance(stored, optional("h5py").Group) and stored.attrs.get("encoding-version") == "0.2.0":
        index = stored.attrs["_index"]
        columns = {name: _column(stored[name]) for name in stored.attrs["column-order"]}
        return pd.DataFrame(
            columns, pd.Index(_column(stored[index]), name=None if index == "_index" else index)
        )
    return optional("anndata").io.read_elem(stored)


def _log1p_record(file: Any) -> dict[str, Any] | None:
    """Read uns["log1p"]. A base of None is stored as nothing, or as an empty array."""
    if "uns/log1p" not in file:
        return None
    base = file.get("uns/log1p/base")
    is_number = base is not None and base.attrs.get("encoding-type") != "null" and base.shape == ()
    return {"base": base[()].item()} if base is not None and is_number and base.dtype.kind in "iuf" else {}


def _refuse_mudata(file: Any) -> None:
    if file.attrs.get("encoding-type") == "MuData" or "mod" in file:
        raise ReadError(MUDATA)


def _anndata(file: Any, options: ReadOptions, path: Path | None) -> Table:
    refuse_flags(options, "an h5ad file", "layer", "obsm", "obsp")
    raw = next((prefix for prefix in ("raw/", "raw.") if f"{prefix}X" in file), None)
    obsm = file.get("obsm", ()) if options.obsm else ()
    part, name = chosen_matrix(options, file.get("layers", ()), obsm, has_raw=raw is not None)
    prefix = raw if part == "raw" else ""
    stored = file.get(f"{prefix}X") if name is None else file[part][name]
    notes: list[str] = []
    if path is not None and path.is_dir() and stored is not None:
        check_matrix(stored, path, notes)
        for side in (file["obs"], file[f"{prefix}var"]):
            if hasattr(ids := side.get(side.attrs.get("_index", "_index")), "shape"):
                require_chunks(ids, path)
    matrix = _stored_matrix(stored, path, options.held_up_to)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about old versions of the format, and repeated names
        if "encoding-type" in file["obs"].attrs:
            obs, var = (_frame(file[side]) for side in ("obs", f"{prefix}var"))
        else:
            old = optional("anndata").read_h5ad(file.filename, backed="r")
            obs, var = old.obs, (old.raw if part == "raw" else old).var
            old.file.close()
    table = replace(annotated_table(matrix, obs, var, _log1p_record(file), options), notes=notes)
    parts = file.get("obsm"), file.get("obsp", ())
    return with_map_and_graph(table, *parts, options.obsp, lambda graph: _stored_matrix(graph, None, np.inf))


def _cell_ranger(groups: list[Any], options: ReadOptions, path: Path | None) -> Table:
    if len(groups) > 1:
        names = listing([group.name.lstrip("/") for group in groups])
        raise ReadError(
            f"This 10x file holds a matrix for each of several genomes ({names}). Give one's matrix folder."
        )
    (group,) = groups
    genes, about = _texts(group["features/id" if "features" in group else "genes"]), None
    if "features" in group:
        about = _attributes(group["features"], len(genes), "id")
    elif "gene_names" in group:
        about = pd.DataFrame({"name": _texts(group["gene_names"])})
    shape = group["shape"][:]
    matrix = streamed_matrix(group, path, options.held_up_to, ("csc", shape)) or _compressed(
        group, shape, sparse.csc_array, path
    )
    return Table(matrix, genes, _texts(group["barcodes"]), [], "columns", about_rows=about)


def _unescaped(text: str) -> str:
    """loom stores what is not ASCII as XML character references. Any other & is the user's."""
    return re.sub(r"&(?:#\d+|#x[0-9a-fA-F]+|amp|lt|gt|quot);", lambda found: html.unescape(found[0]), text)


def _loom(file: Any, layer: str | None) -> Table:
    if layer and layer not in file.get("layers", ()):
        raise ReadError(
            f"The loom file has no layer {layer!r}. It has: "
            f"{listing(list(file.get('layers', ())), 10) or 'none'}."
        )
    stored = file["layers"][layer] if layer else file["matrix"]
    blocks, step = [], max(64, _BLOCK_ENTRIES // max(1, stored.shape[0]) // 64 * 64)
    for start in range(0, stored.shape[1], step):  # loom stores the zeros, and most entries are
        blocks.append(sparse.csc_array(floats(stored[:, start : start + step])))
        require_room(16 * sum(block.nnz for block in blocks))
    matrix = sparse.hstack(blocks, format="csc")
    names, about = [], []
    for group, keys, length in zip(
        (file["row_attrs"], file["col_attrs"]), _LOOM_IDS, stored.shape, strict=True
    ):
        key = next((key for key in keys if key in group), None)
        names.append(list(map(_unescaped, _texts(group[key]))) if key else numbered(length))
        attributes = _attributes(group, length, key)
        for name in attributes.select_dtypes(exclude=["number", "bool"]):
            attributes[name] = attributes[name].map(_unescaped)
        about.append(attributes)
    values = matrix if matrix.nnz < stored.size / 2 else matrix.toarray()
    # loom's own name for its main matrix is the empty one.
    others = tuple(name for name in ("", *file.get("layers", ())) if name != (layer or ""))
    return Table(values, names[0], names[1], [], "columns", None, about[0], about[1], other_layers=others)


def _gctx(file: Any) -> Table:
    rows, columns = (_texts(file[f"0/META/{side}/id"]) for side in ("ROW", "COL"))
    about = [
        _attributes(file[f"0/META/{side}"], len(names), "id").map(
            lambda cell: None if cell in (-666, "-666") else cell
        )
        for side, names in (("ROW", rows), ("COL", columns))
    ]
    return Table(
        floats(_dense(file["0/DATA/0/matrix"])).T, rows, columns, [], "columns", None, about[0], about[1]
    )


def _archs4(file: Any, options: ReadOptions, path: Path | None) -> Table:
    """Read ARCHS4's genes × samples. A whole one fits no memory, so --columns chooses before the reading."""
    stored, meta = file["data/expression"], file["meta"]
    samples_key = next((key for key in _ARCHS4_SAMPLES if key in meta), None)
    genes_key = next((key for key in _ARCHS4_GENES if hasattr(meta.get(key), "dtype")), None)
    if samples_key is None or genes_key is None:
        raise ReadError("This file is laid out as ARCHS4's, but its meta group names no genes or no samples.")
    samples, genes = _texts(meta[samples_key]), _texts(meta[genes_key])
    about = [
        _attributes(meta[key].parent, len(names), key.rpartition("/")[2])
        for key, names in ((genes_key, genes), (samples_key, samples))
    ]
    is_turned = "/" not in samples_key  # the early releases have samples as rows
    if not options.columns or options.keeps_all_columns:
        values = _dense(stored, path)
    else:
        chosen = np.flatnonzero(matching(samples, options.columns))
        require_room(len(chosen) * len(genes) * max(4, stored.dtype.itemsize))
        values = stored[chosen] if is_turned else stored[:, chosen]
        samples, about[1] = [samples[at] for at in chosen], about[1].iloc[chosen].reset_index(drop=True)
    return Table(floats(values.T if is_turned else values), genes, samples, [], "columns", None, *about)


def _by_layout(file: Any, options: ReadOptions, path: Path | None) -> Table:
    _refuse_mudata(file)
    if {"obs", "var"} <= set(file):
        return _anndata(file, options, path)
    if {"matrix", "row_attrs", "col_attrs"} <= set(file):
        refuse_flags(options, "a loom file", "layer")
        return _loom(file, options.layer)
    if "0/DATA/0/matrix" in file:
        refuse_flags(options, "a gctx file")
        return _gctx(file)
    if "data/expression" in file and "meta" in file:
        refuse_flags(options, "an ARCHS4 file")
        return _archs4(file, options, path)
    if groups := [
        group for group in file.values() if hasattr(group, "keys") and {"barcodes", "indptr"} <= set(group)
    ]:
        refuse_flags(options, "a 10x h5 file")
        return _cell_ranger(groups, options, path)
    if {"est_counts", "aux"} <= set(file):
        raise ReadError(
            "This is kallisto's output for one sample. "
            "Give the folder that holds every sample's abundance.tsv."
        )
    raise ReadError(
        f"This HDF5 file is not AnnData, 10x, loom, gctx or ARCHS4. It holds: {listing(list(file), 6)}."
    )


def read_hdf5(source: Any, options: ReadOptions) -> Table:
    """Read a path or an open binary file."""
    try:
        with optional("h5py").File(source, "r") as file:
            table = _by_layout(file, options, source if isinstance(source, Path) else None)
    except ReadError:
        raise
    except (OSError, KeyError, ValueError) as error:
        if "unable to lock" in str(error).lower():
            raise ReadError(
                "Another program has this HDF5 file open for writing. Close it there first."
            ) from error
        raise ReadError(f"The HDF5 file is truncated or damaged ({error}).") from error
    return _checked(table)


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ZARR_MARKS)


def read_zarr(folder: Path, options: ReadOptions) -> Table:
    """Read an AnnData store, which is laid out as an h5ad file is."""
    if (folder / "mod").is_dir():
        raise ReadError(MUDATA)
    if not (folder / "obs").is_dir() or not (folder / "var").is_dir():
        raise ReadError(
            "This Zarr store is not AnnData's. Open it with dask.array.from_zarr, and pass that to cluster()."
        )
    try:
        return _checked(_anndata(optional("zarr").open_group(str(folder), mode="r"), options, folder))
    except ReadError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ReadError(f"The Zarr store is incomplete or damaged ({error}).") from error


def _checked(table: Table) -> Table:
    if table.values.shape != (len(table.rows), len(table.columns)):
        raise ReadError(
            f"The file's matrix is {table.values.shape}, "
            f"but it names {len(table.rows)} rows and {len(table.columns)} columns."
        )
    return table
