"""Move items, and then whole clusters, to where they persist longest.

A partition's persistence is the weight that stays within its clusters, less `penalty` × Σ (cluster mass)²,
which is what would stay by chance. With its sign turned it is the energy of a Potts magnet under the
paper's penalty, weighted by degree.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpucluster_backends.arrays import Anywhere, Device, Host, entry_rows
from gpucluster_backends.protocol import Backend, Moves
from gpucluster_backends.reductions import count_marked

_COLD_SWEEPS = 12
_SETTLED = 0.001
"""Sweeps end when one moves at most this share of the items."""


class PenalizedGraph(NamedTuple):
    weights: Anywhere
    """Symmetric CSR. The diagonal holds what lies within a lump."""
    masses: Anywhere
    penalty: float

    def subset(self, states: Host) -> "PenalizedGraph":
        """Keep some states of a host graph, with the masses that they have in the whole."""
        if len(states) == len(self.masses):
            return self
        return PenalizedGraph(self.weights[states][:, states], self.masses[states], self.penalty)

    def persistence(self, labels: Host) -> float:
        """Score a partition of a host graph."""
        within = self.weights.data[labels[entry_rows(self.weights)] == labels[self.weights.indices]].sum()
        return float(within - self.penalty * np.square(np.bincount(labels, self.masses)).sum())


def sweep(
    backend: Backend,
    graph: PenalizedGraph,
    labels: Device,
    count: int,
    heat: float,
    key: int,
    frozen: Device | None,
) -> Device:
    """Let every item choose its cluster once, a random half at a time. `frozen` clusters stay as they are."""
    weights, masses = backend.resident(graph.weights), backend.resident(graph.masses)
    for half in (0, 1):
        volumes = backend.totals(labels, masses, count) if graph.penalty else backend.xp.zeros(count)
        moved = backend.best_moves(weights, labels, masses, volumes, Moves(graph.penalty, heat, key, half))
        labels = moved if frozen is None else backend.xp.where(frozen[labels] | frozen[moved], labels, moved)
    return labels


def move_items(
    backend: Backend,
    graph: PenalizedGraph,
    start: Device,
    rng: np.random.Generator,
    heats: Iterable[float] = (),
    frozen: Device | None = None,
) -> Device:
    """Sweep at each of `heats`, and then in the cold until the items stay where they are."""
    labels, count = start.astype(np.int32, copy=False), int(start.max()) + 1
    for heat in heats:
        labels = sweep(backend, graph, labels, count, heat, int(rng.integers(2**63)), frozen)
    for _ in range(_COLD_SWEEPS):
        before, labels = labels, sweep(backend, graph, labels, count, 0.0, int(rng.integers(2**63)), frozen)
        if count_marked(before != labels) <= _SETTLED * len(labels):
            break
    return labels


def compacted(backend: Backend, labels: Device) -> tuple[Device, int]:
    """Close the gaps in the numbering, and count the clusters."""
    used = backend.xp.zeros(int(labels.max()) + 1, np.int32)
    used[labels] = 1
    numbers = backend.xp.cumsum(used).astype(np.int32)
    return numbers[labels] - 1, int(numbers[-1])


def run_louvain(
    backend: Backend,
    graph: PenalizedGraph,
    start: Device,
    rng: np.random.Generator,
    heats: Iterable[float] = (),
) -> Device:
    """Settle the items, let the clusters that they form move as wholes in the same way, and settle again."""
    labels, count = compacted(backend, move_items(backend, graph, start, rng, heats))
    if count == len(labels):
        return labels
    clusters = PenalizedGraph(
        backend.contract(backend.resident(graph.weights), labels, count),
        backend.totals(labels, backend.resident(graph.masses), count),
        graph.penalty,
    )
    joined = run_louvain(backend, clusters, backend.xp.arange(count, dtype=np.int32), rng)
    if int(joined.max()) + 1 == count:
        return labels
    return compacted(backend, move_items(backend, graph, joined[labels], rng))[0]
