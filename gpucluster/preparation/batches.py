"""Remove the differences between batches from component scores."""

import numpy as np

from gpucluster_backends.arrays import Device, Host, squared_lengths
from gpucluster_backends.protocol import Backend

HARMONY_FROM = 150
"""Harmony aligns groups of some 30 items each.

With fewer than five of those, centring is all that can be done.
"""


def centred_by_batch(backend: Backend, values: Device, batches: Host) -> Device:
    """Move every batch's mean to the mean of all."""
    own = backend.to_device(batches)
    members = (own[:, None] == backend.xp.arange(batches.max() + 1)).astype(values.dtype)
    means = (members.T @ values) / members.sum(axis=0)[:, None]
    return values - (means - values.mean(axis=0))[own]


def of_equal_length(backend: Backend, values: Device) -> Device:
    """Put standardised items back at one distance from the mean, which centring their batches has undone."""
    mean = values.mean(axis=0)
    values = values - mean
    lengths = backend.xp.sqrt(squared_lengths(values))
    return mean + values * (lengths.mean() / (lengths + 1e-300))[:, None]


def harmonised(scores: Host, batches: Host, threads: int) -> Host:
    """Align the batches within each of many soft clusters, by Harmony (Korsunsky and others 2019).

    It runs on the host.
    """
    if len(scores) < HARMONY_FROM or scores.shape[1] < 2:
        return scores
    import harmonypy

    mean, unit = scores.mean(axis=0), scores.std() or 1.0
    found = harmonypy.run_harmony(
        (scores - mean) / unit, {"batch": batches}, "batch", verbose=False, ncores=threads
    )
    return np.asarray(found.Z_corr, float) * unit + mean
