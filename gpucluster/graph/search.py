"""Exact nearest items of any queries, by a k-d tree or by float64 tiles. Ties go to the smaller index."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpucluster.graph.spaces import DenseSpace, ManhattanSpace, Searchable, query_tiles
from gpucluster_backends.arrays import Anywhere, Host, fetch, is_sparse, namespace
from gpucluster_backends.protocol import Backend

_TREE_CHUNK = 1 << 16


class Neighbors(NamedTuple):
    """Each item's nearest others, nearest first. An infinite distance marks a place left empty."""

    indices: Anywhere  # int32 (items, k)
    distances: Anywhere  # float64 (items, k)


def suits_tree(space: Searchable) -> bool:
    """Tell whether there are items enough for a k-d tree to prune in this many dimensions."""
    if not isinstance(space, DenseSpace | ManhattanSpace) or is_sparse(space.points):
        return False
    n_features = space.points.shape[1]
    # Measured: a query costs 1.9 times as much with each dimension, and a product in proportion to n.
    return len(space) > (32 if n_features <= 4 else 1700 * 1.9 ** min(n_features, 99))


def tree_seconds(space: Searchable, threads: int) -> float:
    """Estimate the time to find all neighbours by a tree, from the same measurements."""
    return 1.4e-6 * len(space) * 1.9 ** min(space.points.shape[1], 99) / threads


def build_tree(space: Searchable) -> KDTree:
    return KDTree(fetch(space.points), balanced_tree=False, compact_nodes=False, leafsize=16)


def ranked(indices: Anywhere, distances: Anywhere, count: int) -> Neighbors:
    """Keep the first `count` of each row by distance, then index. The arrays are used up."""
    xp = namespace(indices)
    (unsorted,) = xp.nonzero((distances[:, 1:] <= distances[:, :-1]).any(axis=1))
    for key in (indices, distances) if len(unsorted) else ():
        order = xp.argsort(key[unsorted], axis=1, kind="stable")
        for array in (indices, distances):
            array[unsorted] = xp.take_along_axis(array[unsorted], order, axis=1)
    return Neighbors(
        indices[:, :count].astype(np.int32, order="C"), xp.ascontiguousarray(distances[:, :count])
    )


def search_tree(
    backend: Backend, tree: KDTree, queries: Searchable, count: int, own: Host | None
) -> Neighbors:
    """Search a tree; `own` gives for each query an item that it may not list."""
    points = fetch(queries.points)
    found = Neighbors(np.empty((len(points), count), np.int32), np.empty((len(points), count)))
    for start in range(0, len(points), _TREE_CHUNK):
        rows, width = np.arange(start, min(start + _TREE_CHUNK, len(points))), count + 1 + (own is not None)
        while len(rows):
            width = min(width, tree.n)
            threads = backend.threads if len(rows) > 500 else 1
            answer = tree.query(points[rows], width, p=queries.power, workers=threads)
            distances, indices = (part.reshape(len(rows), width) for part in answer)
            farthest = distances[:, -1].copy()
            if own is not None:
                others = indices != own[rows, None]
                others[others.all(axis=1), -1] = False
                distances, indices = (part[others].reshape(len(rows), -1) for part in (distances, indices))
            found.indices[rows], found.distances[rows] = ranked(indices, distances, count)
            # A tie with the farthest item returned may hide one of smaller index.
            rows = rows[(found.distances[rows, -1] == farthest) & (width < tree.n)]
            width *= 2
    return found


def search_tiles(
    backend: Backend, space: Searchable, queries: Searchable, count: int, own: Host | None = None
) -> Neighbors:
    """Search by float64 tiles; dense points are then ranked from direct differences."""
    spans = space.in_spans(backend) if isinstance(space, DenseSpace) else []
    if len(spans) < 2 or count >= len(spans[0][1]):
        return _search_whole(backend, space, queries, count, own)
    found = Neighbors(np.empty((len(queries), 0), np.int32), np.empty((len(queries), 0)))
    for start, part in spans:
        indices, distances = _search_whole(backend, part, queries, count + 1, None)
        indices += start
        if own is not None:
            distances[indices == own[:, None]] = np.inf
        found = ranked(np.hstack([found.indices, indices]), np.hstack([found.distances, distances]), count)
    return found


def _search_whole(
    backend: Backend, space: Searchable, queries: Searchable, count: int, own: Host | None
) -> Neighbors:
    xp, dense = backend.xp, isinstance(space, DenseSpace)

    def search(rows: slice) -> Neighbors:
        tile = space.tile(backend, queries, rows)
        places = xp.arange(len(tile))
        if own is not None:
            tile[places, backend.to_device(own[rows])] = np.inf
        bound = xp.partition(tile, int(count) - 1, axis=1)[:, count - 1]
        if isinstance(space, DenseSpace):
            bound = bound + 2 * space.rounding(backend.resident(queries.norms)[rows], bound)  # type: ignore[union-attr]
        chosen = tile <= bound[:, None]
        if not dense:  # thousands may tie here, at infinity or as orthogonal rows
            tied = tile == bound[:, None]
            if own is not None:  # where a list is short, the item itself ties with those that are absent
                itself = places, backend.to_device(own[rows])
                chosen[itself] = tied[itself] = False
            chosen &= ~tied | (xp.cumsum(tied, axis=1) <= count)
        (cells,) = xp.nonzero(chosen.ravel())  # ten times as fast as by rows and columns
        first, second = cells // len(space), cells % len(space)
        if dense:
            points = backend.resident(queries.points)[rows], backend.resident(space.points)
            squared = backend.pair_distances(*points, first.astype(np.int32), second.astype(np.int32))
        else:
            squared = tile[first, second]
        items, others, lengths = map(backend.to_host, (first, second, squared))
        order = np.lexsort((others, lengths, items))
        kept = order[np.searchsorted(items, np.arange(len(tile)))[:, None] + np.arange(count)]
        return Neighbors(others[kept].astype(np.int32), np.sqrt(lengths[kept]))

    parts = backend.each(search, query_tiles(backend, space, len(queries)))
    return Neighbors(*map(np.concatenate, zip(*parts, strict=True)))


def nearest_items(
    backend: Backend, space: Searchable, queries: Searchable, count: int, own: Host | None = None
) -> Neighbors:
    """Find each query's `count` nearest items of `space`, other than its `own`."""
    if suits_tree(space) and len(queries) > 32:
        with backend.on_host("k-d tree"):
            return search_tree(backend, build_tree(space), queries, count, own)
    return search_tiles(backend, space, queries, count, own)
