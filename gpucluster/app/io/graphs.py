"""The map and the neighbour graph that scanpy has left in an AnnData object."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gpucluster.app.io.table import Table
from gpucluster.app.io.text.encodings import ReadError
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Csr, Host, entry_rows, fetch

_MAP = "X_umap"


def _map_places(stored: Any, n_items: int) -> Host | None:
    """A map that cannot be drawn is passed over: the report then makes its own."""
    shape: tuple[int, ...] = getattr(stored, "shape", ())
    if len(shape) != 2 or shape[0] != n_items or shape[1] < 2:
        return None
    places = np.asarray(fetch(stored[:]))[:, :2]
    return places.astype(float) if places.dtype.kind in "fiu" and np.isfinite(places).all() else None


def _weights(stored: Any, name: str, n_items: int) -> Csr:
    """Return symmetric weights. One that is named as distances gets a Gaussian at each item's scale."""
    graph = sparse.csr_array(fetch(stored), dtype=float, copy=True)
    if graph.shape != (n_items, n_items) or not np.isfinite(graph.data).all() or (graph.data < 0).any():
        raise ReadError(
            f"obsp[{name!r}] is no graph of the cells: it must be square, finite and not negative."
        )
    rows = entry_rows(graph)
    if "dist" in name.lower():
        scales = np.maximum(graph.sum(axis=1) / np.maximum(np.diff(graph.indptr), 1), 1e-150)
        graph.data = np.exp(-np.minimum(graph.data**2 / (scales[rows] * scales[graph.indices]), 30))
    graph.data[rows == graph.indices] = 0
    graph = sparse.csr_array(graph.maximum(graph.T))
    graph.eliminate_zeros()
    if not graph.nnz:
        raise ReadError(f"obsp[{name!r}] links no two cells.")
    return graph


def with_map_and_graph(
    table: Table, obsm: Any, obsp: Any, name: str | None, load: Callable[[Any], Any]
) -> Table:
    """`obsm` and `obsp` are mappings, in memory or in a file, and `load` reads a matrix of the latter."""
    if hasattr(obsm, "keys") and _MAP in obsm:
        table = replace(table, map_places=_map_places(obsm[_MAP], len(table.rows)))
    if name is None:
        return table
    if name not in obsp:
        raise ReadError(f"The AnnData has no obsp[{name!r}]. It has: {listing(list(obsp), 10) or 'none'}.")
    return replace(table, graph=_weights(load(obsp[name]), name, len(table.rows)))
