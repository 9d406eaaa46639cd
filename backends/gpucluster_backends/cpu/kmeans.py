"""Kernels for many k-means runs at once."""

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel
from gpucluster_backends.protocol import FIXED_POINT


@kernel
def nearest_centres(dots: Host, half_norms: Host, offsets: Host, start: int, nearest: Host) -> None:
    """From a centres × items tile, write each run's nearest centre; ties go to the first."""
    n_items = dots.shape[1]
    best = np.empty(n_items, np.float32)
    for run in range(len(offsets) - 1):
        chosen = nearest[run, start : start + n_items]
        for item in range(n_items):
            best[item] = np.inf
        for centre in range(offsets[run], offsets[run + 1]):
            line, half_norm, label = dots[centre], half_norms[centre], np.int32(centre - offsets[run])
            for item in range(n_items):
                score = half_norm - line[item]
                closer = score < best[item]
                chosen[item] = label if closer else chosen[item]
                best[item] = score if closer else best[item]


@kernel
def move_items(points: Host, nearest: Host, run: tuple[Host, Host], sums: Host, counts: Host) -> int:
    """Update one run's (labels, sampled) and its centres' sums by the items that changed centre."""
    labels, sampled = run
    scale = np.float32(FIXED_POINT)
    moves = 0
    for item in range(len(labels)):
        old, new = labels[item], nearest[item]
        if old == new:
            continue
        labels[item] = new
        if not sampled[item]:
            continue
        moves += 1
        point, joined = points[item], sums[new]
        counts[new] += 1
        for feature in range(len(point)):
            joined[feature] += np.int32(point[feature] * scale)
        if old >= 0:
            left = sums[old]
            counts[old] -= 1
            for feature in range(len(point)):
                left[feature] -= np.int32(point[feature] * scale)
    return moves
