"""Remove the differences between batches: each one's offset, and then what differs by kind of item."""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation.harmony import harmonised
from gpucluster.preparation.matching import batch_offsets
from gpucluster.preparation.principal import MOST_COMPONENTS, principal_components
from gpucluster_backends.arrays import Anywhere, Device, Host, densified, squared_lengths
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend


class Design(NamedTuple):
    """Each item's codes."""

    batches: list[Host]
    """For each annotation to correct for."""
    protected: Host | None = None


def _of_equal_length(backend: Backend, values: Device) -> Device:
    """Put standardised items back at one distance from the mean, which moving their batches has undone."""
    mean = values.mean(axis=0)
    values = values - mean
    lengths = backend.xp.sqrt(squared_lengths(values))
    return mean + values * (lengths.mean() / (lengths + 1e-300))[:, None]


def _aligned(backend: Backend, scores: Device, batches: Host, classes: Host) -> Device:
    offsets = batch_offsets(backend, backend.to_host(scores), batches, classes)
    scores = scores - backend.to_device(offsets)[backend.to_device(batches)]
    for own in range(classes.max() + 1):
        items = np.flatnonzero(classes == own)
        rows = backend.to_device(items)
        scores[rows] = harmonised(backend, scores[rows], batches[items])
    return scores


def without_batches(backend: Backend, prepared: Anywhere, design: Design, standardized: bool) -> Device:
    """Move the items within their leading components, for one annotation after another."""
    require_memory(32 * prepared.shape[0] * prepared.shape[1], "Correcting for batches", "Give n_components.")
    values = densified(backend.resident(prepared)).astype(np.float64)
    classes = np.zeros(len(values), int) if design.protected is None else design.protected
    for batches in design.batches:
        if values.shape[1] <= MOST_COMPONENTS:
            values = _aligned(backend, values, batches, classes)
        else:
            projection = principal_components(backend, DenseSpace(values), MOST_COMPONENTS)
            scores = projection.scores(backend, values)
            values += (_aligned(backend, scores, batches, classes) - scores) @ backend.to_device(
                projection.axes.T
            )
    return _of_equal_length(backend, values) if standardized else values
