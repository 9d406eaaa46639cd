"""All pairs of items within a distance of each other."""

import numpy as np

from gpucluster.graph.edges import Edges
from gpucluster.graph.search import build_tree, suits_tree
from gpucluster.graph.spaces import DenseSpace, Space, query_tiles
from gpucluster_backends.arrays import Device
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import count_marked


def share_within(backend: Backend, space: Space, radius: float) -> float:
    """Estimate from a sample of items what share of all pairs lies within `radius`."""
    sample = space.queries(slice(None, None, max(1, len(space) // 64)))
    tiles = (space.tile(backend, sample, rows) for rows in query_tiles(backend, space, len(sample)))
    return sum(count_marked(tile <= radius**2) for tile in tiles) / (len(sample) * len(space))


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
