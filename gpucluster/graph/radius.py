"""All pairs of items within a distance of each other."""

import numpy as np

from gpucluster.graph.edges import Edges
from gpucluster.graph.search import build_tree, suits_tree
from gpucluster.graph.spaces import DenseSpace, Space, query_tiles
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend


def share_within(backend: Backend, space: Space, radius: float) -> float:
    """Estimate from a sample of items what share of all pairs lies within `radius`."""
    sample = space.queries(slice(None, None, max(1, len(space) // 64)))
    tiles = (space.tile(backend, sample, rows) for rows in query_tiles(backend, space, len(sample)))
    return float(sum((tile <= radius**2).sum() for tile in tiles)) / (len(sample) * len(space))


def radius_graph(backend: Backend, space: Space, radius: float) -> Edges:
    """Return the pairs at most `radius` apart, with their distances."""
    if suits_tree(space):
        with backend.on_host("k-d tree"):
            pairs = build_tree(space).query_pairs(radius, output_type="ndarray")
        first, second = np.ascontiguousarray(pairs.T, np.int32)
        points = backend.resident(space.points)
        squared = backend.pair_distances(points, points, backend.to_device(first), backend.to_device(second))
        return Edges(len(space), first, second, np.sqrt(backend.to_host(squared)))
    xp = backend.xp

    def within(rows: slice) -> tuple[Host, ...]:
        tile, bound = space.tile(backend, space, rows), radius**2
        if isinstance(space, DenseSpace):
            bound = bound + space.rounding(backend.resident(space.norms)[rows, None], bound)
        places, second = xp.nonzero(
            (tile <= bound) & (xp.arange(rows.start, rows.stop)[:, None] < xp.arange(len(space)))
        )
        ends = (places + rows.start).astype(np.int32), second.astype(np.int32)
        if isinstance(space, DenseSpace):
            points = backend.resident(space.points)
            return tuple(map(backend.to_host, (*ends, backend.pair_distances(points, points, *ends))))
        return tuple(map(backend.to_host, (*ends, tile[places, second])))

    parts = backend.each(within, query_tiles(backend, space, len(space)))
    items, others, squares = map(np.concatenate, zip(*parts, strict=True))
    return Edges(len(space), items, others, np.sqrt(squares)).where(squares <= radius**2)


def distance_matrix(backend: Backend, space: Space) -> Host:
    """Return all distances as a host array, for the few callers that need n × n."""
    squared = np.empty((len(space), len(space)))

    def fill(rows: slice) -> None:
        tile = space.tile(backend, space, rows)
        if isinstance(space, DenseSpace):
            # Where the product has cancelled to fewer than nine digits, take direct differences.
            error = space.rounding(backend.resident(space.norms)[rows, None], 0.0)
            first, second = backend.xp.nonzero(tile < 1e9 * error)
            points = backend.resident(space.points)
            tile[first, second] = backend.pair_distances(
                points[rows], points, first.astype(np.int32), second.astype(np.int32)
            )
        squared[rows] = backend.to_host(tile)

    backend.each(fill, query_tiles(backend, space, len(space)))
    np.fill_diagonal(squared, 0)
    return np.sqrt(squared, out=squared)
