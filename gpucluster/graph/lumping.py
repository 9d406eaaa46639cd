"""Lump the items of a large graph into microstates, as Markov state models do, and come back.

Each state joins its strongest neighbour, so lumps seldom cross a bottleneck, and the slow processes
survive in a graph that is small enough to solve exactly.
"""

from typing import NamedTuple

import numpy as np

from gpucluster_backends.arrays import Anywhere, Device, entry_rows, row_sums, with_entries
from gpucluster_backends.protocol import Backend

_WEAKEST_JOIN = 0.01
"""A state that sends less than this share of its mass to any neighbour is a cluster in the making,
unless most of its mass leaves it.
"""
_RELAXATIONS = 3
_MOST_KEPT = 1 << 22
"""Entries of a lumped graph. In many dimensions the first few are nearly as large as the items' own."""


class Lumping(NamedTuple):
    """One round: a graph, whose diagonal holds the flow within its states, and the lumps that they form."""

    flows: Anywhere
    """None if it was too large to keep."""
    lumps: Anywhere  # int32


def lumped(backend: Backend, flows: Anywhere, n_states: int) -> tuple[Device, list[Lumping]]:
    """Return a graph of 1 to 1.5 times `n_states`, and the rounds that lead to it."""
    xp, graph, rounds = backend.xp, backend.resident(flows), list[Lumping]()
    while (size := graph.shape[0]) > 1.5 * n_states and graph.nnz:
        roots = backend.components(size, *_strongest_links(backend, graph, size - n_states))
        numbers = xp.cumsum(roots == xp.arange(size, dtype=np.int32)).astype(np.int32) - 1
        if (n_lumps := int(numbers[-1]) + 1) > 0.9 * size:
            break
        is_kept = not rounds or graph.nnz <= _MOST_KEPT
        rounds.append(Lumping(graph if is_kept else None, numbers[roots]))
        graph = backend.contract(graph, rounds[-1].lumps, n_lumps)
    return graph, rounds


def _strongest_links(backend: Backend, graph: Device, most: int) -> tuple[Device, Device]:
    xp = backend.xp
    masses = xp.maximum(row_sums(graph), 1e-300)
    # Measured against the neighbour's mass, so that large lumps do not swallow all around them.
    factors = 1 / xp.sqrt(masses)
    entries = backend.strongest_entries(graph, factors)
    is_tied = graph.data[entries] >= _WEAKEST_JOIN * masses
    (states,) = xp.nonzero((entries >= 0) & is_tied)
    if 2 * len(states) < len(masses):
        # In a vast cloud of many dimensions every lump has hundreds of weak links, and yet is no cluster.
        staying = row_sums(with_entries(graph, xp.where(entry_rows(graph) == graph.indices, graph.data, 0.0)))
        (states,) = xp.nonzero((entries >= 0) & (is_tied | (2 * staying < masses)))
    partners = graph.indices[entries[states]].astype(np.int32, copy=False)
    if len(states) > most:
        pulls = graph.data[entries[states]] * factors[states] * factors[partners]
        # In float32, so that the two ends of one link tie, whatever the last bits are.
        best = xp.argsort(-pulls.astype(np.float32), kind="stable")[:most]
        states, partners = states[best], partners[best]
    return states.astype(np.int32), partners


def state_of_items(backend: Backend, rounds: list[Lumping], n_items: int) -> Device:
    states = backend.xp.arange(n_items, dtype=np.int32)
    for finer in rounds:
        states = backend.resident(finer.lumps)[states]
    return states


def spread_back(backend: Backend, rounds: list[Lumping], memberships: Anywhere) -> Device:
    """Carry memberships from microstates to items, letting them diffuse a little in each kept round.

    Each step takes weighted means, so rows stay non-negative and keep their sums.
    """
    values = backend.resident(memberships)
    for finer in reversed(rounds):
        values = values[backend.resident(finer.lumps)]
        if finer.flows is None:
            continue
        flows = backend.resident(finer.flows)
        masses = row_sums(flows)
        (isolated,) = backend.xp.nonzero(masses == 0)
        kept, shares = values[isolated], 1 / backend.xp.maximum(masses, 1e-300)
        for _ in range(_RELAXATIONS):
            values = backend.scaled_product(flows, values, after=shares)
        values[isolated] = kept
    return values
