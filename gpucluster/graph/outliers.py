"""Find items that lie far from all others, before they can distort components, scales or centres."""

import numpy as np

from gpucluster.graph.search import Neighbors, search_tiles
from gpucluster.graph.spaces import DenseSpace, GivenSpace, Space
from gpucluster_backends.arrays import Anywhere, Host, namespace
from gpucluster_backends.protocol import Backend

_LANDMARKS = 48
_MOST_SUSPECTS = 64
_NEIGHBORS = 8
_FAR = 4.0
"""An item is an outlier when its nearest other is this many of that region's neighbourhood radii away."""


def find_outliers(backend: Backend, space: Space) -> Host:
    """Mark the outliers. Only those far from a sample of landmarks get an exact search."""
    n_items = len(space)
    is_outlier = np.zeros(n_items, bool)
    if n_items < 3:
        return is_outlier
    # A neighbourhood of few items may be small by chance, the more so in few dimensions.
    n_neighbors = min(_NEIGHBORS, (n_items - 1) // 2)
    far = _FAR * (_NEIGHBORS / n_neighbors) ** (1 / space.points.shape[1])
    landmarks = np.sort(np.random.default_rng(0).permutation(n_items)[:_LANDMARKS])
    reach = _distances_to(backend, space, landmarks)
    with backend.on_host("suspects"):
        suspects = np.flatnonzero(reach > far * np.median(reach))
        suspects = suspects[np.argsort(-reach[suspects], kind="stable")[:_MOST_SUSPECTS]]
    if len(suspects):
        near = search_tiles(backend, space, space.queries(suspects), n_neighbors, suspects)
        apart = near.distances[:, 0] > np.median(reach)
        if apart.any():
            hosts = near.indices[apart, 0]
            radii = search_tiles(backend, space, space.queries(hosts), n_neighbors, hosts).distances[:, -1]
            is_outlier[suspects[apart]] = near.distances[apart, 0] > far * radii
    return is_outlier


def _distances_to(backend: Backend, space: Space, landmarks: Host) -> Host:
    """Return each item's distance to the nearest landmark other than itself."""
    xp, queries, found = backend.xp, space.queries(landmarks), []
    for start, part in space.in_spans(backend) if isinstance(space, DenseSpace) else [(0, space)]:
        nearest = xp.full(len(part), np.inf)
        for rows in backend.tiles(len(landmarks), 8 * max(part.points.shape)):
            tile, places = part.tile(backend, queries, rows), landmarks[rows] - start
            first, last = np.searchsorted(places, [0, len(part)]).tolist()  # the landmarks in this span
            tile[xp.arange(first, last), backend.to_device(places[first:last])] = np.inf
            nearest = xp.minimum(nearest, tile.min(axis=0))
        found.append(backend.to_host(nearest))
    squared = np.maximum(np.concatenate(found), 0)
    return np.sqrt(np.where(np.isinf(squared), 0, squared) if isinstance(space, GivenSpace) else squared)


def far_from_neighbors(neighbors: Neighbors) -> Anywhere:
    """Mark the outliers that landmarks miss, because clusters lie as far from each other as these do."""
    xp, radii = namespace(neighbors.indices), neighbors.distances[:, -1]
    widest = xp.sort(radii)[(len(radii) - 1) * 99 // 100]  # the tails of a cloud are no outliers
    return neighbors.distances[:, 0] > _FAR * xp.maximum(radii[neighbors.indices[:, 0]], widest)
