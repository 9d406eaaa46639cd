"""How many clusters there are. Bottlenecks come first, and the method divides what has none."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from gpucluster.execution.run import Run
from gpucluster.graph.partitions import attach_strays, commonest, renumbered, smallest_part, without_small
from gpucluster.structure import constants
from gpucluster.structure.bottlenecks import Groups
from gpucluster.structure.division import Proposer, divide_groups, partition_of
from gpucluster.structure.grouping import ItemGraph, split_at_bottlenecks
from gpucluster.structure.merging import cluster_centres, merge_order, merged
from gpucluster.structure.valleys import BEFORE_JOINING, FEWEST_JOINED, Valleys
from gpucluster_backends.arrays import Host, places_among

_RISING_RESOLUTIONS = (1.3 ** np.arange(1, 24)).tolist()


class CountSettings(NamedTuple):
    """What the user has asked of the number of clusters."""

    resolution: float | None = None
    max_clusters: int | None = None
    min_cluster_size: int | None = None
    n_clusters: int | None = None


class Decision(NamedTuple):
    """The clusters of a graph's microstates, before a method refines them."""

    graph: ItemGraph
    groups: Groups
    labels: Host
    """For each microstate."""
    is_cut: Host
    """For each cluster, whether it is part of a group that has no bottleneck."""
    penalty: float
    """The penalty at which the clusters are to be settled."""
    explanation: str

    @property
    def item_labels(self) -> Host:
        return self.labels[self.graph.states.of_item]


def coarser(run: Run, graph: ItemGraph, labels: Host, count: int) -> Host:
    """Join clusters in the order of the tree's levels, until `count` are left."""
    space, of_items = graph.items.space, labels[graph.states.of_item]
    valleys = Valleys.of(run, space, of_items, graph.items.copies)
    groups = None if valleys is None else valleys.groups()
    centres = run.stage("levels", cluster_centres, space, of_items)
    return merged(labels, merge_order(graph.penalized.weights, labels, centres, groups), count)


def finer(run: Run, graph: ItemGraph, labels: Host, propose: Proposer, resolution: float) -> Host:
    """Divide every cluster at a higher penalty. For a round cloud the penalty starts from nothing."""
    result, n_clusters = np.full(len(labels), -1), 0
    for cluster in range(labels.max() + 1):
        states = np.flatnonzero(labels == cluster)
        factor = resolution if graph.is_more_than_a_cloud(run, states) else resolution - 1
        parts = partition_of(run, graph, states, propose, factor)
        result[states], n_clusters = n_clusters + parts, n_clusters + parts.max() + 1
    return renumbered(result)


def at_least(run: Run, graph: ItemGraph, labels: Host, propose: Proposer, count: int) -> Host:
    """Divide the clusters at rising resolutions until there are `count`, or no resolution gives more."""
    for resolution in _RISING_RESOLUTIONS:
        if labels.max() + 1 >= count:
            break
        labels = finer(run, graph, labels, propose, resolution)
    return labels


def _limits_in_continua(graph: ItemGraph, labels: Host, unions: Host) -> Host:
    """Return for each part the most items that its union may hold, or 0 where all its unions can stand.

    A union that fills most of a connected piece of the graph is a continuum. Its limit is in proportion to
    the rest of that piece, so no size of another cluster tips the answer, and a far one has no say.
    """
    pieces = connected_components(graph.states.chain.flows, directed=False)[1]
    piece_of = commonest(labels, pieces, len(unions))
    sizes = np.bincount(labels[graph.states.of_item] + 1, graph.items.copies)[1:]
    largest = np.zeros(piece_of.max() + 1)
    np.maximum.at(largest, piece_of, np.bincount(unions, sizes)[unions])
    rest = np.bincount(piece_of, sizes) - largest
    limits = np.maximum(constants.TIMES_THE_REST * rest, 1)
    return np.where(largest > limits, limits, 0)[piece_of]


