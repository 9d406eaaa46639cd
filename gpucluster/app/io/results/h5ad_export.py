"""The h5ad export: all that the input holds, with the items as observations, and the clusters added.

The input is read again for it, since a run keeps only the rows and features that it clusters. One AnnData
store and plain matrices are copied in blocks. What must be transposed or joined is loaded whole.
"""

import io
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpucluster.app.io.inputs import matrix_bytes, one_table, open_tables, with_rows_readable
from gpucluster.app.io.paths import paths_in
from gpucluster.app.io.results import anndata_inputs
from gpucluster.app.io.results.anndata_inputs import WITHOUT_EXPORT, anndata_store, storable
from gpucluster.app.io.results.h5ad import annotate
from gpucluster.app.io.results.hdf5_writing import copy_element, opened, stored_bytes, write_matrix
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.io.sources.several import file_names, places_in
from gpucluster.app.io.table import ReadOptions, Table
from gpucluster.app.io.text.encodings import optional
from gpucluster_backends.arrays import Host, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory

_MAIN_LAYER = "main"
"""For loom's matrix, which has no name, where another layer was clustered."""
_SMALL_PARTS = ("obs", "var", "uns")


@contextmanager
def _anndata_quietly() -> Iterator[Any]:
    anndata = optional("anndata")
    with warnings.catch_warnings(), anndata.settings.override(allow_write_nullable_strings=True):
        warnings.simplefilter("ignore")  # repeated ids have been reported already
        yield anndata


def _annotations(data: Any) -> dict[str, Any]:
    """Return obs, var and uns of an AnnData object as its own writer would store them."""
    frames = (own.to_memory() if hasattr(own, "to_memory") else own.copy() for own in (data.obs, data.var))
    light = optional("anndata").AnnData(None, *frames)
    light.strings_to_categoricals()
    return {"obs": light.obs, "var": light.var, "uns": dict(data.uns)}


def _write_parts(file: Any, parts: dict[str, Any]) -> None:
    file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
    for name, content in parts.items():
        optional("anndata").io.write_elem(file, name, content)


def _write_object(data: Any, file: Any) -> None:
    data = data.to_memory() if data.isbacked and data.is_view else data
    matrices = {
        part: {key: fetch(value) for key, value in getattr(data, part).items() if key is not None}
        for part in ("layers", "obsm", "obsp", "varm", "varp")
    }
    _write_parts(file, _annotations(data) | matrices)
    for name in ("X", "raw"):
        if data.isbacked and name in data.file:
            copy_element(data.file[name], file, name)
        elif not data.isbacked and getattr(data, name) is not None:
            _write_parts(file, {name: fetch(getattr(data, name))})


def _object_bytes(data: Any) -> int:
    matrices = [data.X, None if data.raw is None else data.raw.X]
    matrices += [
        value for part in ("layers", "obsm", "obsp", "varm", "varp") for value in getattr(data, part).values()
    ]
    if data.isbacked:
        on_disk = sum(stored_bytes(data.file[name]) for name in ("X", "raw") if name in data.file)
        matrices = matrices[2:]
    sizes = (getattr(own, "nbytes", None) or 12 * getattr(own, "size", 0) for own in matrices)
    return sum(sizes) + (on_disk if data.isbacked else 0)


