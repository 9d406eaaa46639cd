"""The tree of a result's tables, and the trees that a chosen level, a chosen k or new names make of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from gpucluster.app.io.results.tables import Clusters
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import indicator, renumbered, size_order, stability_of
from gpucluster.stochastic.k_range import consensus_matrix
from gpucluster.structure.levels import PlacedItems
from gpucluster.structure.merging import cluster_centres, merge_order, merged
from gpucluster.structure.significance import KnownSplits, splits_of
from gpucluster.structure.tree import ClusterTree
from gpucluster.structure.voting import normalised
from gpucluster_backends.arrays import Host, densified

Placing = Callable[[], PlacedItems]
"""Gives the items' points for a test. It may have to read the input."""


def cross_table(first: Host, second: Host) -> Host:
    """Count the items that each cluster of one partition shares with each of another."""
    return densified(indicator(first).T @ indicator(second))


def same_clusters(labels: Host, earlier: Host) -> Host:
    """For each cluster, name the earlier one that has the very same items; else −1."""
    shared = cross_table(labels, earlier)
    nearest = shared.argmax(axis=1)
    n_shared = shared.max(axis=1)
    is_same = (n_shared == np.bincount(labels + 1)[1:]) & (n_shared == np.bincount(earlier + 1)[1:][nearest])
    return np.where(is_same, nearest, -1)


def tree_of_tables(
    run: Run, found: Clusters, record: dict[str, Any], rows: Host, placed: PlacedItems, placing: Placing
) -> ClusterTree:
    """Return the tree that one method's tables show, over the `rows` that were not set aside."""
    tree = ClusterTree(
        labels=found.labels.to_numpy()[rows],
        memberships=found.memberships.to_numpy()[rows],
        reason=record["explanation"].split(" In detail: ", 1)[-1],
        placed=placed,
        start_run=run.successor(),
        is_tested=found.splits.empty or bool(found.splits["p_value"].notna().any()),
        stability=found.stability.to_numpy(),
        names=found.names,
    )
    tree.levels = found.levels.to_numpy()[rows].T
    if "separation" in found.splits:
        tree.splits = found.splits
    else:  # releases before 0.4 measured no valleys
        tree.splits = splits_of(run, _points_to_test(tree, placing), tree.levels, tree.labels)
    return tree


def _points_to_test(tree: ClusterTree, placing: Placing) -> PlacedItems:
    return placing() if tree.is_tested else tree.placed._replace(space=None)


def _carried_memberships(tree: ClusterTree, labels: Host) -> Host:
    """Add up the memberships of clusters that join.

    If a cluster is divided, an item's own part gets all its membership. Other items share theirs by size.
    """
    inside = np.flatnonzero(labels >= 0)
    others = tree.memberships.copy()
    others[inside, tree.labels[inside]] = 0
    memberships = others @ normalised(cross_table(tree.labels, labels))
    memberships[inside, labels[inside]] += tree.memberships[inside, tree.labels[inside]]
    return memberships


def _relabelled(tree: ClusterTree, labels: Host, reason: str, names: list[str] | None) -> ClusterTree:
    """Only a cluster that stays as it was keeps its stability. The method's own details no longer hold."""
    assert tree.stability is not None
    earlier = same_clusters(labels, tree.labels)
    return replace(
        tree,
        labels=labels,
        memberships=_carried_memberships(tree, labels),
        reason=reason,
        stability=np.where(earlier < 0, np.nan, tree.stability[earlier]),
        names=names,
        details=None,
    )


def at_level(tree: ClusterTree, found: Clusters, level: int) -> ClusterTree:
    """The levels and their tests stay as they are."""
    if level == tree.level:
        return tree
    labels = tree.levels[level]
    reason = f"Level {level} was chosen, with {labels.max() + 1} cluster(s)."
    if level > tree.level:
        reason += " Their certainties are those of the clusters that they divide."
    names = None
    if tree.names is not None:
        from gpucluster.app.report.naming import named_levels  # it loads Matplotlib

        names = named_levels(found, found.labels.to_numpy())[level].names
    revised = _relabelled(tree, labels, reason, names)
    revised.levels = tree.levels
    revised.splits = tree.splits
    return revised


def _joined_by(level: Host, labels: Host) -> Host:
    """Join the clusters of a coarser level wherever one of `labels` lies across them."""
    shared = cross_table(level, labels)
    unions = connected_components(shared @ shared.T, directed=False)[1]
    return renumbered(np.where(level < 0, -1, unions[level]))


