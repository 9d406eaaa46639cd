"""The order in which clusters join when fewer are wanted."""

import numpy as np
from scipy.spatial.distance import cdist

from gpucluster.graph.partitions import centres_of, indicator, renumbered
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster_backends.arrays import Host, HostMatrix, densified
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

_FAINT = 1e-9
"""Distance decides only among clusters that no edge joins."""


def cluster_centres(backend: Backend, space: Space | None, labels: Host) -> Host | None:
    return centres_of(backend, space.points, labels) if isinstance(space, DenseSpace) else None


def merge_order(
    weights: HostMatrix, labels: Host, centres: Host | None, groups: Host | None = None
) -> list[tuple[int, int]]:
    """List pairs (kept, absorbed), closest first: by the weight between them over both their masses.

    The clusters of one of the `groups` all join before any two groups do.
    """
    members = indicator(labels)
    require_memory(
        32 * members.shape[1] ** 2, f"A tree of {members.shape[1]:,} clusters", "Raise min_cluster_size."
    )
    between = densified(members.T @ weights @ members)
    masses = np.maximum(between.sum(axis=1), 1e-100) / max(between.sum(), 1e-100)
    closeness = between / max(between.sum(), 1e-100) / np.outer(masses, masses)
    if centres is not None and (squared := cdist(centres, centres, "sqeuclidean")).any():
        closeness += _FAINT * (1 - squared / squared.max())
    if groups is not None:
        closeness[groups[:, None] == groups] += closeness.max() + 1
    np.fill_diagonal(closeness, -np.inf)
    merges, path = list[tuple[float, int, int]](), [0]
    # Follow nearest neighbours until two are each other's. Averaging never brings a third closer.
    while len(merges) < len(masses) - 1:
        last = path[-1]
        nearest = int(closeness[last].argmax())
        if len(path) < 2 or closeness[last, nearest] > closeness[last, path[-2]]:
            path.append(nearest)
            continue
        kept, absorbed = sorted((path.pop(), path.pop()))
        merges.append((float(closeness[kept, absorbed]), kept, absorbed))
        joined = np.average(closeness[[kept, absorbed]], axis=0, weights=masses[[kept, absorbed]])
        closeness[kept] = closeness[:, kept] = np.minimum(joined, merges[-1][0])
        closeness[absorbed] = closeness[:, absorbed] = -np.inf
        masses[kept] += masses[absorbed]
        path = path or [kept]
    return [(kept, absorbed) for _, kept, absorbed in sorted(merges, key=lambda merge: -merge[0])]


def merged(labels: Host, order: list[tuple[int, int]], count: int) -> Host:
    """Apply merges until `count` clusters are left."""
    targets = np.append(np.arange(len(order) + 1), -1)
    for kept, absorbed in order[: max(0, len(order) + 1 - count)]:
        targets[targets == absorbed] = kept
    return renumbered(targets[labels])
