"""The default: a walk on the consensus of resampled looks redraws the clusters of one look at all items."""

import numpy as np

from gpucluster.estimator.prediction import memberships_from_votes
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import attach_strays, commonest, intersection
from gpucluster.graph.spaces import GivenSpace
from gpucluster.stochastic import diagnostics, iteration
from gpucluster.stochastic.clustering import spectrum
from gpucluster.stochastic.consensus import Consensus, balance, indicator_of_runs
from gpucluster.stochastic.ensembles import labelings_of
from gpucluster.stochastic.records import StochasticSettings, Walk
from gpucluster.stochastic.resampling import cluster_resamples
from gpucluster.structure.decision import Decision
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.grouping import ItemGraph, settle_items
from gpucluster.structure.look import Clustering
from gpucluster_backends.arrays import Host, is_sparse

_KMEANS_RUNS = 19


def _completed(graph: ItemGraph, labels: Host) -> Host:
    """Give the items that a resample has not seen the cluster of their neighbours."""
    of_item = graph.states.of_item
    of_states = attach_strays(graph.penalized.weights, commonest(of_item, labels, len(graph.sizes)))
    return np.where(labels >= 0, labels, of_states[of_item])


def _kmeans_runs(run: Run, embedding: Embedding, settings: StochasticSettings) -> list[Host]:
    """Make k-means runs if their settings were given. Distances between neighbours give no coordinates."""
    ensemble, space = settings.ensemble, embedding.space
    if not (ensemble.k_values or ensemble.n_runs) or (
        isinstance(space, GivenSpace) and is_sparse(space.points)
    ):
        return []
    return list(labelings_of(run, embedding, ensemble, settings.draws(embedding), _KMEANS_RUNS))


def _said(resamples: Host, n_moved: int) -> str:
    counts = resamples.max(axis=1) + 1
    span = f"{counts.min()}" if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"
    moved = f", and their consensus moved {n_moved:,} item(s)" if n_moved else ""
    return f"{len(resamples)} looks at resamples found {span}{moved}."


def refine_by_consensus(
    run: Run, embedding: Embedding, decision: Decision, settings: StochasticSettings, resolution: float | None
) -> Clustering:
    """Look at resamples, and let the items follow the walk on the resamples' consensus."""
    graph = decision.graph
    first = decision.item_labels
    groups = decision.groups.labels[graph.states.of_item]
    resamples = cluster_resamples(run, embedding, groups, settings.resampling(resolution))
    kmeans_runs = _kmeans_runs(run, embedding, settings)
    with run.on_host("ensemble"):
        runs = [
            intersection(own, groups)
            for own in (*(_completed(graph, own) for own in resamples), *kmeans_runs)
        ]
        labelings, items = np.array([first, *runs]), np.flatnonzero(first >= 0)
        consensus = Consensus(indicator_of_runs(labelings[:, items]), True)
    consensus = consensus.balanced_by(*run.saved_stage("scaling", balance, consensus))
    labels = first.copy()
    labels[items] = run.stage("iteration", iteration.follow_clusters, consensus, first[items])
    if graph.states.rounds:  # a microstate may lie across a border
        labels = run.stage(
            "settling", settle_items, graph.connectivities, labels, decision.penalty, settings.seed
        )
    fit = run.stage("memberships", diagnostics.agreement, consensus, labels[items])
    votes = np.zeros((len(embedding), fit.arrivals.shape[1]))
    votes[items] = fit.arrivals
    eigenvalues = Deferred(spectrum, consensus, votes.shape[1], None)
    walk = Walk(
        consensus,
        embedding.places_among(items),
        labelings,
        eigenvalues,
        np.empty((0, len(items))),
        fit.by_item,
    )
    explanation = f"{decision.explanation} {_said(resamples, int((labels != first).sum()))}"
    return Clustering(labels, memberships_from_votes(votes, labels), explanation, walk, graph, resamples)