def join_slices(run: Run, graph: ItemGraph, groups: Host, labels: Host) -> Host:
    """Join the neighbouring parts of a group that no valley divides. A continuum keeps its parts."""
    count, of_items = labels.max() + 1, labels[graph.states.of_item]
    group_of, is_large = commonest(labels, groups, count), np.bincount(of_items + 1)[1:] > FEWEST_JOINED
    (candidates,) = np.nonzero(is_large & (np.bincount(group_of, is_large)[group_of] > 1))
    if not len(candidates):
        return labels
    places = np.append(places_among(candidates, count), -1)[of_items]
    valleys = Valleys.of(run, graph.items.space, places, graph.items.copies, measuring=BEFORE_JOINING)
    if valleys is None:
        return labels
    families, unions = group_of[candidates], np.arange(count)
    unions[candidates] = count + valleys.join_slices(families, limits=np.full(len(candidates), np.inf))
    limits = _limits_in_continua(graph, labels, unions)[candidates]
    if limits.any():
        limited = 2 * count + valleys.join_slices(families, limits=limits)
        unions[candidates] = np.where(limits > 0, limited, unions[candidates])
    return renumbered(np.append(unions, -1)[labels])


def _without_small(graph: ItemGraph, labels: Host, smallest: int) -> Host:
    large = without_small(labels, smallest, graph.sizes)
    if large.max() < 0:
        return np.minimum(labels, 0)
    return renumbered(attach_strays(graph.penalized.weights, large))


def _most_clusters(groups: Groups, n_found: int, counts: CountSettings) -> int | None:
    limits = [counts.n_clusters] if counts.n_clusters else []
    if counts.resolution and counts.resolution < 1:
        limits.append(max(1, round(n_found * counts.resolution)))
    if counts.max_clusters:
        separate = (
            groups.bottlenecks[0].n_parts
            if groups.bottlenecks and np.isinf(groups.bottlenecks[0].evidence)
            else 0
        )
        limits.append(max(counts.max_clusters, separate))
    return min(limits, default=None)


def _explained(groups: Groups, n_found: int) -> str:
    """For the user a gap is a significant split, so the graph's narrow places are called bottlenecks."""
    n_groups = int(groups.labels.max()) + 1
    if n_found == 1:
        reason = (
            "One cluster: the neighbour graph has no bottleneck, and no set of features divides the items."
        )
    elif not groups.bottlenecks:
        reason = f"{n_found} clusters: the parts of the neighbour graph that hold a random walk longest."
    else:
        weakest = min(bottleneck.evidence for bottleneck in groups.bottlenecks)
        reason = f"{n_found} clusters: bottlenecks in the neighbour graph set {n_groups} groups apart"
        if np.isfinite(weakest):
            reason += (
                f" ({'weak ' if weakest < constants.DECISIVE else ''}evidence {weakest:.0f} at the least)"
            )
        if n_found > n_groups:
            reason += ", and they are divided into the parts that hold a random walk longest"
        reason += "."
    if n_found > n_groups:
        return f"{reason} The runner-up was {n_groups}, by bottlenecks alone."
    if groups.refused:
        rival = n_found - 1 + groups.refused.n_parts
        return f"{reason} The runner-up was {rival}, with evidence of only {groups.refused.evidence:.1f}."
    return reason


def partition(run: Run, graph: ItemGraph, propose: Proposer, counts: CountSettings) -> Decision:
    """Return the finest partition that the data supports, moved coarser or finer as the settings ask.

    This is the one way from a graph to labels under the default rule.
    """
    groups = split_at_bottlenecks(
        run, graph, counts.min_cluster_size or smallest_part(len(graph.items.weights))
    )
    with run.on_host("division"):
        parts, factor = divide_groups(run, graph, groups.labels, propose), 1.0
        labels = join_slices(run, graph, groups.labels, parts)
        n_found = int(labels.max()) + 1
        if counts.resolution and counts.resolution > 1:
            factor *= counts.resolution
            labels = finer(run, graph, labels, propose, factor)
        elif labels.max() < parts.max():
            factor = 0.0  # the penalty would drive items out of the joined clusters again
        if counts.n_clusters:
            labels = at_least(run, graph, labels, propose, counts.n_clusters)
        if counts.min_cluster_size:
            labels = _without_small(graph, labels, counts.min_cluster_size)
        most = _most_clusters(groups, n_found, counts)
        if most and labels.max() + 1 > most:
            labels = coarser(run, graph, labels, most)
            factor = 0.0
    explanation = _explained(groups, n_found)
    count = int(labels.max()) + 1
    if count != n_found:
        explanation = f"{count} cluster(s), as the settings ask. Left alone, the answer is: {explanation}"
    group_of = np.zeros(count, int)
    group_of[labels[labels >= 0]] = groups.labels[labels >= 0]
    is_cut = np.bincount(group_of)[group_of] > 1
    return Decision(graph, groups, labels, is_cut, factor * graph.penalized.penalty, explanation)
