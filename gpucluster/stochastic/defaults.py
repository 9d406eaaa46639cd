"""The default: the consensus of k-means runs and graph partitions, none of which crosses a gap."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from gpucluster.estimator.prediction import led_by, redrawn
from gpucluster.estimator.sample import Clustering, Sample
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.moves import PenalizedGraph, condensed, settled
from gpucluster.graph.partitions import intersection
from gpucluster.graph.spaces import GivenSpace
from gpucluster.stochastic import diagnostics, iteration
from gpucluster.stochastic.clustering import spectrum
from gpucluster.stochastic.consensus import Consensus, balance, indicator_of_runs
from gpucluster.stochastic.ensembles import labelings_of
from gpucluster.stochastic.records import StochasticSettings, Walk
from gpucluster.structure.decision import Wishes, decide
from gpucluster.structure.division import counts_to_try, is_divisible
from gpucluster.structure.evidence import mode_partition, most_clusters
from gpucluster.structure.grouping import GroupedGraph, settle_items
from gpucluster_backends.arrays import Host, is_sparse
from gpucluster_backends.protocol import Backend

_KMEANS_RUNS = 19
_FACTORS = np.geomspace(0.5, 2.0, 24)
"""The graph runs' penalties, as multiples of the usual one."""
_BORDERS = 3
"""Drawings of the borders at the gaps, so that the runs differ where those are in doubt."""
_BORDER_HEATS = (0.1, 0.05)
_ROUNDS = 2


def _condensed_runs(backend: Backend, graph: PenalizedGraph, factor: float, seed: int) -> Host:
    def one(run: int) -> Host:
        own = graph._replace(penalty=factor * _FACTORS[run] * graph.penalty)
        start = backend.xp.arange(len(graph.masses), dtype=np.int32)
        return backend.to_host(condensed(backend, own, start, np.random.default_rng([seed, run])))

    return np.array(backend.each(one, range(len(_FACTORS))))


def _graph_runs(run: Run, grouped: GroupedGraph, factor: float, seed: int) -> Host:
    """Partition every group that can be divided, at each penalty.

    Without such a group, a few runs say all.
    """
    graph, groups = grouped.graph, grouped.groups.labels
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    divisible = [states for states in members if factor > 1 or is_divisible(run, graph, states)]
    runs = np.zeros((len(_FACTORS) if divisible else _BORDERS, len(groups)), np.int32)
    for states in divisible:
        runs[:, states] = run.host_stage(
            "graph runs", _condensed_runs, graph.penalized.subset(states), factor, seed
        )
    return runs[:, graph.states.of_item]


def by_power_iteration(
    runs: Host, settings: StochasticSettings, backend: Backend, graph: PenalizedGraph, states: Host
) -> Iterator[Host]:
    """Propose, for rising k, the partition of the walk's k slowest combinations; `runs` label the states."""
    consensus = Consensus(indicator_of_runs(runs[:, states]), True)
    consensus = consensus.balanced_by(*balance(backend, consensus))
    most, rng = most_clusters(len(states)), np.random.default_rng(settings.seed)
    start = rng.random((len(states), max(settings.n_vectors or 0, most + iteration.SPARE_VECTORS)))
    *_, levels = islice(
        iteration.slowest_combinations(backend, consensus, start, most, settings.n_repeats), _ROUNDS
    )
    for count in counts_to_try(levels.shape[1]) if levels.shape[1] > 1 else ():
        labels = mode_partition(levels[:, :count], np.ones(len(states)))
        yield backend.to_host(settled(backend, graph, backend.to_device(labels), rng))


def _ensemble(
    run: Run, sample: Sample, grouped: GroupedGraph, settings: StochasticSettings, wishes: Wishes
) -> Host:
    graph, groups = grouped.graph, grouped.groups.labels[grouped.graph.states.of_item]
    borders = [
        run.stage("borders", settle_items, graph.ties, groups, 0.0, settings.seed + turn, _BORDER_HEATS)
        if groups.max()
        else groups
        for turn in range(_BORDERS)
    ]
    runs = list(_graph_runs(run, grouped, max(1.0, wishes.resolution or 1.0), settings.seed))
    # Distances between neighbours alone give k-means no coordinates.
    if not (isinstance(sample.space, GivenSpace) and is_sparse(sample.space.points)):
        runs = [*labelings_of(run, sample, settings.ensemble, settings.draws(sample), _KMEANS_RUNS), *runs]
    return np.array([intersection(labels, borders[at % _BORDERS]) for at, labels in enumerate(runs)])


def by_default_rule(run: Run, sample: Sample, settings: StochasticSettings, wishes: Wishes) -> Clustering:
    """Run the ensemble, let its walk propose clusters, and read memberships from one step of the walk."""
    grouped = sample.grouped(run, settings.n_neighbors, settings.neighbor_search, None)
    graph, of_item = grouped.graph, grouped.graph.states.of_item
    runs = _ensemble(run, sample, grouped, settings, wishes)
    representatives = np.empty(len(graph.sizes), int)
    representatives[of_item[::-1]] = np.arange(len(of_item))[::-1]
    decision = decide(run, grouped, partial(by_power_iteration, runs[:, representatives], settings), wishes)
    labels = decision.labels[of_item]
    if graph.states.rounds and decision.is_cut.any():
        labels = run.stage("settling", settle_items, graph.ties, labels, decision.penalty, settings.seed)
    items = np.flatnonzero(labels >= 0)
    consensus = Consensus(indicator_of_runs(runs[:, items]), True)
    consensus = consensus.balanced_by(*run.saved_stage("scaling", balance, consensus))
    best = run.stage("iteration", diagnostics.likeliest_arrivals, consensus, labels[items])
    labels[items] = redrawn(labels[items], best, decision.is_cut)
    fit = run.stage("memberships", diagnostics.agreement, consensus, labels[items])
    votes = np.zeros((len(sample), fit.arrivals.shape[1]))
    votes[items] = fit.arrivals
    eigenvalues = Deferred(spectrum, consensus, votes.shape[1], None)
    walk = Walk(consensus, items, runs, eigenvalues, np.empty((0, len(items))), fit.by_item)
    return Clustering(labels, led_by(votes, labels), decision.explanation, walk, graph)
