"""Look for subclusters within clusters (2009: section III D), and couple the clusters found."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucluster.macrostate.solutions import Solution
from gpucluster.structure.voting import normalised
from gpucluster_backends.arrays import Anywhere, Host, row_sums
from gpucluster_backends.protocol import Backend

_FEWEST_ITEMS = 8


class Hierarchy(NamedTuple):
    levels: list[Host]
    """The labels at each depth; the last are the leaves."""
    memberships: Host


def subdivide(top: Solution, max_depth: int | None, split: Callable[[Host], Solution]) -> Hierarchy:
    """Split clusters again until none splits, or to `max_depth` levels.

    An item's membership of a cluster is shared out among the subclusters: by its own memberships
    if it belongs to that cluster, and by the subclusters' sizes otherwise.
    """
    levels, memberships = [top.labels], top.memberships
    open_clusters = [memberships.shape[1] > 1] * memberships.shape[1]
    while any(open_clusters) and len(levels) != max_depth:
        labels, columns, opened = np.full(len(memberships), -1), [], list[bool]()
        for cluster, is_open in enumerate(open_clusters):
            members = np.flatnonzero(levels[-1] == cluster)
            inner = split(members) if is_open and len(members) >= _FEWEST_ITEMS else None
            labels[members], shares = len(opened), np.ones((len(labels), 1))
            if inner is not None and inner.memberships.shape[1] > 1:
                shares = np.tile(normalised(inner.memberships.sum(axis=0)[None]), (len(labels), 1))
                shares[members] = inner.memberships
                labels[members] = np.where(inner.labels < 0, -1, len(opened) + inner.labels)
            columns.append(memberships[:, [cluster]] * shares)
            opened += [shares.shape[1] > 1 for _ in range(shares.shape[1])]
        if not any(opened):
            break
        levels.append(labels)
        memberships, open_clusters = np.hstack(columns), opened
    return Hierarchy(levels, memberships)


class Coupling(NamedTuple):
    """The sums from which certainties and transitions follow, for these clusters or unions of them."""

    overlaps: Host
    """⟨w_α|w_β⟩."""
    transitions: Host
    """⟨w_β|Γ|w_α⟩ with the 2003 paper's sign: symmetric, and its rows sum to 0."""

    def certainties(self, unions: Host) -> Host:
        """Equation 13, for clusters that are the columns of `unions`: ones at the clusters they hold."""
        overlaps = unions.T @ self.overlaps @ unions
        return overlaps.diagonal() / np.maximum(overlaps.sum(axis=1), 1e-300)


def coupling(backend: Backend, flows: Anywhere, masses: Host | None, memberships: Anywhere) -> Coupling:
    """Without `masses`, an item's mass is the flow that leaves it."""
    graph, shares = backend.resident(flows), backend.resident(memberships)
    leaving = row_sums(graph)[:, None]
    weights = leaving if masses is None else backend.to_device(masses[:, None])
    total = max(float(weights.sum()), 1e-300)
    overlaps = backend.to_host(shares.T @ (weights * shares))
    moved = backend.product(graph, shares)
    for rows in backend.tiles(len(shares), 8 * shares.shape[1]):
        some = moved[rows]
        some -= leaving[rows] * shares[rows]
    return Coupling(overlaps / total, backend.to_host(shares.T @ moved) / total)
