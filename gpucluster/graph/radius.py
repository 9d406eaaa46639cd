"""All pairs of items within a distance of each other."""

import math
from itertools import combinations_with_replacement

import numpy as np

from gpucluster.graph.edges import Edges
from gpucluster.graph.search import build_tree, suits_tree
from gpucluster.graph.spaces import DenseSpace, Space, query_tiles
from gpucluster_backends.arrays import Device
from gpucluster_backends.protocol import Backend


def share_within(backend: Backend, space: Space, radius: float) -> float:
    """Estimate from a sample of items what share of all pairs lies within `radius`."""
    sample = space.queries(slice(None, None, max(1, len(space) // 64)))
    tiles = (space.tile(backend, sample, rows) for rows in query_tiles(backend, space, len(sample)))
    return float(sum((tile <= radius**2).sum() for tile in tiles)) / (len(sample) * len(space))


def radius_graph(backend: Backend, space: Space, radius: float) -> Edges:
    """Return the pairs at most `radius` apart, with their distances, on the backend."""
    xp = backend.xp
    if suits_tree(space):
        with backend.on_host("k-d tree"):
            pairs = build_tree(space).query_pairs(radius, output_type="ndarray")
        first, second = map(backend.to_device, np.ascontiguousarray(pairs.T, np.int32))
        points = backend.resident(space.points)
        squared = backend.pair_distances(points, points, first, second)
        return Edges(len(space), first, second, xp.sqrt(squared))

    def within(rows: slice) -> tuple[Device, ...]:
        tile, bound = space.tile(backend, space, rows), radius**2
        if isinstance(space, DenseSpace):
            bound = bound + space.rounding(backend.resident(space.norms)[rows, None], bound)
        places, second = xp.nonzero(
            (tile <= bound) & (xp.arange(rows.start, rows.stop)[:, None] < xp.arange(len(space)))
        )
        ends = (places + rows.start).astype(np.int32), second.astype(np.int32)
        if isinstance(space, DenseSpace):
            points = backend.resident(space.points)
            return *ends, backend.pair_distances(points, points, *ends)
        return *ends, tile[places, second]

    parts = backend.each(within, query_tiles(backend, space, len(space)))
    items, others, squares = (xp.concatenate(field) for field in zip(*parts, strict=True))
    return Edges(len(space), items, others, xp.sqrt(squares)).where(xp.nonzero(squares <= radius**2)[0])


def _exact_tile(
    backend: Backend, space: Space, queries: Space, rows: slice, first_item: int | None
) -> Device:
    """Return some queries' distances. If they are the space's own items, they start at `first_item`."""
    xp, tile = backend.xp, space.tile(backend, queries, rows)
    own = (
        None if first_item is None else (xp.arange(len(tile)), xp.arange(first_item, first_item + len(tile)))
    )
    if isinstance(space, DenseSpace) and isinstance(queries, DenseSpace):
        # Where the product has cancelled to fewer than nine digits, take direct differences.
        doubtful = 1e9 * space.rounding(backend.resident(queries.norms)[rows, None], 0.0)
        if own is not None or bool(tile.min() <= doubtful.max()):
            first, second = xp.nonzero(tile <= doubtful)
            ends = backend.resident(queries.points)[rows], backend.resident(space.points)
            tile[first, second] = backend.pair_distances(
                *ends, first.astype(np.int32), second.astype(np.int32)
            )
    elif own is not None:
        tile[own] = 0.0
    return xp.sqrt(tile, out=tile)


def _symmetric_distances(backend: Backend, space: DenseSpace, side: int) -> Device:
    """Find the squares on and above the diagonal, and mirror each while it is in cache."""
    distances = backend.xp.empty((len(space), len(space)), np.float64)
    space = DenseSpace(backend.resident(space.points))
    blocks = [slice(at, min(at + side, len(space))) for at in range(0, len(space), side)]
    spaces = [space.queries(block) for block in blocks]

    def fill(pair: tuple[int, int]) -> None:
        above, right = pair
        tile = _exact_tile(backend, spaces[right], spaces[above], slice(None), 0 if above == right else None)
        distances[blocks[above], blocks[right]] = tile
        if above != right:
            distances[blocks[right], blocks[above]] = tile.T

    backend.each(fill, combinations_with_replacement(range(len(blocks)), 2))
    return distances


def distance_matrix(backend: Backend, space: Space, queries: Space | None = None) -> Device:
    """Return the distances from each of the `queries` to each item, or else between all items."""
    side, asking = math.isqrt(backend.tile_bytes // 64), space if queries is None else queries
    if queries is None and isinstance(space, DenseSpace) and len(space) > 2 * side:
        return _symmetric_distances(backend, space, side)

    def of_tile(rows: slice) -> Device:
        return _exact_tile(backend, space, asking, rows, rows.start if queries is None else None)

    tiles = query_tiles(backend, space, len(asking))
    if len(tiles) == 1:
        return backend.xp.ascontiguousarray(of_tile(tiles[0]))
    distances = backend.xp.empty((len(asking), len(space)), np.float64)

    def fill(rows: slice) -> None:
        distances[rows] = of_tile(rows)

    backend.each(fill, tiles)
    return distances
