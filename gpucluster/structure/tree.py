"""The answer of a method: nested clusters with their tests, and what a second look adds to them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpucluster.execution.run import Run
from gpucluster.graph.partitions import commonest, intersection, renumbered, size_order, stability_of
from gpucluster.sentences import listing
from gpucluster.structure.levels import PlacedItems, levels_of
from gpucluster.structure.look import Look
from gpucluster.structure.significance import COLUMNS, described_splits, splits_of
from gpucluster.structure.subclusters.placing import Subclusters
from gpucluster.structure.subclusters.rounds import SecondLook
from gpucluster_backends.arrays import Host


@dataclass(frozen=True, eq=False)
class ClusterTree:
    """Nested partitions of the items, with `labels` among them."""

    labels: Host
    memberships: Host
    levels: Host
    splits: pd.DataFrame
    reason: str
    stability: Host
    """For each cluster; NaN where no resamples were run."""
    placed: PlacedItems
    subclusters: Subclusters | None = None
    names: list[str] | None = None
    """What the user calls them."""

    @property
    def level(self) -> int:
        return int(np.argmax(self.levels.max(axis=1) == self.labels.max()))

    @property
    def explanation(self) -> str:
        return " ".join([self.reason, *described_splits(self.splits, self.levels, self.labels, self.names)])


def build_tree(run: Run, found: Look, resamples: Host, *, test_splits: bool) -> ClusterTree:
    """Find the levels around a look's clusters, test them, and measure their stability in `resamples`."""
    placed, labels = found.embedding.placed(), found.labels
    with run.on_host("levels"):
        levels = levels_of(run, placed, found.graph, labels, found.memberships)
    with run.on_host("significance"):
        splits = splits_of(run, placed if test_splits else placed._replace(space=None), levels, labels)
    stability = stability_of(labels, resamples)
    return ClusterTree(labels, found.memberships, levels, splits, found.reason, stability, placed)


def _commonest(groups: Host, labels: Host) -> Host:
    """The last entry serves the group −1."""
    return commonest(groups, labels, int(groups.max()) + 2)


def _levels(first: ClusterTree, second: SecondLook) -> tuple[list[Host], list[Host]]:
    """Return the levels down to the first look's, and the finer ones, with the moved items moved."""
    origins, moved = np.append(second.origins, -1)[second.labels], second.labels != first.labels
    is_subcluster, coarser, finer = second.labels > first.labels.max(), list[Host](), list[Host]()
    for at, level in enumerate(first.levels):
        usual = _commonest(first.labels, level)[origins]
        if at <= first.level:
            coarser.append(usual)
        else:
            own = np.where(is_subcluster, level.max() + 1 + second.labels, np.where(moved, usual, level))
            finer.append(
                own
                if not finer
                else np.where(moved & ~is_subcluster, _within_largest(finer[-1], level, moved), own)
            )
    return coarser, finer


def _within_largest(above: Host, level: Host, moved: Host) -> Host:
    """Give each item the largest part of its cluster in the level above."""
    return _commonest(np.where(moved, -1, above), level)[np.minimum(above, above[~moved].max())]


def _splits(levels: list[Host], tested: list[Host]) -> pd.DataFrame:
    """List the splits anew. `tested` gives, for each level and item, the p-value of the split above it."""
    rows, above = [], np.where(levels[0] >= 0, 0, -1)
    for at, (level, p_values) in enumerate(zip(levels, tested, strict=True)):
        inside = level >= 0
        pairs = pd.DataFrame(
            {"parent": above[inside], "child": level[inside], "p": p_values[inside]}
        ).groupby("parent")
        found = pairs.agg(size=("child", "size"), n_parts=("child", "nunique"), p=("p", "median"))
        rows += [
            (at, parent if at else -1, size, p)
            for parent, size, n_parts, p in found.itertuples()
            if n_parts > 1
        ]
        above = level
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _tested(first: ClusterTree, at: int) -> Host:
    parents = first.levels[at - 1] if at else np.full(len(first.labels), -1)
    return (
        first.splits[first.splits["level"] == at].set_index("parent")["p_value"].reindex(parents).to_numpy()
    )


def _memberships(first: ClusterTree, labels: Host) -> Host:
    """An item that has moved takes its membership of its first cluster with it."""
    memberships = np.zeros((len(labels), labels.max() + 1))
    memberships[:, : first.memberships.shape[1]] = first.memberships
    moved = np.flatnonzero(labels != first.labels)
    shares = memberships[moved, first.labels[moved]]
    memberships[moved, first.labels[moved]] = 0
    memberships[moved, labels[moved]] += shares
    return memberships


def _reason(first: ClusterTree, subclusters: Subclusters, n_moved: int) -> str:
    if not len(subclusters.clusters):
        return f"{first.reason} A second look moved {n_moved:,} items to the clusters that they are like."
    found = [
        f"cluster {subcluster} apart from {subclusters.parents[subcluster]}"
        for subcluster in subclusters.clusters
    ]
    return (
        f"{len(subclusters.parents)} clusters. A second look inside each cluster, with its own features, "
        f"found gaps that "
        f"set {listing(found, 12)}. The first look found: {first.reason}"
    )


def add_subclusters(first: ClusterTree, second: SecondLook | None, stability: Host | None) -> ClusterTree:
    """Put the second look's clusters in as the answer, a level below the first look's.

    `stability` is theirs under resamples of the second look alone.
    """
    if second is None:
        return first
    (coarser, finer), order = _levels(first, second), size_order(second.labels)
    tested = [_tested(first, at) for at in range(len(first.levels))]
    tested.insert(len(coarser), np.append(second.p_values[second.origins], np.nan)[second.labels])
    levels = [
        renumbered(level)
        for level in (*coarser, second.labels, *(intersection(second.labels, own) for own in finer))
    ]
    kept = [at for at, level in enumerate(levels) if at == 0 or level.max() > levels[at - 1].max()]
    if len(kept) > 1 and levels[0].max() == 0 < second.labels.max():
        kept = kept[1:]  # the first look found one cluster, which is no level of a tree
    levels, tested, numbers = [levels[at] for at in kept], [tested[at] for at in kept], np.argsort(order)
    subclusters = Subclusters(
        np.flatnonzero(order > first.labels.max()),
        numbers[second.origins[order]],
        second.model.of_clusters(order),
        second.are_counts,
    )
    return replace(
        first,
        labels=renumbered(second.labels, order),
        memberships=_memberships(first, second.labels)[:, order],
        levels=np.array(levels),
        splits=_splits(levels, tested),
        reason=_reason(first, subclusters, int((second.labels != first.labels).sum())),
        stability=(first.stability[second.origins] * (1 if stability is None else stability))[order],
        subclusters=subclusters if len(subclusters.clusters) else None,
    )