def _split_keys(levels: Host) -> dict[tuple[int, int], bytes]:
    """Give each cluster that a level may divide a key, which depends only on how its items are divided."""
    examples = np.unique(levels[-1], return_index=True)[1]
    keys = {}
    above = np.full(len(examples), -1)
    for level, below in enumerate(levels[:, examples]):
        for parent in np.unique(above[below >= 0]).tolist():
            is_inside = (above == parent) & (below >= 0)
            keys[level, parent] = is_inside.tobytes() + pd.factorize(below[is_inside])[0].tobytes()
        above = below
    return keys


def _unchanged_splits(tree: ClusterTree, levels: Host) -> KnownSplits:
    """Find the splits among `levels` that the tree has tested already. Both have the same finest level."""
    keys = _split_keys(tree.levels)
    figures = {keys[row.level, row.parent]: (row.p_value, row.separation) for row in tree.splits.itertuples()}
    return {split: figures[key] for split, key in _split_keys(levels).items() if key in figures}


def with_names(run: Run, tree: ClusterTree, names: list[str], placing: Placing) -> ClusterTree:
    """Give each cluster a name. Those with one name are joined, in a level above the former answer."""
    numbers, distinct = pd.factorize(np.array(names, object))
    if len(distinct) == len(names):
        renamed = replace(tree, names=names)
        renamed.levels = tree.levels
        renamed.splits = tree.splits
        return renamed
    joined = np.where(tree.labels < 0, -1, numbers[tree.labels])
    order = size_order(joined)
    labels = renumbered(joined, order)
    reason = f"{len(names)} clusters were joined into {len(distinct)} by the names that they were given."
    revised = _relabelled(tree, labels, reason, distinct[order].tolist())
    by_count = {
        int(level.max()): level for level in (_joined_by(own, labels) for own in tree.levels[: tree.level])
    }
    coarser = [level for highest, level in by_count.items() if 0 < highest < labels.max()]
    revised.levels = np.array([*coarser, labels, *tree.levels[tree.level :]])
    known = _unchanged_splits(tree, revised.levels)
    # Valleys are measured between the former clusters, since a union may have two humps of its own.
    revised.splits = splits_of(run, _points_to_test(tree, placing), revised.levels, tree.labels, known)
    return revised


def _consensus_memberships(run: Run, labels: Host, resampled: Host, labelings: Host) -> Host:
    """Share each item by its mean consensus with each cluster. One not resampled gets its cluster's mean."""
    members = indicator(labels[resampled], labels.max() + 1)
    sizes = np.maximum(members.sum(axis=0), 1)
    shares = normalised(run.stage("consensus by k", consensus_matrix, labelings) @ members / sizes)
    memberships = indicator(labels) @ (members.T @ shares / sizes[:, None])
    memberships[resampled] = shares
    return memberships


def at_k(run: Run, tree: ClusterTree, found: Clusters, rows: Host, k: int, placing: Placing) -> ClusterTree:
    """The consensus cuts across the tree, so it gets coarser levels of its own, and no finer ones."""
    assert found.by_k is not None and found.labels_by_k is not None and found.resamples_by_k is not None
    labels = found.labels_by_k[k].to_numpy()[rows]
    resampled = np.searchsorted(rows, found.resamples_by_k.rows)
    labelings = found.resamples_by_k.labelings[found.by_k.index.get_loc(k)]
    memberships = _consensus_memberships(run, labels, resampled, labelings)
    revised = ClusterTree(
        labels=labels,
        memberships=memberships,
        reason=f"The consensus for k = {k} was chosen.",
        placed=placing(),
        start_run=tree.start_run,
        is_tested=tree.is_tested,
        stability=stability_of(labels[resampled], labelings.astype(int)),
    )
    valleys = revised.placed.valleys(run, labels)
    centres = run.stage("levels", cluster_centres, revised.placed.space, labels[revised.placed.rows])
    clusters = np.arange(revised.n_clusters)
    groups = None if valleys is None else valleys.groups()
    order = merge_order(memberships.T @ memberships, clusters, centres, groups)
    coarser = [merged(labels, order, count) for count in range(2, revised.n_clusters)]
    revised.finish(run, levels=np.array([*coarser, labels]))
    return revised
