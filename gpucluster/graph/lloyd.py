"""Lloyd's iteration for k-means runs that advance together: one matrix product serves all their centres."""

from collections.abc import Callable

import numpy as np

from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import FIXED_POINT, Backend, Clusterings


def offsets_of(backend: Backend, sizes: Host) -> Device:
    return backend.to_device(np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32))


def start_runs(backend: Backend, centres: Device, sizes: Host, sampled: Device) -> Clusterings:
    """`sizes` counts each run's centres, and `sampled` marks the items that may move those."""
    xp = backend.xp
    return Clusterings(
        offsets=offsets_of(backend, sizes),
        sampled=sampled,
        labels=xp.full(sampled.shape, -1, np.int32),
        sums=xp.zeros(centres.shape, np.int64),
        counts=xp.zeros(len(centres), np.int64),
    )


def advance_runs(
    backend: Backend,
    points: Device,
    centres: Device,
    runs: Clusterings,
    n_steps: int,
    constrain: Callable[[Device], Device],
) -> tuple[Device, Device]:
    """Return the centres after some steps, and for each run the number of items that the last one moved.

    `constrain` turns the clusters' means into float32 centres. A centre without items stays.
    """
    xp = backend.xp
    for _ in range(n_steps):
        moves = backend.lloyd_step(points, centres, runs)
        counts = runs.counts[:, None]
        means = runs.sums / (xp.maximum(counts, 1) * FIXED_POINT)
        centres = constrain(xp.where(counts > 0, means, centres))
    return centres, moves
