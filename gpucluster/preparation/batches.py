"""Remove the differences between batches: each one's offset, and then what differs by kind of item."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.graph.copies import equalize_copies, fingerprints, first_copies
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation.harmony import harmonised
from gpucluster.preparation.mutual_neighbors import batch_offsets, batches_differ
from gpucluster.preparation.pca import MOST_COMPONENTS, principal_components
from gpucluster_backends.arrays import Anywhere, Device, Host, densified, squared_lengths, take_rows
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

_TESTED, _TESTED_OF_EACH = 3000, 10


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


def has_effect(backend: Backend, prepared: Anywhere, batches: Host) -> bool:
    """Tell whether the batches differ at all, in the leading components of a sample."""
    seen = sample_with_every_cluster(batches, _TESTED, _TESTED_OF_EACH)
    space = DenseSpace(densified(take_rows(backend.resident(prepared), seen)).astype(np.float64))
    if space.n_features > MOST_COMPONENTS:
        space = principal_components(backend, space, MOST_COMPONENTS).apply(backend, space)
    return batches_differ(backend, space, batches[seen])


def without_batches(backend: Backend, prepared: Anywhere, design: Design, standardized: bool) -> Device:
    """Move the items within their leading components, for one annotation after another."""
    require_memory(32 * prepared.shape[0] * prepared.shape[1], "Correcting for batches", "Give n_components.")
    values = densified(backend.resident(prepared)).astype(np.float64)
    classes = np.zeros(len(values), int) if design.protected is None else design.protected
    twins = first_copies(fingerprints(values))  # copies that are to be moved alike
    for codes in (classes, *design.batches):
        twins = first_copies(twins * (codes.max() + 1) + codes)
    for batches in design.batches:
        if values.shape[1] <= MOST_COMPONENTS:
            values = _aligned(backend, values, batches, classes)
        else:
            projection = principal_components(backend, DenseSpace(values), MOST_COMPONENTS)
            scores = projection.scores(backend, values)
            values += (_aligned(backend, scores, batches, classes) - scores) @ backend.to_device(
                projection.axes.T
            )
    values = _of_equal_length(backend, values) if standardized else values
    equalize_copies(backend, values, twins)
    return values


def batch_codes(batch: Any, n_items: int) -> Any:
    """Number the batches by first appearance."""
    if np.shape(batch) != (n_items,):
        raise InputError(
            f"batch must name one batch for each of the {n_items} items, not shape {np.shape(batch)}."
        )
    codes = pd.factorize(pd.Series(list(batch), dtype=object))[0]
    if codes.min() < 0:
        raise InputError(f"{(codes < 0).sum()} item(s) have no batch, the first at row {codes.argmin()}.")
    if codes.max() + 1 > n_items / 2:
        raise InputError(
            f"There are {codes.max() + 1} batches for {n_items} items, so a correction would leave nothing."
        )
    return codes
