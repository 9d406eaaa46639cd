"""The distances between all items, to nine digits or more."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.graph.spaces import DenseSpace, Searchable, SparseSpace, query_tiles
from gpucluster_backends.arrays import Device
from gpucluster_backends.formulas import from_squares
from gpucluster_backends.protocol import Backend, Points


class Form(NamedTuple):
    """How a matrix of distances is to be given."""

    halved_squares: bool = False
    """On a sphere, those are 1 − r."""
    factor: float = 1.0
    dtype: DTypeLike = np.float64


_PLAIN = Form()


def _tile(backend: Backend, space: Searchable, queries: Searchable, rows: slice, form: Form) -> Device:
    """Return the distances from some queries to all items, in float64."""
    if isinstance(space, DenseSpace) and isinstance(queries, DenseSpace):
        left = right = Points(backend.resident(space.points), backend.resident(space.norms))
        if queries is not space or rows != slice(None):
            left = Points(backend.resident(queries.points)[rows], backend.resident(queries.norms)[rows])
        # Where the product has cancelled to fewer than nine digits, direct differences are taken.
        doubtful = 1e9 * space.rounding(left.norms, 0.0)
        tile = backend.distances(left, right, doubtful, halved_squares=form.halved_squares)
    else:
        tile = from_squares(space.tile(backend, queries, rows), halved_squares=form.halved_squares)
    if form.factor != 1:
        tile *= form.factor
    return tile


def _symmetric_distances(backend: Backend, space: DenseSpace, side: int, form: Form) -> Device:
    """Find the squares on and above the diagonal, and mirror each while it is in cache."""
    distances = backend.xp.empty((len(space), len(space)), form.dtype)
    space = DenseSpace(backend.resident(space.points))
    blocks = [slice(at, min(at + side, len(space))) for at in range(0, len(space), side)]
    spaces = [space.queries(block) for block in blocks]

    def fill(pair: tuple[int, int]) -> None:
        above, right = pair
        tile = _tile(backend, spaces[right], spaces[above], slice(None), form)
        distances[blocks[above], blocks[right]] = tile
        if above != right:
            distances[blocks[right], blocks[above]] = tile.T

    backend.each(fill, combinations_with_replacement(range(len(blocks)), 2))
    return distances


def distance_matrix(
    backend: Backend, space: Searchable, queries: Searchable | None = None, form: Form = _PLAIN
) -> Device:
    """Return the distances from each of the `queries` to each item, or else between all items."""
    xp = backend.xp
    side = math.isqrt(backend.tile_bytes // 64)
    asking = space if queries is None else queries
    if isinstance(space, DenseSpace) and not backend.distances_need_tiles and form.dtype == np.float64:
        return _tile(backend, space, asking, slice(None), form)
    if queries is None and isinstance(space, DenseSpace):
        return _symmetric_distances(backend, space, side, form)
    distances = xp.empty((len(asking), len(space)), form.dtype)

    def fill(rows: slice) -> None:
        distances[rows] = _tile(backend, space, asking, rows, form)

    backend.each(fill, query_tiles(backend, space, len(asking)))
    if queries is None:
        items = xp.arange(len(space))
        distances[items, items] = 0.0
    if queries is None and isinstance(space, SparseSpace):
        for start in range(0, len(space), side):
            strip = slice(start, start + side)
            distances[strip, start:] = xp.minimum(distances[strip, start:], distances[start:, strip].T)
            distances[start:, strip] = distances[strip, start:].T.copy()
    return distances
