"""Divide groups without a bottleneck, whose features vary together, into the most persistent parts."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.edges import matrix_components
from gpucluster.graph.louvain import PenalizedGraph, run_louvain
from gpucluster.graph.partitions import renumbered
from gpucluster.spectrum.modes import Chain, Modes, slow_modes
from gpucluster.structure import constants
from gpucluster.structure.evidence import mode_partition, most_clusters
from gpucluster.structure.grouping import ItemGraph
from gpucluster.structure.microstates import chain_of
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

Proposer = Callable[[Backend, PenalizedGraph, Host], Iterable[Host]]
"""A method's own partitions of a group, given its graph and the numbers of its states.

It runs on the host.
"""


def by_louvain(backend: Backend, graph: PenalizedGraph, states: Host) -> list[Host]:
    """The plainest proposer: greedy moves from single states."""
    start = backend.xp.arange(len(states), dtype=np.int32)
    return [backend.to_host(run_louvain(backend, graph, start, np.random.default_rng(0)))]


def modes_of(backend: Backend, graph: PenalizedGraph, count: int) -> Modes:
    chain = Chain(chain_of(graph.weights).flows, np.maximum(graph.masses, 1e-300))
    return slow_modes(backend, chain, renumbered(matrix_components(backend, chain.flows, 0.0)), count, 1e-3)


def rate_limit(graph: PenalizedGraph) -> float:
    """Only modes slower than this can raise the persistence, so their count bounds that of the clusters."""
    return graph.penalty * float(graph.masses.sum())


def counts_to_try(most: int) -> list[int]:
    """Every small number of clusters, and then steps of about a third: moves and merges fill the gaps."""
    counts = [2]
    while counts[-1] < most:
        counts.append(min(most, max(counts[-1] + 1, counts[-1] * 4 // 3)))
    return counts


def by_slow_modes(backend: Backend, graph: PenalizedGraph, states: Host) -> Iterator[Host]:
    """Propose, for rising m, the partition of m slow modes, with single items moved while that helps."""
    modes = modes_of(backend, graph, most_clusters(len(states)))
    most = max(2, int((modes.rates < rate_limit(graph)).sum()))
    for count in counts_to_try(min(most, modes.vectors.shape[1])):
        labels = mode_partition(modes.vectors[:, :count], graph.masses / graph.masses.sum())
        yield backend.to_host(
            run_louvain(backend, graph, backend.to_device(labels), np.random.default_rng(0))
        )


def can_gain(backend: Backend, graph: PenalizedGraph) -> bool:
    """Tell whether the slowest mode is below the limit."""
    if len(graph.masses) > constants.COARSE_STATES:
        return bool(modes_of(backend, graph, 2).rates[1] < rate_limit(graph))
    # No mode is that slow exactly if this matrix is positive definite.
    masses = graph.masses / graph.masses.sum()
    weights = graph.weights.toarray() / graph.masses.sum()
    limit = rate_limit(graph)
    try:
        np.linalg.cholesky(
            np.diag(weights.sum(axis=1) - limit * masses) - weights + 2 * limit * np.outer(masses, masses)
        )
    except np.linalg.LinAlgError:
        return True
    return False


def _most_persistent(backend: Backend, graph: PenalizedGraph, states: Host, propose: Proposer) -> Host:
    whole = np.zeros(len(states), int)
    return renumbered(max([whole, *propose(backend, graph, states)], key=graph.persistence))


def is_divisible(run: Run, graph: ItemGraph, states: Host) -> bool:
    """Tell whether some states may hold several clusters."""
    if graph.items.features is None:
        return False
    if not run.host_stage("division", can_gain, graph.penalized.subset(states)):
        return False
    return graph.is_more_than_a_cloud(run, states)


def partition_of(run: Run, graph: ItemGraph, states: Host, propose: Proposer, factor: float) -> Host:
    part = graph.penalized.subset(states)
    return run.host_stage(
        "division", _most_persistent, part._replace(penalty=factor * part.penalty), states, propose
    )


def divide_groups(run: Run, graph: ItemGraph, groups: Host, propose: Proposer) -> Host:
    """Divide each group, and each part again, for as long as that raises the persistence."""
    labels, n_clusters = np.full(len(groups), -1), 0
    waiting = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    while waiting:
        states = waiting.pop()
        parts = np.zeros(len(states), int)
        if is_divisible(run, graph, states):
            parts = partition_of(run, graph, states, propose, factor=1.0)
        if parts.any():
            waiting += [states[parts == part] for part in range(parts.max() + 1)]
        else:
            labels[states], n_clusters = n_clusters, n_clusters + 1
    return renumbered(labels)
