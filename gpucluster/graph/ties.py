"""The neighbour graph as the weighted matrices that the defaults work on, built on the backend."""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.edges import NEGLIGIBLE, Edges
from gpucluster.graph.lone import far_from_neighbors
from gpucluster.graph.search import Neighbors
from gpucluster.graph.weights import linked
from gpucluster_backends.arrays import Anywhere, Host, median, with_entries
from gpucluster_backends.protocol import Backend

_OVERLAP_STEPS = 1024
"""Overlaps are whole numbers, so that their sums are exact in any order."""
_LINE = 1.5
"""Data whose local dimension is below this lies along curves."""


class Ties(NamedTuple):
    """Two symmetric CSR matrices over the items, with one pattern."""

    flows: Anywhere
    """Weighted by distance and density. These see gaps."""
    overlaps: Anywhere
    """Weighted by shared neighbours, which see groups that touch in many dimensions. None in few."""
    n_neighbors: int
    along_curves: bool


def _along_curves(backend: Backend, neighbors: Neighbors) -> bool:
    """In d dimensions, twice as many neighbours lie 2^(1/d) times as far."""
    distances = neighbors.distances[:: max(1, len(neighbors.distances) // 1000)]
    count = distances.shape[1]
    if count < 4:
        return False
    half, whole = (backend.xp.minimum(distances[:, place - 1], 1e300) for place in (count // 2, count))
    return float(median(half / backend.xp.maximum(whole, 1e-300))) < (count // 2 / count) ** (1 / _LINE)


def tie_items(backend: Backend, neighbors: Neighbors, weights: Host, with_overlaps: bool) -> Ties:
    """Weigh the neighbour graph. An item of weight w stands for w copies; lone items get no ties."""
    xp, graph = backend.xp, linked(backend, neighbors)
    n_items, first, second, flows = graph.local_weights()
    overlaps = _OVERLAP_STEPS * graph.jaccard()
    if (weights != weights[0]).any():
        shares = backend.to_device(weights / weights.mean())
        flows, overlaps = flows * shares[first] * shares[second], overlaps * shares[first] * shares[second]
    degrees = backend.totals(first, flows, n_items) + backend.totals(second, flows, n_items)
    floors = xp.where(far_from_neighbors(graph.neighbors), np.inf, xp.sqrt(NEGLIGIBLE * degrees))
    (kept,) = xp.nonzero(flows > floors[first] * floors[second])
    edges = Edges(n_items, first[kept], second[kept], kept.astype(np.float64))
    rows, columns = xp.concatenate([edges.first, edges.second]), xp.concatenate([edges.second, edges.first])
    pattern = backend.assemble(rows, columns, xp.concatenate([edges.values] * 2), (n_items, n_items))
    edge_of_entry = pattern.data.astype(np.int64)
    return Ties(
        with_entries(pattern, flows[edge_of_entry]),
        with_entries(pattern, xp.maximum(xp.rint(overlaps), 1.0)[edge_of_entry]) if with_overlaps else None,
        graph.neighbors.indices.shape[1],
        _along_curves(backend, graph.neighbors),
    )
