"""Give a first look's tree the clusters of a second look, before its levels and tests are made."""

from dataclasses import replace

import numpy as np

from gpucluster.app.subclusters.placing import Subclusters
from gpucluster.app.subclusters.rounds import SecondLook, look_again
from gpucluster.app.subclusters.splitting import Search
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered, size_order, spread_to_rows, stability_of
from gpucluster.sentences import listing
from gpucluster.stochastic.resampling import SHARE
from gpucluster.structure.tree import ClusterTree, Subdivision
from gpucluster_backends.arrays import Host

_RESAMPLES = 4


def _stability(run: Run, search: Search, first: Host, second: SecondLook) -> Host:
    """Look again at resamples of the clusters that were divided. The others get 1."""
    divided = np.flatnonzero(np.bincount(second.origins) > 1)
    found = []
    for number in range(_RESAMPLES if len(divided) else 0):
        is_drawn = np.random.default_rng([run.seed, number]).random(len(first)) < SHARE
        drawn = renumbered(np.where(is_drawn & np.isin(first, divided), first, -1))
        again = look_again(run, search, drawn)
        found.append(drawn if again is None else again.labels)
    return np.where(np.isin(second.origins, divided), stability_of(second.labels, np.array(found)), 1.0)


def take_second_look(run: Run, search: Search, first: ClusterTree) -> SecondLook | None:
    """Look again at the first copy of each item. Stability is measured if that of the first look was."""
    rows = first.placed.rows
    distinct = np.full(len(first.labels), -1)
    distinct[rows] = first.labels[rows]
    second = look_again(run, search, distinct)
    if second is None:
        return None
    return second._replace(
        labels=spread_to_rows(second.labels[rows], first.placed.places),
        stability=None if first.stability is None else _stability(run, search, distinct, second),
    )


def _memberships(first: ClusterTree, labels: Host) -> Host:
    """An item that has moved takes its membership of its first cluster with it."""
    memberships = np.zeros((len(labels), labels.max() + 1))
    memberships[:, : first.n_clusters] = first.memberships
    moved = np.flatnonzero(labels != first.labels)
    shares = memberships[moved, first.labels[moved]]
    memberships[moved, first.labels[moved]] = 0
    memberships[moved, labels[moved]] += shares
    return memberships


def _reason(first: ClusterTree, subclusters: Subclusters, n_moved: int) -> str:
    if not len(subclusters.clusters):
        return f"{first.reason} A second look moved {n_moved:,} items to the clusters that they are like."
    found = [f"cluster {own} apart from {subclusters.parents[own]}" for own in subclusters.clusters]
    return (
        f"{len(subclusters.parents)} clusters. A second look inside each cluster, with its own features, "
        f"found gaps that set {listing(found, 12)}. The first look found: {first.reason}"
    )


def subdivide(first: ClusterTree, second: SecondLook) -> ClusterTree:
    """Return the tree whose answer is the second look's clusters, numbered by falling size."""
    order = size_order(second.labels)
    origins = second.origins[order]
    subclusters = Subclusters(
        clusters=np.flatnonzero(order >= first.n_clusters),
        parents=np.argsort(order)[origins],
        model=second.model.of_clusters(order),
        are_counts=second.are_counts,
    )
    parents = np.where(second.labels < 0, -1, second.origins[second.labels])
    parents_order = size_order(parents)
    subdivision = Subdivision(
        parents=renumbered(parents, parents_order),
        figures=second.figures[parents_order],
        subclusters=subclusters if len(subclusters.clusters) else None,
    )
    stability = None
    if first.stability is not None and second.stability is not None:
        stability = first.stability[origins] * second.stability[order]
    return replace(
        first,
        labels=renumbered(second.labels, order),
        memberships=_memberships(first, second.labels)[:, order],
        reason=_reason(first, subclusters, n_moved=int((second.labels != first.labels).sum())),
        stability=stability,
        subdivision=subdivision,
    )
