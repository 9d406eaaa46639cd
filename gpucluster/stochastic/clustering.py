"""The thesis's steps: consensus, scaling, the Perron cluster, and power iteration."""

import numpy as np

from gpucluster.estimator.prediction import memberships_from_votes
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.partitions import renumbered
from gpucluster.graph.weights import neighbor_graph
from gpucluster.stochastic import diagnostics, iteration
from gpucluster.stochastic.consensus import (
    Consensus,
    balance,
    indicator_of_neighbors,
    indicator_of_runs,
    linked_items,
    separate_parts,
)
from gpucluster.stochastic.ensembles import graph_labelings, labelings_of, within_parts
from gpucluster.stochastic.perron import Count, leading_eigenvalues, perron_cluster, unless_within_parts
from gpucluster.stochastic.records import StochasticSettings, Walk
from gpucluster.structure.constants import MOST_CLUSTERS
from gpucluster.structure.decision import CountSettings, partition
from gpucluster.structure.division import by_louvain
from gpucluster.structure.embedding import Embedding, drop_noise_directions
from gpucluster.structure.global_spectrum import EvidenceBar, best_splits
from gpucluster.structure.look import Clustering, link
from gpucluster_backends.arrays import Host, fetch_all

_SHARED_NEIGHBORS = 20
_MANY_K = 9
"""With runs at this many k, the first eigenvalues always stand apart, and the largest gap misleads."""


def _ensemble_runs(run: Run, embedding: Embedding, settings: StochasticSettings) -> Host:
    runs = labelings_of(run, embedding, settings.ensemble, settings.draws(embedding))
    if settings.ensemble.kind != "auto":
        return runs
    graph = neighbor_graph(run, embedding.space, settings.n_neighbors, settings.neighbor_search)
    splits = best_splits(run, graph, EvidenceBar.of(embedding.space, False), settings.max_clusters)
    if splits.ranked:
        runs = np.vstack([runs, graph_labelings(splits.ranked, len(runs) // 3)])
    if settings.n_clusters is None or settings.n_clusters > splits.parts.max():
        return within_parts(runs, splits.parts)
    return runs


def _consensus(run: Run, embedding: Embedding, settings: StochasticSettings) -> tuple[Consensus, Host]:
    """Return S, and the runs that it sums."""
    runs = np.empty((0, len(embedding)), int)
    if settings.affinity == "precomputed":
        return Consensus((embedding.values + embedding.values.T) / 2, False), runs
    if settings.affinity == "shared_neighbors":
        count = settings.n_neighbors or min(_SHARED_NEIGHBORS, max(1, len(embedding) // 4))
        neighbors = fetch_all(nearest_neighbors(run, embedding.space, count, settings.neighbor_search))
        return Consensus(indicator_of_neighbors(neighbors), True), runs
    runs = (
        embedding.values.T if settings.affinity == "labelings" else _ensemble_runs(run, embedding, settings)
    )
    return Consensus(indicator_of_runs(runs), True), runs


def spectrum(run: Run, consensus: Consensus, n_clusters: int | None, max_clusters: int | None) -> Host:
    most = max(n_clusters or 0, min(max_clusters or MOST_CLUSTERS, max(10, len(consensus) // 4)))
    return run.saved_stage("spectrum", leading_eigenvalues, consensus, most + 1)[0]


def _count(
    run: Run, embedding: Embedding, eigenvalues: Host, parts: Host, settings: StochasticSettings
) -> tuple[Count, Host | None]:
    """Return the number of clusters, and the clusters too if bottlenecks alone have decided it."""
    if settings.n_clusters:
        return Count(settings.n_clusters, f"{settings.n_clusters} clusters, as asked."), None
    if settings.selection == "gap":
        return perron_cluster(eigenvalues), None
    kind, k_values = settings.ensemble.kind, settings.ensemble.k_values
    many_k = kind == "kmeans" and (k_values is None or len(k_values) >= _MANY_K)
    if settings.affinity != "consensus" or not (kind == "auto" or many_k):
        return unless_within_parts(perron_cluster(eigenvalues), eigenvalues, int(parts.max()) + 1), None
    signal = embedding if kind == "auto" else drop_noise_directions(run, embedding)
    graph = link(run, signal, settings.n_neighbors, settings.neighbor_search)
    decision = partition(run, graph, by_louvain, CountSettings(max_clusters=settings.max_clusters))
    count = Count(min(int(decision.labels.max()) + 1, len(parts)), decision.explanation)
    is_plain = not decision.is_cut.any() and decision.labels.min() >= 0
    return count, decision.item_labels if is_plain else None


def _iterate(
    run: Run, consensus: Consensus, count: int, parts: Host, start: Host | None, settings: StochasticSettings
) -> iteration.Settled:
    n_items = len(consensus)
    if start is None and (count == 1 or (count == parts.max() + 1 and settings.n_vectors != 1)):
        return iteration.Settled(parts if count > 1 else np.zeros(n_items, int), np.empty((0, n_items)))
    if start is None:
        width = max(count, settings.n_vectors or count + iteration.SPARE_VECTORS)
        start = iteration.draw_start(settings.seed, n_items if settings.n_vectors == 1 else (n_items, width))
    follow = iteration.follow_vector if start.ndim == 1 else iteration.follow_block
    return iteration.Settled(
        *run.saved_stage("iteration", follow, consensus, start, count, settings.n_repeats)
    )


def by_perron_cluster(
    run: Run, embedding: Embedding, settings: StochasticSettings, start: Host | None
) -> Clustering:
    """Sum the runs, scale the sum, count the clusters from its eigenvalues, and iterate until they show."""
    whole, runs = _consensus(run, embedding, settings)
    items = linked_items(run, whole, settings.n_clusters or 2)
    consensus = whole.subset(items)
    consensus = consensus.balanced_by(*run.saved_stage("scaling", balance, consensus))
    eigenvalues = spectrum(run, consensus, settings.n_clusters, settings.max_clusters)
    parts = separate_parts(consensus, eigenvalues)
    (count, explanation), plain = _count(run, embedding, eigenvalues, parts, settings)
    if start is not None:
        start = np.bincount(embedding.places_among(items) + 1, start)[1:]
    if plain is not None and start is None and settings.n_vectors is None:
        # From random vectors the walk would repeat k-means' habit of halving the largest cluster.
        found = run.stage("iteration", iteration.follow_clusters, consensus, renumbered(plain[items]))
        trajectory = np.empty((0, len(items)))
    else:
        found, trajectory = _iterate(run, consensus, count, parts, start, settings)
    fit = run.stage("memberships", diagnostics.agreement, consensus, found)
    labels, votes = np.full(len(embedding), -1), np.zeros((len(embedding), fit.arrivals.shape[1]))
    labels[items], votes[items] = found, fit.arrivals
    walk = Walk(
        consensus, embedding.places_among(items), runs, Deferred.known(eigenvalues), trajectory, fit.by_item
    )
    return Clustering(labels, memberships_from_votes(votes, labels), explanation, walk)
