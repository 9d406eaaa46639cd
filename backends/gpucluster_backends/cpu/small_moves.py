"""Single moves in a graph so small that NumPy is done before a kernel is loaded.

They equal cpu/moves.py's.
"""

from typing import Any

import numpy as np

from gpucluster_backends.arrays import Host, HostMatrix, entry_rows
from gpucluster_backends.protocol import Moves


def split_mix(key: Any, place: Any) -> Any:
    """Return number `place` of the SplitMix64 sequence that starts at the uint64 `key`."""
    z = key + (np.uint64(place) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def gumbel(bits: Any) -> Any:
    """The largest of score + heat × this noise is a draw from the Boltzmann distribution."""
    return -np.log(-np.log(((bits >> np.uint64(12)) + 0.5) / 2.0**52))


def best_moves_by_table(graph: HostMatrix, labels: Host, masses: Host, volumes: Host, moves: Moves) -> Host:
    items, count, rows = np.arange(len(labels)), len(volumes), entry_rows(graph)
    weights = np.where(rows == graph.indices, 0.0, graph.data)
    ties = np.bincount(rows * count + labels[graph.indices], weights, len(items) * count).reshape(-1, count)
    own = labels[:, None] == np.arange(count)
    scores = ties - (moves.penalty * masses)[:, None] * np.where(own, volumes - masses[:, None], volumes)
    streams = split_mix(np.uint64(moves.key), items)
    if moves.heat > 0:
        scores += (moves.heat * masses)[:, None] * gumbel(split_mix(streams[:, None], np.arange(count)))
    scores[(ties <= 0) & ~own] = -np.inf
    best = scores.argmax(axis=1)
    moving = (streams >> np.uint64(63) == moves.half) & (scores[items, best] > scores[items, labels])
    return np.where(moving, best, labels).astype(np.int32)
