"""Approximate shortlists from faiss's inverted-file index, for very many items in many dimensions."""

from typing import Any

import numpy as np

from gpucluster.graph.search import search_tiles
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.protocol import Array, Backend


def require_faiss() -> Any:
    try:
        import faiss
    except ImportError as error:
        raise ImportError(
            "neighbor_search='approximate' needs faiss: pip install \".[approximate]\" in the checkout."
        ) from error
    return faiss


def shortlist(backend: Backend, space: DenseSpace, width: int) -> tuple[Array]:
    """List `width` near items for each item, from the 2√cells nearest of 2√n cells."""
    faiss, points = require_faiss(), space.single
    n_cells = max(1, min(int(2 * len(points) ** 0.5), len(points) // 40))
    threads = faiss.omp_get_max_threads()
    with backend.on_host("faiss"):
        faiss.omp_set_num_threads(backend.threads)
        try:
            index = faiss.IndexIVFFlat(faiss.IndexFlatL2(space.n_features), space.n_features, n_cells)
            index.cp.max_points_per_centroid = 64
            index.train(points)
            index.add(points)
            index.nprobe = int(2 * n_cells**0.5)
            # Queries from one cell visit the same cells, which then stay in cache.
            order = np.argsort(index.quantizer.assign(points, 1).ravel(), kind="stable")
            listed = np.empty((len(points), width + 1), np.int32)
            listed[order] = index.search(points[order], width + 1)[1]
        finally:
            faiss.omp_set_num_threads(threads)
    others = listed != np.arange(len(points))[:, None]
    others[others.all(axis=1), -1] = False
    listed = listed[others].reshape(len(points), width)
    if len(short := np.flatnonzero(listed[:, -1] < 0)):
        listed[short] = search_tiles(backend, space, space.queries(short), width, short).indices
    return (listed,)
