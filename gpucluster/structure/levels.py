"""Nested partitions around the chosen one: coarser by joining clusters, finer by dividing them."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.louvain import PenalizedGraph
from gpucluster.graph.partitions import commonest, indicator, renumbered, without_small
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster.preparation.pca import MOST_COMPONENTS
from gpucluster.structure.division import by_louvain, can_gain
from gpucluster.structure.graphs import build_graphs
from gpucluster.structure.grouping import GraphSummary, Items
from gpucluster.structure.merging import cluster_centres, merge_order, merged
from gpucluster.structure.unscaling import Unscaling, learn_unscaling
from gpucluster.structure.valleys import Valleys
from gpucluster_backends.arrays import Host, densified
from gpucluster_backends.protocol import Backend

MOST_LEVELS = 8
_FINER = (1.6, 2.6, 4.0)
"""The penalties of the finer levels, as multiples of the usual one."""


class PlacedItems(NamedTuple):
    """The distinct items that were clustered, and how the input's rows map to them."""

    space: Space | None
    """None for similarities and labelings."""
    rows: Host
    places: Host
    unscaling: Unscaling | None = None
    """Given if a job standardised the items. Valleys and tests then see them as they were before."""

    def unscaled(self, run: Run, lengths: Host | None, n_features: int) -> "PlacedItems":
        """Take note of the lengths that the input's rows had, in `n_features`, before they were scaled."""
        space = self.space
        # Where all of many features were kept, no direction stands out in which a hole could show.
        if lengths is None or not isinstance(space, DenseSpace) or space.n_features > MOST_COMPONENTS:
            return self
        unscaling = run.stage("valleys", learn_unscaling, space, lengths[self.rows], n_features)
        return self._replace(unscaling=unscaling)

    def valleys(self, run: Run, labels: Host) -> Valleys | None:
        """Prepare to measure the valleys of a partition of the input's rows."""
        return Valleys.of(
            run, self.space, labels[self.rows], np.bincount(self.places + 1)[1:], self.unscaling
        )


def _counts_below(count: int, n_levels: int, n_groups: int) -> list[int]:
    """Spread numbers of clusters from 2 to below `count` by equal ratios, with `n_groups` among them."""
    if count - 2 <= n_levels:
        return list(range(2, count))
    counts: list[int] = []
    for wanted in np.geomspace(2, count, n_levels + 1)[:-1]:
        counts.append(max(round(wanted), max(counts, default=1) + 1))
    if 1 < n_groups < count:
        counts[int(np.argmin(abs(np.log(counts) - np.log(n_groups))))] = n_groups
    return counts


def divide_clusters(backend: Backend, graph: PenalizedGraph, of_item: Host, labels: Host) -> Host:
    """Divide each cluster's states. An item takes the part of its cluster that its state is in or nearest."""
    of_states = commonest(of_item, labels, len(graph.masses))
    result, n_parts = np.full(len(labels), -1), 0
    for cluster in range(labels.max() + 1):
        states, items = np.flatnonzero(of_states == cluster), np.flatnonzero(labels == cluster)
        parts = np.zeros(len(graph.masses), int)
        if len(states) > 1 and can_gain(backend, graph.subset(states)):
            (found,) = by_louvain(backend, graph.subset(states), states)
            found = without_small(found, 2, np.bincount(of_item, minlength=len(parts))[states])
            if found.max() > 0:
                parts = densified(graph.weights[:, states] @ indicator(found)).argmax(axis=1)
                parts[states[found >= 0]] = found[found >= 0]
        result[items], n_parts = n_parts + parts[of_item[items]], n_parts + parts.max() + 1
    return renumbered(result)


def _finer_levels(backend: Backend, summary: GraphSummary, labels: Host) -> list[Host]:
    levels = [labels]
    for factor in _FINER:
        graph = summary.penalized._replace(penalty=factor * summary.penalized.penalty)
        if (finer := divide_clusters(backend, graph, summary.of_item, levels[-1])).max() > levels[-1].max():
            levels.append(finer)
    return levels[1:]


def finest_level(run: Run, placed: PlacedItems, summary: GraphSummary, labels: Host) -> Host:
    """Return the last of the finer levels, for a tree that does not list them."""
    own = labels[placed.rows]
    finer = run.host_stage("levels", _finer_levels, summary, own)
    return _on_rows(finer[-1], own, placed, labels) if finer else labels


def _merge_order(
    run: Run, placed: PlacedItems, summary: GraphSummary, of_rows: Host, *, has_groups: bool
) -> tuple[list[tuple[int, int]], int]:
    """Return the order in which the clusters join, and the number of groups that deep valleys set apart."""
    labels = of_rows[placed.rows]
    valleys = placed.valleys(run, of_rows) if has_groups else None
    groups = np.zeros(labels.max() + 1, int) if valleys is None else valleys.groups()
    # A state whose items were settled into several clusters counts for each by its share.
    shares = indicator(summary.of_item, len(summary.penalized.masses)).T @ indicator(labels)
    shares = shares.multiply(1 / np.bincount(summary.of_item)[:, None]).tocsr()
    between = shares.T @ summary.penalized.weights @ shares
    centres = run.stage("levels", cluster_centres, placed.space, labels)
    return merge_order(between, np.arange(len(groups)), centres, groups), int(groups.max()) + 1


def levels_of(
    run: Run,
    placed: PlacedItems,
    summary: GraphSummary | None,
    labels: Host,
    memberships: Host,
    parents: Host | None = None,
    most_merges: int = 0,
    *,
    has_groups: bool = True,
) -> Host:
    """Return (levels, input rows). If the clusters divide `parents`, the coarser levels join those.

    Without distances there are no finer levels, and memberships order the merges. There are none either
    with `most_merges`, which allows that many coarser levels. Gene modules have no groups, so the graph alone
    orders their merges.
    """
    parents = labels if parents is None else parents
    count = int(parents.max()) + 1
    own = labels[placed.rows]
    finer = list[Host]()
    if placed.space is None or len(own) < 4 or len(np.unique(own[own >= 0])) < max(count, 1):
        order = merge_order(memberships.T @ memberships, np.arange(count), None) if count else []
        n_groups = 1
    else:
        if summary is None:
            ones = np.ones(len(own))
            summary = build_graphs(run, [Items(placed.space, None, ones, ones)])[0].summary()
        order, n_groups = _merge_order(run, placed, summary, parents, has_groups=has_groups)
        finer = [] if most_merges else run.host_stage("levels", _finer_levels, summary, own)
    counts = _counts_below(count, most_merges or MOST_LEVELS - 1 - len(finer), n_groups)
    coarser = [merged(parents, order, fewer) for fewer in counts]
    if 1 < count < labels.max() + 1:
        coarser.append(parents)
    return np.array([*coarser, labels, *(_on_rows(level, own, placed, labels) for level in finer)])


def _on_rows(level: Host, own: Host, placed: PlacedItems, labels: Host) -> Host:
    """Spread a finer level over the input.

    A row that was only predicted goes to its cluster's largest part.
    """
    largest = np.full(labels.max() + 2, -1)
    order = np.argsort(-level, kind="stable")
    largest[own[order]] = level[order]
    return renumbered(np.where(placed.places >= 0, level[placed.places], largest[labels]))
