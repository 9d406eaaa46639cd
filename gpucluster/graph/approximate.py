"""Approximate shortlists from faiss's inverted-file index, for very many items in many dimensions."""

from typing import Any

import numpy as np

from gpucluster.graph.search import search_tiles
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.protocol import Array, Backend

_SPARE = 2.5
"""Codes rank only roughly, so the list is this many times the neighbours that exact distances keep."""
_TRIALS = 256
_FAITHFUL = 0.9
_QUERIES = 4096


def require_faiss() -> Any:
    try:
        import faiss
    except ImportError as error:
        raise ImportError(
            "neighbor_search='approximate' needs faiss: pip install \".[approximate]\" in the checkout."
        ) from error
    return faiss


def _index(points: Array, codes: str) -> Any:
    """Sort the items into √n cells, of which a query visits the nearest 2√cells."""
    n_cells = max(1, min(int(len(points) ** 0.5), len(points) // 40))
    index = require_faiss().index_factory(points.shape[1], f"IVF{n_cells},{codes}")
    index.cp.max_points_per_centroid = 64
    index.train(points)
    index.add(points)
    index.nprobe = int(2 * n_cells**0.5)
    return index


def _quickest_index(points: Array, count: int, width: int) -> Any:
    """Scan 4-bit codes of the features, unless a trial shows clusters too tight for 16 levels."""
    plain = _index(points, "Flat")
    if len(points) < _QUERIES:
        return plain
    coded, trial = _index(points, f"PQ{points.shape[1]}x4fs"), points[:: len(points) // _TRIALS]
    wanted, listed = plain.search(trial, count + 1)[1], coded.search(trial, width + 1)[1]
    return coded if (wanted[:, :, None] == listed[:, None, :]).any(axis=2).mean() >= _FAITHFUL else plain


def shortlist(backend: Backend, space: DenseSpace, count: int) -> tuple[Array]:
    """For each item, list others among which most of its `count` nearest lie."""
    faiss, points = require_faiss(), space.single
    threads, width = faiss.omp_get_max_threads(), min(int(_SPARE * count) + 3, len(points) - 1)
    listed = np.empty((len(points), width + 1), np.int32)
    with backend.on_host("faiss"):
        faiss.omp_set_num_threads(backend.threads)
        try:
            index = _quickest_index(points, count, width)
            # Queries from one cell visit the same cells, which then stay in cache.
            order = np.argsort(index.quantizer.assign(points, 1).ravel(), kind="stable")

            def search(rows: Array) -> None:
                faiss.omp_set_num_threads(1)  # how faiss shares out a batch could decide ties
                listed[rows] = index.search(points[rows], width + 1)[1]

            backend.each(search, np.array_split(order, -(-len(order) // _QUERIES)))
        finally:
            faiss.omp_set_num_threads(threads)
    others = listed != np.arange(len(points))[:, None]
    others[others.all(axis=1), -1] = False
    listed = listed[others].reshape(len(points), width)
    if len(short := np.flatnonzero(listed[:, -1] < 0)):
        listed[short] = search_tiles(backend, space, space.queries(short), width, short).indices
    return (listed,)
