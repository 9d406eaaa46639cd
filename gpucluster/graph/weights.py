"""The neighbour graph, and weights for its edges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.search import Neighbors
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix, fetch_all, median, namespace
from gpucluster_backends.protocol import Backend

_MOST_NEIGHBORS = 15


def default_neighbor_count(space: Space) -> int:
    """Grow with log n, as connectivity needs, up to a count that is cheap at any size."""
    count = min(_MOST_NEIGHBORS, max(2, len(space) // 3), round(1.7 * np.log2(len(space))))
    # On a line, a few neighbours leave chance gaps that no edge crosses.
    return (
        min(4 * count, max(2, len(space) // 4))
        if isinstance(space, DenseSpace) and space.n_features == 1
        else count
    )


@dataclass(frozen=True, eq=False)
class NeighborGraph:
    """Every pair in which one item lists the other."""

    neighbors: Neighbors
    edges: Edges
    """With their lengths."""
    mutual: Anywhere
    shared: Anywhere
    """How many items the two ends' lists share, the ends included."""

    @cached_property
    def scales(self) -> Anywhere:
        """Each item's mean distance to its neighbours, kept above zero."""
        xp, distances = namespace(self.shared), self.neighbors.distances
        known = xp.isfinite(distances)
        scales = xp.where(known, distances, 0.0).sum(axis=1) / xp.maximum(known.sum(axis=1), 1)
        positive = scales[scales > 0]
        return xp.maximum(scales, 1e-6 * median(positive) if len(positive) else 1.0)

    @cached_property
    def thinness(self) -> Anywhere:
        """For each edge, the spacing of items around its sparser end, relative to the typical spacing."""
        xp = namespace(self.shared)
        logs = xp.log(self.scales)
        smooth = (logs[self.neighbors.indices].sum(axis=1) + logs) / (self.neighbors.indices.shape[1] + 1)
        spacing = xp.exp(smooth - median(smooth))
        return xp.maximum(spacing[self.edges.first], spacing[self.edges.second])

    def jaccard(self) -> Anywhere:
        return self.shared / (2 * (self.neighbors.indices.shape[1] + 1) - self.shared)

    def local_weights(self) -> Edges:
        """Weigh edges by a Gaussian at their ends' own scales, times the density at the thinner end.

        Local scales alone make a neighbour graph conduct as well across a valley of density as
        across a peak. The density factor turns valleys back into barriers.
        """
        xp, (_, first, second, lengths) = namespace(self.shared), self.edges
        exponent = 2 * (lengths / self.scales[first]) * (lengths / self.scales[second])
        return self.edges.weighted(
            xp.exp(-xp.minimum(exponent, 200.0)) * xp.where(self.mutual, 1.0, 0.5) / self.thinness**2
        )


def _graph_of(neighbors: Neighbors, shared: Anywhere, mutual: Anywhere) -> NeighborGraph:
    xp, (indices, distances) = namespace(shared), neighbors
    items = xp.arange(len(indices), dtype=np.int32)[:, None]
    (once,) = xp.nonzero(((~mutual | (items < indices)) & xp.isfinite(distances)).ravel())
    first = (once // indices.shape[1]).astype(np.int32)
    edges = Edges(len(indices), first, indices.ravel()[once], distances.ravel()[once])
    return NeighborGraph(neighbors, edges, mutual.ravel()[once], shared.ravel()[once])


def link_neighbors(backend: Backend, neighbors: Neighbors) -> NeighborGraph:
    """Turn lists of neighbours into a graph on the backend."""
    indices, distances = map(backend.resident, neighbors)
    return _graph_of(Neighbors(indices, distances), *backend.neighbor_overlap(indices))


def local_weights_of(neighbors: Neighbors) -> HostMatrix:
    """Return the matrix of `local_weights` for host lists, without the cost of comparing the lists.

    Each listing counts as a one-sided edge, and the two halves of a mutual one add up.
    """
    one_sided = np.zeros(neighbors.indices.shape, bool)
    return _graph_of(neighbors, shared=one_sided, mutual=one_sided).local_weights().matrix()


def _overlap(backend: Backend, indices: Anywhere) -> tuple[Host, ...]:
    return tuple(map(backend.to_host, backend.neighbor_overlap(backend.resident(indices))))


def neighbor_graph(run: Run, space: Space, count: int | None = None, search: str = "auto") -> NeighborGraph:
    """Build the graph of `count` neighbours on the host, for the rules that work there."""
    neighbors = nearest_neighbors(run, space, count or default_neighbor_count(space), search)
    shared, mutual = run.stage("graph", _overlap, neighbors.indices)
    with run.on_host("graph"):
        return _graph_of(fetch_all(neighbors), shared, mutual)
