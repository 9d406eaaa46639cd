"""The features that best set each cluster apart from the other items."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster.graph.partitions import indicator
from gpucluster_backends.arrays import Device, Host, HostMatrix, densified
from gpucluster_backends.protocol import Backend

COLUMNS = ["cluster", "rank", "feature", "effect", "mean_inside", "mean_outside"]

_MOST_ITEMS = 1000
"""A larger group's means are taken from this many of its items, to about 3% of a standard deviation."""


class GroupSums(NamedTuple):
    sizes: Host  # (groups,)
    sums: Host  # (groups, features)
    squares: Host

    @classmethod
    def of(cls, values: HostMatrix, labels: Host) -> "GroupSums":
        members = indicator(labels).T
        return cls(members.sum(axis=1), densified(members @ values), densified(members @ (values * values)))

    def pooled(self, clusters: Host) -> "GroupSums":
        """Add up the groups of each cluster."""
        members = indicator(clusters).T
        return GroupSums(*(members @ table for table in self))


def group_sums(
    backend: Backend, rows_of: Callable[[Backend, Host], Device], n_features: int, groups: Host
) -> GroupSums:
    """Sum the prepared rows of each group, a block at a time."""
    sizes = np.bincount(groups[groups >= 0])
    order = np.argsort(groups, kind="stable")[(groups < 0).sum() :]

    def of_group(items: Host) -> Host:
        seen, sums = items[:: -(-len(items) // _MOST_ITEMS)], backend.xp.zeros((2, n_features))
        for part in backend.tiles(len(seen), 16 * n_features):
            block = rows_of(backend, seen[part])
            sums[0] += block.sum(axis=0)
            sums[1] += (block * block).sum(axis=0)
        return backend.to_host(sums) * (len(items) / len(seen))

    found = np.array(backend.each(of_group, np.split(order, np.cumsum(sizes)[:-1])))
    return GroupSums(sizes.astype(float), found[:, 0], found[:, 1])


def effects(clusters: GroupSums) -> tuple[Host, Host, Host]:
    """Return (clusters, features) tables: Cohen's d against all other clusters, and the two means."""
    sizes, sums, squares = clusters.sizes[:, None], clusters.sums, clusters.squares
    rest = np.maximum(sizes.sum() - sizes, 1)
    inside, outside = sums / sizes, (sums.sum(axis=0) - sums) / rest
    spread = np.sqrt(
        np.maximum(squares.sum(axis=0) - sizes * inside**2 - rest * outside**2, 0) / max(1, sizes.sum() - 2)
    )
    # A little of the typical spread is added, so that a nearly constant feature cannot lead.
    typical = np.median(spread[spread > 0]) if spread.any() else 1.0
    return (inside - outside) / (spread + 0.1 * typical), inside, outside


def marker_table(clusters: GroupSums, features: list[str], count: int = 20) -> pd.DataFrame:
    """List up to `count` features that are higher in each cluster than elsewhere, strongest first."""
    rows = []
    if len(clusters.sizes) > 1:
        for cluster, (effect, inside, outside) in enumerate(zip(*effects(clusters), strict=True)):
            best = [at for at in np.argsort(-effect, kind="stable")[:count] if effect[at] > 0]
            rows += [
                (cluster, rank, features[at], effect[at], inside[at], outside[at])
                for rank, at in enumerate(best, 1)
            ]
    return pd.DataFrame(rows, columns=COLUMNS)