@dataclass(frozen=True, eq=False)
class H5adExport:
    source: Any
    """A path, a list of them, or data in memory."""
    options: ReadOptions
    side: str
    """Whether the input's rows or its columns are the items."""
    ids: list[str]
    """Of the items that were read."""
    clustered: Host | None
    """The places among those of the items in the result; None for all."""

    def _tables(self, source: Any, layer: str | None = None) -> list[Table]:
        options = self.options._replace(keeps_all_columns=True)
        tables = open_tables(source, options if layer is None else options._replace(layer=layer))
        return tables if self.side == "rows" else [table.transposed() for table in tables]

    def _other_layers(self, source: Any, table: Table) -> Iterator[tuple[str, Any]]:
        for name in table.other_layers:
            yield (
                name.replace("/", "_") or _MAIN_LAYER,
                with_rows_readable(self._tables(source, name)[0]).values,
            )

    def _as_object(self, path: Path) -> Any:
        with anndata_store(path) as store:
            if store is not None:
                data = anndata_inputs.loaded(store)
                return data if self.side == "rows" else anndata_inputs.transposed(data)
        table = with_rows_readable(self._tables(path)[0])
        return anndata_inputs.of_table(table, dict(self._other_layers(path, table)))

    def _several(self, paths: list[Path]) -> Any:
        """Return several inputs as one Table, if that holds all that they do, and else as AnnData."""
        tables, n_bytes = self._tables(self.source), 0
        first = tables[0]
        is_plain = all(
            table.columns == first.columns
            and not table.other_layers
            and storable(table.about_columns, table.columns).equals(
                storable(first.about_columns, first.columns)
            )
            for table in tables
        )
        for path, table in zip(paths, tables, strict=True):
            with anndata_store(path) as store:
                is_plain = is_plain and (store is None or not anndata_inputs.holds_more_than_a_table(store))
                n_bytes += (
                    matrix_bytes(table) * (1 + len(table.other_layers))
                    if store is None
                    else stored_bytes(store)
                )
        if is_plain:
            return one_table(self.source, tables)
        require_memory(4 * n_bytes, "Joining all that these files hold for the h5ad export", WITHOUT_EXPORT)
        whole = one_table(self.source, tables)
        parts = list(map(self._as_object, paths))
        return anndata_inputs.concatenated(parts, file_names(paths), storable(whole.about_rows, whole.rows))

    @contextmanager
    def _content(self) -> Iterator[Any]:
        """Yield the input as an open store, an AnnData object or a Table; None for a single plain table."""
        paths = paths_in(self.source)
        if isinstance(self.source, list) and paths:
            yield self._several(paths)
        elif paths:
            with anndata_store(paths[0]) as store:
                can_be_copied = store is None or (self.side == "rows" and anndata_inputs.is_current(store))
                yield store if can_be_copied else self._as_object(paths[0])
        elif hasattr(self.source, "obs_names") and self.side == "columns":
            require_memory(3 * _object_bytes(self.source), "Transposing for the h5ad export", WITHOUT_EXPORT)
            yield anndata_inputs.transposed(self.source)
        else:
            yield self.source if hasattr(self.source, "obs_names") else None

    def check(self, table: Table) -> int:
        """Raise now whatever would stop the export, and return its bytes. `table` is the run's own."""
        try:
            with _anndata_quietly(), self._content() as content:
                if content is None or isinstance(content, Table):
                    own = table if content is None else content
                    return matrix_bytes(own) * len(self.ids) // len(own.rows) * (1 + len(own.other_layers))
                if not hasattr(content, "obs_names"):
                    is_copied = hasattr(content, "filename") and Path(content.filename).is_file()
                    return Path(content.filename).stat().st_size if is_copied else stored_bytes(content)
                with optional("h5py").File(io.BytesIO(), "w") as trial:
                    frames = {
                        f"{part} {key}": own
                        for part in ("obsm", "varm")
                        for key, own in getattr(content, part).items()
                        if hasattr(own, "columns")
                    }
                    _write_parts(trial, _annotations(content) | frames)
                return _object_bytes(content)
        except (InputError, OSError, MemoryError):
            raise
        except Exception as error:  # anndata has many classes of error for what it cannot join or store
            raise InputError(
                f"The input cannot be stored as h5ad ({error}). Mend that, or leave out --export h5ad."
            ) from error

    def _write_input(self, content: Any, path: Path) -> None:
        if (
            hasattr(content, "filename")
            and not hasattr(content, "obs_names")
            and Path(content.filename).is_file()
        ):
            shutil.copyfile(content.filename, path)
            return
        with opened(path, "w") as file:
            if hasattr(content, "obs_names"):
                _write_object(content, file)
            elif content is not None and not isinstance(content, Table):
                copy_element(content, file, "/")
            else:
                table = content or one_table(self.source, self._tables(self.source))
                frames = storable(table.about_rows, table.rows), storable(table.about_columns, table.columns)
                _write_parts(file, {"obs": frames[0], "var": frames[1], "layers": {}})
                write_matrix(table.values, file, "X")
                for name, values in self._other_layers(self.source, table):
                    write_matrix(values, file["layers"], name)

    def _items_of(self, names: list[str]) -> Host:
        """Find each observation's item in the result, or −1. An id that repeats is told by its order."""
        places = np.arange(len(names)) if len(names) == len(self.ids) else places_in(names, self.ids)
        places = places if self.clustered is None else places[self.clustered]
        items = np.full(len(names) + 1, -1)
        items[places] = np.arange(len(places))
        return items[:-1]

    def write(
        self, methods: dict[str, Clusters], run: dict[str, Any], places: Host | None, path: Path
    ) -> None:
        with _anndata_quietly() as anndata:
            with self._content() as content:
                self._write_input(content, path)
            with opened(path, "r+") as file:
                data = anndata.AnnData(
                    **{part: anndata.io.read_elem(file[part]) for part in _SMALL_PARTS if part in file}
                )
                if "obsm" not in file:
                    anndata.io.write_elem(file, "obsm", {})
                for name in file["obsm"]:  # stand-ins, so that an earlier export's entries are seen to go
                    data.obsm[name] = np.empty((data.n_obs, 0))
                rows = self._items_of(list(map(str, data.obs_names)))
                annotate(data, methods, run, "gpucluster", rows=rows, places=places)
                for name in set(file["obsm"]) - set(data.obsm):
                    del file["obsm"][name]
                added = {f"obsm/{name}": own for name, own in data.obsm.items() if own.shape[1]}
                _write_parts(file, {"obs": data.obs, "uns": dict(data.uns), **added})
