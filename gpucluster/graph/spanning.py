"""Join the components of a graph by the edges of a minimum spanning tree."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from gpucluster.execution.run import Run
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster.graph.edges import Edges, components
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.partitions import ranks_within, renumbered
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import Space
from gpucluster_backends.arrays import Host, fetch, fetch_all

_DELEGATES = 600
"""Distances between components that no known edge joins are measured among this many items."""


def spanning_choice(groups: Host, offered: Edges) -> Host:
    """Return the numbers of the offered edges that make a minimum spanning forest of the groups."""
    low, high = (pick(groups[offered.first], groups[offered.second]) for pick in (np.minimum, np.maximum))
    order = np.flatnonzero((low != high) & np.isfinite(offered.values))
    order = order[np.argsort(offered.values[order], kind="stable")]
    size = int(groups.max()) + 1
    # Ranks stand in for lengths: they break ties by index, and name the edges that were taken.
    ranks = np.unique(low[order].astype(np.int64) * size + high[order], return_index=True)[1]
    ends = low[order[ranks]].astype(np.int32), high[order[ranks]].astype(np.int32)
    tree = minimum_spanning_tree(sparse.csr_array((ranks + 1.0, ends), shape=(size, size)))
    return order[np.sort(tree.data).astype(np.int64) - 1]


def bridges(run: Run, space: Space, edges: Edges, groups: Host) -> Edges:
    """Return the edges that connect the numbered components of `edges`; the shortest, up to 600 items."""
    found = edges.where(slice(0))
    while groups.max() > 0:
        quota = len(groups) if len(groups) <= _DELEGATES else max(1, _DELEGATES // (groups.max() + 1))
        delegates = np.flatnonzero(ranks_within(groups) < quota).astype(np.int32)
        offered = _between(run, space.subset(delegates))
        offered = Edges(len(groups), delegates[offered.first], delegates[offered.second], offered.values)
        chosen = offered.where(spanning_choice(groups, offered))
        if not len(chosen.first):  # sparse dissimilarities that say nothing about the way across
            break
        found = found.joined(chosen)
        numbers = groups.astype(np.int32)
        merged = Edges(groups.max() + 1, numbers[chosen.first], numbers[chosen.second], chosen.values)
        groups = renumbered(run.stage("graph", components, merged))[groups]
    return found


def _between(run: Run, space: Space) -> Edges:
    if len(space) <= _DELEGATES:
        first, second = np.triu_indices(len(space), 1)
        distances = run.stage("graph", lambda backend, own: fetch(distance_matrix(backend, own)), space)
        return Edges(len(space), first, second, distances[first, second])
    near = fetch_all(nearest_neighbors(run, space, 8))
    return Edges(
        len(space), np.repeat(np.arange(len(space)), 8), near.indices.ravel(), near.distances.ravel()
    )


def merge_nearest(run: Run, space: Space | None, labels: Host, count: int) -> Host:
    """Keep the `count` largest clusters, and give each other one to the nearest of them.

    Without a space to measure in, the others go to the last cluster kept.
    """
    labels = renumbered(labels)
    inside, outside = np.flatnonzero((labels >= 0) & (labels < count)), np.flatnonzero(labels >= count)
    targets = np.minimum(np.arange(labels.max() + 1), count - 1)
    if space is not None and len(outside):
        asked = outside[np.unique(labels[outside] * 8 + np.arange(len(outside)) % 8, return_index=True)[1]]
        near = run.stage("graph", nearest_items, space.subset(inside), space.queries(asked, among=inside), 1)
        order = np.argsort(-near.distances[:, 0], kind="stable")
        targets[labels[asked[order]]] = labels[inside[near.indices[order, 0]]]  # the nearest is written last
    return np.where(labels >= 0, targets[labels], -1)
