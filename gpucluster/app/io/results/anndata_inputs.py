"""An input as AnnData with all that it holds, for the h5ad export."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.io.formats import archives, hdf5
from gpucluster.app.io.results.hdf5_writing import stored_bytes
from gpucluster.app.io.table import Table, distinct_names
from gpucluster.app.io.text.encodings import first_bytes, optional, unpacked
from gpucluster.sentences import listing
from gpucluster_backends.arrays import in_memory
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory

_PARTS = ("layers", "obsm", "obsp", "varm", "varp")
WITHOUT_EXPORT = "Leave out --export h5ad, and join labels.tsv to the input yourself."


@contextmanager
def anndata_store(path: Path) -> Iterator[Any]:
    """Yield the open HDF5 file or Zarr group of an AnnData input, however it is packed; else None."""
    start = b"" if path.is_dir() else first_bytes(path, 4096)
    if archives.is_tar(start) or (start.startswith(b"PK\x03\x04") and not archives.is_workbook(path)):
        with archives.unpacked_archive(path) as inner, anndata_store(inner) as store:
            yield store
    elif path.is_dir():
        yield optional("zarr").open_group(str(path), mode="r") if hdf5.is_zarr(path) else None
    elif hdf5.is_hdf5(start):
        h5py = optional("h5py")
        with h5py.File(path if h5py.is_hdf5(path) else io.BytesIO(unpacked(path)), "r") as file:
            yield file if {"obs", "var"} <= set(file) else None
    else:
        yield None


def is_current(store: Any) -> bool:
    """Tell whether a store says how each of its elements is encoded, as those since anndata 0.8 do."""
    return store.attrs.get("encoding-type") == "anndata"


def holds_more_than_a_table(store: Any) -> bool:
    return (
        "raw/X" in store
        or "raw.X" in store
        or any(len(store[part]) for part in (*_PARTS, "uns") if part in store)
    )


def loaded(store: Any) -> Any:
    require_memory(3 * stored_bytes(store), "The h5ad export of this input", WITHOUT_EXPORT)
    anndata = optional("anndata")
    if is_current(store):
        return anndata.io.read_elem(store)
    return anndata.read_h5ad(store.filename) if hasattr(store, "filename") else anndata.read_zarr(store)


def transposed(data: Any) -> Any:
    """AnnData's own transpose drops raw, which has no place in it but uns."""
    data = data.to_memory() if data.isbacked else data.copy()
    turned = data.T
    if data.raw is not None:
        turned.uns["raw"] = {"X": data.raw.X.T, "obs": data.raw.var}
    return turned


def storable(about: pd.DataFrame | None, names: list[str]) -> pd.DataFrame:
    """Return annotations as HDF5 can hold them: text as categories, under distinct names without a slash."""
    frame = pd.DataFrame(index=pd.Index(names, dtype=object))
    if about is None:
        return frame
    spelt = distinct_names(["_index", *(str(name).replace("/", "_") or "unnamed" for name in about.columns)])
    for name, (_, column) in zip(spelt[1:], about.items(), strict=True):
        if column.dtype.kind not in "biuf" or isinstance(column.dtype, pd.SparseDtype):
            column = column.astype(object).map(str, na_action="ignore").astype("category")
        frame[name] = column.array
    return frame


def of_table(table: Table, layers: dict[str, Any]) -> Any:
    frames = storable(table.about_rows, table.rows), storable(table.about_columns, table.columns)
    return optional("anndata").AnnData(in_memory(table.values), *frames, layers=layers)


def _is_same(first: Any, second: Any) -> bool:
    if hasattr(first, "keys") and hasattr(second, "keys"):
        if isinstance(first, pd.Series | pd.DataFrame):
            return bool(first.equals(second))
        return list(first) == list(second) and all(_is_same(first[key], second[key]) for key in first)
    try:
        return bool(np.shape(first) == np.shape(second) and np.all(first == second))
    except (TypeError, ValueError):
        return False


def _merged(mappings: list[Any], names: list[str]) -> dict[str, Any]:
    """Keep every entry of the inputs. One that differs from an earlier input's is named after its file."""
    merged: dict[str, Any] = {}
    for mapping, name in zip(mappings, names, strict=True):
        for key, value in mapping.items():
            is_new = key not in merged or _is_same(merged[key], value)
            merged[key if is_new else f"{key} ({name.replace('/', '_')})"] = value
    return merged


def _refuse_uneven(parts: list[Any]) -> None:
    def contents(data: Any) -> set[str]:
        found = {f"{part}[{key!r}]" for part in _PARTS for key in getattr(data, part) if key is not None}
        found |= {f"obsm[{key!r}] of width {value.shape[1:]}" for key, value in data.obsm.items()}
        return found if data.raw is None else found | {"raw"}

    held = list(map(contents, parts))
    if uneven := set.union(*held) - set.intersection(*held):
        raise InputError(
            f"Not every input has {listing(sorted(uneven), 6)}, so one h5ad file cannot hold them. "
            f"{WITHOUT_EXPORT}"
        )
    if any(not data.var_names.equals(parts[0].var_names) and (data.varm or data.varp) for data in parts):
        raise InputError(
            f"The inputs have other features, so one h5ad file cannot hold their varm and varp. "
            f"{WITHOUT_EXPORT}"
        )


def concatenated(parts: list[Any], names: list[str], obs: pd.DataFrame) -> Any:
    """Join AnnData objects, with all features that any of them has. `obs` is that of the whole."""
    _refuse_uneven(parts)
    anndata = optional("anndata")
    whole = anndata.concat(parts, join="outer", pairwise=True)
    whole.obs_names = obs.index
    whole.obs = obs
    columns = [
        dict((own.var if own.var_names.equals(whole.var_names) else own.var.reindex(whole.var_names)).items())
        for own in parts
    ]
    whole.var = storable(pd.DataFrame(_merged(columns, names)), list(whole.var_names))
    for part in ("varm", "varp", "uns"):
        setattr(whole, part, _merged([getattr(data, part) for data in parts], names))
    return whole
