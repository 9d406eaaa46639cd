"""Find the samples that were measured in several batches, so that each is clustered once.

Else their shared noise would pass for structure, and each sample for a cluster.
"""

import numpy as np

from gpucluster.graph.partitions import indicator
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation.pca import WIDE
from gpucluster_backends.arrays import Anywhere, Device, Host, is_sparse
from gpucluster_backends.protocol import Backend

_NEARER = 1.3
"""The next item is this many times as far as an item's other measurements.

Many features make distances alike.
"""
_MOST_CONDITIONS = 12
"""So few sets, with one item in each batch, are the replicates of conditions, and stay clusters."""
_MOST_MEASUREMENTS = 10
_GLANCE = 100


def _first_of_each(backend: Backend, space: DenseSpace, batches: Host, items: Host) -> tuple[Host, Host]:
    """Return for some items the first of their measurements, and how many others there are."""
    count = min(int(batches.max()) + 1, _MOST_MEASUREMENTS, len(space) - 1)
    indices, distances = nearest_items(backend, space, space.queries(items), count, items)
    listed = np.column_stack([items, indices])
    met = batches[listed]
    is_new = ~np.tril(met[:, :, None] == met[:, None, :], -1).any(axis=2)
    is_gap = (distances[:, 1:] > _NEARER * distances[:, :-1]) & np.logical_and.accumulate(is_new, axis=1)[
        :, 1:-1
    ]
    n_others = (is_gap * np.arange(1, count)).max(axis=1, initial=0)
    return np.where(np.arange(count + 1) <= n_others[:, None], listed, len(space)).min(axis=1), n_others


def find_remeasured(backend: Backend, prepared: Anywhere, batches: Host) -> Host | None:
    """Return each item's first measurement, if most have others that are plainly nearer than the rest."""
    if is_sparse(prepared) or prepared.shape[1] < WIDE or len(batches) <= 2 * _MOST_CONDITIONS:
        return None
    space, items = (
        DenseSpace(backend.resident(prepared).astype(np.float64, copy=False)),
        np.arange(len(batches)),
    )
    glanced = np.sort(np.random.default_rng(0).permutation(items)[:_GLANCE])
    if np.mean(_first_of_each(backend, space, batches, glanced)[1] > 0) <= 0.5:
        return None
    firsts, n_others = _first_of_each(backend, space, batches, items)
    is_agreed = np.bincount(firsts, minlength=len(items))[firsts] == n_others + 1
    firsts = np.where(is_agreed, firsts, items)
    return firsts if len(np.unique(firsts)) > _MOST_CONDITIONS else None


def as_copies(backend: Backend, prepared: Anywhere, firsts: Host) -> Device:
    """Give all measurements of a sample their mean."""
    samples = np.unique(firsts, return_inverse=True)[1]
    rows = backend.to_host(backend.resident(prepared))
    means = indicator(samples).T @ rows / np.bincount(samples)[:, None]
    return backend.to_device(means[samples])
