"""A map of the items in which neighbours stay together.

It starts from the neighbour graph's own slow modes, and then lets neighbours attract and random
pairs repel, as t-SNE and UMAP do. Their libraries take over ten seconds at this size. It sees no labels.
"""

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster.graph.weights import neighbor_graph
from gpucluster_backends.arrays import Host, HostMatrix, fetch

_STEPS = 250
_REPELLERS = 16
_REPULSION = 0.6
_SMOOTHINGS = 30


def _slow_start(weights: HostMatrix, space: Space, rng: np.random.Generator) -> Host:
    """Let the two widest directions of the data diffuse over the graph, which leaves their slow part."""
    start = rng.standard_normal((len(space), 2))
    if isinstance(space, DenseSpace):
        centred = space.points - space.points.mean(axis=0)
        for _ in range(4):
            start = np.linalg.qr(centred @ (centred.T @ start))[0]
    masses = weights.sum(axis=1)[:, None] + 1e-12
    for _ in range(_SMOOTHINGS):
        start = (start + weights @ start / masses) / 2
    start = (start - start.mean(axis=0)) / (start.std(axis=0) + 1e-300)
    return (start + 0.01 * rng.standard_normal(start.shape)) @ np.array([1, 1j])


def neighbor_map(run: Run, space: Space) -> Host:
    """Return two coordinates for each item. Data with one or two features is drawn as it is."""
    space, n_items = space.fetched(), len(space)
    if isinstance(space, DenseSpace) and (space.n_features <= 2 or n_items < 4):
        return np.column_stack([fetch(space.points), np.zeros(n_items)])[:, :2]
    if n_items < 4:
        return np.eye(n_items, 2)
    graph, rng = neighbor_graph(run, space), np.random.default_rng(0)
    edges = graph.edges.weighted(graph.jaccard() * np.sqrt(graph.local_weights().values * graph.thinness**2))
    weights = edges.matrix()
    places = (5 * _slow_start(weights, space, rng)).astype(np.complex64)
    shares = 1 / (weights.sum(axis=1) + 1e-3 * weights.sum() / n_items + 1e-300)
    for size in np.linspace(1, 0.02, _STEPS):
        apart = places[edges.second] - places[edges.first]
        pulls = apart * (edges.values / (1 + apart.real**2 + apart.imag**2))
        pull = sum(
            unit * (np.bincount(edges.first, part, n_items) - np.bincount(edges.second, part, n_items))
            for unit, part in ((1, pulls.real), (1j, pulls.imag))
        )
        away = places - places[rng.integers(n_items, size=(_REPELLERS, n_items))]
        squared = away.real**2 + away.imag**2
        push = (away / ((0.05 + squared) * (1 + squared))).mean(axis=0)
        places += size * (pull * shares + _REPULSION * np.log2(n_items) * push)
    return np.column_stack([places.real, places.imag])
