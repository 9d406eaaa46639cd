"""What each item of a weighted graph is drawn to. kernels/moves.cu makes the same choices."""

from typing import Any

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu import small_moves
from gpucluster_backends.cpu.compile import kernel

split_mix = kernel(small_moves.split_mix)
_gumbel = kernel(small_moves.gumbel)


@kernel
def strongest_entries(graph: tuple[Host, ...], factors: Host, start: int, stop: int, chosen: Host) -> None:
    starts, columns, weights = graph
    for item in range(start, stop):
        best, most = -1, 0.0
        for entry in range(starts[item], starts[item + 1]):
            pull = weights[entry] * factors[np.uint32(columns[entry])]
            if columns[entry] == item or pull <= 0:
                continue
            if pull > most or (pull == most and columns[entry] < columns[best]):
                best, most = entry, pull
        chosen[item] = best


@kernel
def best_moves(
    graph: tuple[Host, ...],
    state: tuple[Host, ...],
    plan: tuple[Any, ...],
    start: int,
    stop: int,
    moved: Host,
) -> None:
    """Write the choices of items `start` to `stop` over their labels in `moved`; `plan` holds a `Moves`."""
    starts, columns, weights = graph
    labels, masses, volumes = state
    penalty, heat, key, half = plan
    ties, met = np.zeros(len(volumes)), np.empty(len(volumes) + 1, np.uint32)
    for item in range(start, stop):
        stream = split_mix(key, item)
        if np.int64(stream >> np.uint64(63)) != half:
            continue
        n_met = 0
        for entry in range(np.uint64(starts[item]), np.uint64(starts[item + 1])):
            if columns[entry] != item and weights[entry] > 0:
                label = np.uint32(labels[np.uint32(columns[entry])])
                met[n_met] = label
                n_met += ties[label] == 0  # without a branch, which would often be mispredicted
                ties[label] += weights[entry]
        own, mass = labels[item], masses[item]
        best, most = own, ties[own] - penalty * mass * (volumes[own] - mass)
        if heat > 0 and n_met > (ties[own] > 0):
            most += heat * mass * _gumbel(split_mix(stream, own))
        for place in range(n_met):
            other = np.int32(met[place])
            if other != own:
                score = ties[other] - penalty * mass * volumes[other]
                if heat > 0:
                    score += heat * mass * _gumbel(split_mix(stream, other))
                if score > most or (score == most and best != own and other < best):
                    best, most = other, score
            ties[other] = 0
        moved[item] = best
