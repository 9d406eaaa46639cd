"""The distances between all items, to nine digits or more."""

import math
from itertools import combinations_with_replacement

import numpy as np

from gpucluster.graph.spaces import DenseSpace, Space, SparseSpace, query_tiles
from gpucluster_backends.arrays import Device
from gpucluster_backends.formulas import from_squares
from gpucluster_backends.protocol import Backend, Points


def _dense_tile(
    backend: Backend, space: DenseSpace, queries: DenseSpace, rows: slice, halved_squares: bool
) -> Device:
    left = Points(backend.resident(queries.points)[rows], backend.resident(queries.norms)[rows])
    right = Points(backend.resident(space.points), backend.resident(space.norms))
    # Where the product has cancelled to fewer than nine digits, direct differences are taken.
    doubtful = 1e9 * space.rounding(left.norms, 0.0)
    return backend.distances(left, right, doubtful, halved_squares=halved_squares)


def _symmetric_distances(backend: Backend, space: DenseSpace, side: int, halved_squares: bool) -> Device:
    """Find the squares on and above the diagonal, and mirror each while it is in cache."""
    distances = backend.xp.empty((len(space), len(space)), np.float64)
    space = DenseSpace(backend.resident(space.points))
    blocks = [slice(at, min(at + side, len(space))) for at in range(0, len(space), side)]
    spaces = [space.queries(block) for block in blocks]

    def fill(pair: tuple[int, int]) -> None:
        above, right = pair
        tile = _dense_tile(backend, spaces[right], spaces[above], slice(None), halved_squares)
        if above == right:  # the two orders of a pair may have rounded differently
            tile = backend.xp.minimum(tile, tile.T)
        distances[blocks[above], blocks[right]] = tile
        if above != right:
            distances[blocks[right], blocks[above]] = tile.T

    backend.each(fill, combinations_with_replacement(range(len(blocks)), 2))
    return distances


def distance_matrix(
    backend: Backend, space: Space, queries: Space | None = None, halved_squares: bool = False
) -> Device:
    """Return the distances from each of the `queries` to each item, or else between all items.

    On a sphere, the `halved_squares` of the distances are 1 − r.
    """
    xp = backend.xp
    asking = space if queries is None else queries

    def of_tile(rows: slice) -> Device:
        if isinstance(space, DenseSpace) and isinstance(asking, DenseSpace):
            return _dense_tile(backend, space, asking, rows, halved_squares)
        squares = space.tile(backend, asking, rows)
        if queries is None:
            squares[xp.arange(len(squares)), xp.arange(rows.start, rows.stop)] = 0.0
        return from_squares(squares, halved_squares=halved_squares)

    if isinstance(space, DenseSpace) and not backend.distances_need_tiles:
        return of_tile(slice(0, len(asking)))
    side = math.isqrt(backend.tile_bytes // 64)
    if queries is None and isinstance(space, DenseSpace):
        return _symmetric_distances(backend, space, side, halved_squares)
    tiles = query_tiles(backend, space, len(asking))
    distances = xp.empty((len(asking), len(space)), np.float64)

    def fill(rows: slice) -> None:
        distances[rows] = of_tile(rows)

    backend.each(fill, tiles)
    if queries is None and isinstance(space, SparseSpace):
        for start in range(0, len(space), side):
            strip = slice(start, start + side)
            distances[strip, start:] = xp.minimum(distances[strip, start:], distances[start:, strip].T)
            distances[start:, strip] = distances[strip, start:].T.copy()
    return distances
