"""The neighbour graph as the weighted matrices that the defaults work on, built on the backend."""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.edges import NEGLIGIBLE, Edges, symmetric_matrix
from gpucluster.graph.outliers import far_from_neighbors
from gpucluster.graph.search import Neighbors
from gpucluster.graph.weights import link_neighbors
from gpucluster_backends.arrays import Anywhere, Device, Host, median, with_entries
from gpucluster_backends.protocol import Backend

OVERLAP_STEPS = 1024
"""Overlaps are whole numbers, so that their sums are exact in any order."""
_LINE = 1.5
"""Data whose local dimension is below this lies along curves."""


class Connectivities(NamedTuple):
    """Two symmetric CSR matrices over the items, with one pattern."""

    flows: Anywhere
    """Weighted by distance and density. These see bottlenecks."""
    overlaps: Anywhere
    """Weighted by shared neighbours, which see groups that touch in many dimensions. None in few."""
    n_neighbors: int
    along_curves: bool

    @property
    def couplings(self) -> Anywhere:
        """What holds an item in its cluster: the overlaps, where there are any."""
        return self.flows if self.overlaps is None else self.overlaps


def along_curves(backend: Backend, neighbors: Neighbors) -> bool:
    """In d dimensions, twice as many neighbours lie 2^(1/d) times as far."""
    distances = neighbors.distances[:: max(1, len(neighbors.distances) // 1000)]
    count = distances.shape[1]
    if count < 4:
        return False
    half, whole = (backend.xp.minimum(distances[:, place - 1], 1e300) for place in (count // 2, count))
    return float(median(half / backend.xp.maximum(whole, 1e-300))) < (count // 2 / count) ** (1 / _LINE)


def _weighed(backend: Backend, neighbors: Neighbors, weights: Host) -> tuple[Edges, Device]:
    """Return the edges that matter with their flows, and their overlaps."""
    xp, graph = backend.xp, link_neighbors(backend, neighbors)
    n_items, first, second, flows = graph.local_weights()
    overlaps = OVERLAP_STEPS * graph.jaccard()
    if (weights != weights[0]).any():
        shares = backend.to_device(weights / weights.mean())
        flows, overlaps = flows * shares[first] * shares[second], overlaps * shares[first] * shares[second]
    degrees = backend.totals(first, flows, n_items) + backend.totals(second, flows, n_items)
    floors = xp.where(far_from_neighbors(graph.neighbors), np.inf, xp.sqrt(NEGLIGIBLE * degrees))
    (kept,) = xp.nonzero(flows > floors[first] * floors[second])
    del graph
    return Edges(n_items, first, second, flows).where(kept), xp.maximum(xp.rint(overlaps[kept]), 1.0)


def connect_items(
    backend: Backend, neighbors: Neighbors, weights: Host, with_overlaps: bool
) -> Connectivities:
    """Weigh the neighbour graph. An item of weight w stands for w copies; outliers get no edges."""
    neighbors = Neighbors(*map(backend.resident, neighbors))
    edges, overlaps = _weighed(backend, neighbors, weights)
    # One matrix is assembled, of the edges' numbers. Both weights take its pattern.
    pattern = symmetric_matrix(backend, edges.weighted(backend.xp.arange(len(overlaps), dtype=np.float64)))
    pattern = with_entries(pattern, pattern.data.astype(np.int64))
    return Connectivities(
        flows=with_entries(pattern, edges.values[pattern.data]),
        overlaps=with_entries(pattern, overlaps[pattern.data]) if with_overlaps else None,
        n_neighbors=neighbors.indices.shape[1],
        along_curves=along_curves(backend, neighbors),
    )
