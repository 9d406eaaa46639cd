"""The answer of a method: nested clusters with their tests, and what a second look adds to them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpucluster.app.subclusters.placing import Subclusters
from gpucluster.app.subclusters.rounds import SecondLook
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import commonest, intersection, renumbered, size_order, stability_of
from gpucluster.sentences import listing
from gpucluster.structure.claims import level_of, state_claims
from gpucluster.structure.levels import PlacedItems, levels_of
from gpucluster.structure.look import Look
from gpucluster.structure.significance import COLUMNS, splits_of
from gpucluster_backends.arrays import Host

_FIGURES = ["p_value", "separation"]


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
        return level_of(self.levels, self.labels)

    @property
    def claims(self) -> str:
        return state_claims(self.splits, self.levels, self.labels, self.names)

    @property
    def explanation(self) -> str:
        return f"{self.claims} In detail: {self.reason}"


def build_tree(run: Run, found: Look, placed: PlacedItems, *, test_splits: bool) -> ClusterTree:
    """Find the levels around a look's clusters, test them, and measure their stability in its resamples."""
    labels = found.labels
    with run.on_host("levels"):
        levels = levels_of(run, placed, found.graph, labels, found.memberships)
    with run.on_host("significance"):
        splits = splits_of(run, placed if test_splits else placed._replace(space=None), levels, labels)
    stability = stability_of(labels, found.resamples)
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


def _splits(levels: list[Host], measured: list[Host]) -> pd.DataFrame:
    """List the splits anew. `measured` gives, for each level and item, the figures of the split above it."""
    rows, above = [], np.where(levels[0] >= 0, 0, -1)
    for at, (level, figures) in enumerate(zip(levels, measured, strict=True)):
        inside = level >= 0
        items = pd.DataFrame(figures[inside], columns=_FIGURES).assign(child=level[inside])
        by_parent = items.groupby(above[inside])
        sizes, usual = by_parent.size(), by_parent[_FIGURES].median()
        for parent in sizes.index[by_parent["child"].nunique() > 1]:
            rows.append((at, parent if at else -1, sizes[parent], *usual.loc[parent]))
        above = level
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def _measured(first: ClusterTree, at: int) -> Host:
    parents = first.levels[at - 1] if at else np.full(len(first.labels), -1)
    return first.splits[first.splits["level"] == at].set_index("parent")[_FIGURES].reindex(parents).to_numpy()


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
    measured = [_measured(first, at) for at in range(len(first.levels))]
    measured.insert(
        len(coarser), np.vstack([second.figures[second.origins], [np.nan, np.nan]])[second.labels]
    )
    levels = [
        renumbered(level)
        for level in (*coarser, second.labels, *(intersection(second.labels, own) for own in finer))
    ]
    kept = [at for at, level in enumerate(levels) if at == 0 or level.max() > levels[at - 1].max()]
    if len(kept) > 1 and levels[0].max() == 0 < second.labels.max():
        kept = kept[1:]  # the first look found one cluster, which is no level of a tree
    levels, measured, numbers = [levels[at] for at in kept], [measured[at] for at in kept], np.argsort(order)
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
        splits=_splits(levels, measured),
        reason=_reason(first, subclusters, int((second.labels != first.labels).sum())),
        stability=(first.stability[second.origins] * (1 if stability is None else stability))[order],
        subclusters=subclusters if len(subclusters.clusters) else None,
    )
