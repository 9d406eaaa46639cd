"""Whether some items are skewed as one cloud is not, so that they may hold groups that overlap."""

from functools import partial

import numpy as np

from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.structure import constants
from gpucluster_backends.arrays import Device, Host, densified, squared_lengths
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import mean_down


def _cubes(backend: Backend, points: Device) -> Device:
    """Sum over pairs of items the cube of their product, and the square of that."""
    xp, items = backend.xp, backend.xp.arange(len(points))
    products, cubed = points @ points.T, points * points * points
    terms = products * products
    terms *= products
    terms -= cubed @ cubed.T  # what each feature's own skew adds, which joins no items into groups
    terms[items, items] = 0.0
    terms = terms.ravel()
    return xp.concatenate([terms.sum(keepdims=True), (terms * terms).sum(keepdims=True)]).astype(np.float64)


def skewness(backend: Backend, points: Device) -> float:
    """Return the items' joint third moment in standard errors, in the manner of Mardia (1970).

    It is about 0 for a cloud that is symmetric about its centre, however that is turned or stretched, and for
    independent features. Three groups, or two unequal ones, are not symmetric.
    """
    points = points - mean_down(points)
    # A few far values must not drown the rest.
    limits = constants.CLIP * backend.xp.sqrt(squared_lengths(points.T) / len(points))
    points = backend.xp.minimum(backend.xp.maximum(points, -limits), limits)
    points = ((points - mean_down(points)) / (backend.xp.sqrt(limits @ limits) + 1e-300)).astype(np.float32)
    blocks = [points[at : at + constants.SAMPLES[1]] for at in range(0, len(points), constants.SAMPLES[1])]
    total, squares = backend.to_host(backend.summed(partial(_cubes, backend), blocks))
    return float(total / np.sqrt(2 * squares + 1e-300))


def is_skewed(backend: Backend, space: DenseSpace | SparseSpace, items: Host) -> bool:
    points, order = backend.resident(space.points), np.random.default_rng(0).permutation(items)
    for size in constants.SAMPLES:
        if size > constants.SAMPLES[0] and 4 * size * space.n_features > constants.MOST_ENTRIES:
            break
        found = skewness(backend, densified(points[backend.to_device(order[:size])]))
        if found > constants.SKEWED or size >= len(items):
            break
    return found > constants.SKEWED
