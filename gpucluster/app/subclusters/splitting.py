"""Split a batch of clusters at the bottlenecks in their own components."""

from typing import NamedTuple

import numpy as np

from gpucluster.app.subclusters.components import (
    OwnCluster,
    OwnFeatures,
    Signals,
    find_signals,
    own_gram,
    own_scores,
)
from gpucluster.app.subclusters.dips import confirmed, held_out_scores
from gpucluster.app.subclusters.profiles import Measurements
from gpucluster.app.subclusters.reading import ClusterBatch, OwnRows
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered
from gpucluster.graph.spaces import DenseSpace
from gpucluster.structure.graphs import build_graphs
from gpucluster.structure.grouping import Items, split_at_plain_bottlenecks
from gpucluster.structure.valleys import Valleys
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Device, Host

SMALLEST_SUBCLUSTER = 10
"""Among hundreds of features that were chosen for varying, fewer items stand apart by chance."""
_DRAWS = 20
_GRAMS_AT_ONCE = 32
"""Each takes 2 MB until its eigenproblem is solved."""


class Search(NamedTuple):
    """What every batch of a second look shares."""

    source: Measurements
    smallest: int
    by_correlation: bool
    batches: Host | None
    """For each item, if the first look was corrected for them."""


def _scores(
    backend: ApplicationBackend,
    search: Search,
    rows: list[Device],
    items: Host,
    groups: Host,
    features: list[OwnFeatures],
) -> list[tuple[Device, Device] | None]:
    """Return each group's rows in its own features, and their scores; None if all is noise."""
    source = search.source
    without_offsets = search.by_correlation and source.depths is None

    def with_gram(group: int) -> tuple[OwnCluster, Host | None]:
        members = np.flatnonzero(groups == group)
        weights = source.weights(items[members])
        cluster = OwnCluster(rows[group], weights, features[group], without_offsets)
        return cluster, own_gram(backend, cluster)

    def with_signals(pair: tuple[OwnCluster, Host | None]) -> tuple[OwnCluster, Signals | None]:
        cluster, gram = pair
        return cluster, None if gram is None else find_signals(cluster, gram)

    def with_scores(pair: tuple[OwnCluster, Signals | None]) -> tuple[Device, Device] | None:
        cluster, signals = pair
        return None if signals is None else (cluster.rows, own_scores(backend, cluster, signals))

    scored = []
    for start in range(0, len(features), _GRAMS_AT_ONCE):
        grams = backend.each(with_gram, range(start, min(start + _GRAMS_AT_ONCE, len(features))))
        with backend.on_host("small eigenproblems"):
            signals = backend.host.each(with_signals, grams)
        scored += backend.each(with_scores, signals)
    return scored


def _spans_batches(parts: Host, batches: Host) -> bool:
    """Tell whether every part has about the batches that the largest has, so that it is no batch itself.

    A few items cannot be spread over many batches, so they are held to what a draw by lot would reach.
    """
    counts = np.zeros((parts.max() + 1, batches.max() + 1), int)
    np.add.at(counts, (parts, batches), 1)
    usual, rng = counts[0] / counts[0].sum(), np.random.default_rng(0)

    def overlap(drawn: Host) -> Host:
        return np.minimum(drawn / drawn.sum(axis=-1, keepdims=True), usual).sum(axis=-1)

    pooled = counts.sum(axis=0) / len(parts)
    by_lot = (overlap(rng.multinomial(own.sum(), pooled, _DRAWS)).mean() for own in counts[1:])
    return all(overlap(own) > chance / 2 for own, chance in zip(counts[1:], by_lot, strict=True))


def split_batch(
    backend: ApplicationBackend, search: Search, reader: OwnRows, clusters: ClusterBatch
) -> tuple[Host, Host]:
    """Return each item's part, largest first, for the items of some clusters, and each cluster's figures.

    Those are the p-value of its split, and its separation.
    """
    labels, features = reader.labels, reader.features
    items = np.flatnonzero(np.isin(labels, clusters))
    groups, own = np.searchsorted(clusters, labels[items]), [features[cluster] for cluster in clusters]
    parts, figures = np.zeros(len(items), np.int32), np.full((len(clusters), 2), np.nan)
    with Run.within(backend) as run:
        scored = run.stage("scores", _scores, search, reader.of(backend, clusters), items, groups, own)
        signals = {group: pair for group, pair in enumerate(scored) if pair is not None}
        subsets = [
            Items(DenseSpace(scores), None, *np.ones((2, len(scores)))) for _, scores in signals.values()
        ]
        for (group, (rows, scores)), graph in zip(signals.items(), build_graphs(run, subsets), strict=True):
            found = renumbered(
                np.maximum(split_at_plain_bottlenecks(run, graph, search.smallest, scores.shape[1] + 1), 0)
            )
            members = np.flatnonzero(groups == group)
            if not found.any():
                continue
            weights, are_counts = search.source.weights(items[members]), search.source.depths is not None
            odds = run.stage("dips", held_out_scores, rows, weights, own[group], found, are_counts)
            with run.on_host("dips"):
                found, chance = confirmed(odds, weights, found, search.smallest)
            if found.any() and (
                search.batches is None or _spans_batches(found, search.batches[items[members]])
            ):
                valleys = Valleys.of(run, DenseSpace(scores), found)
                assert valleys is not None
                parts[members] = found
                figures[group] = chance, min(map(valleys.separation, valleys.neighbors))
    return parts, figures
