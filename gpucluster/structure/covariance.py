"""Whether the features of some items vary together beyond chance.

A group in which they do not is one round cloud, however its neighbour graph could be cut.
"""

import numpy as np

from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation.principal import MOST_COMPONENTS
from gpucluster_backends.arrays import Device, Host, squared_lengths
from gpucluster_backends.protocol import Backend

_FEWEST_ITEMS = 5
_SAMPLES = (400, 4000)
"""Strong covariance shows in a few items. Only where it does not are more looked at."""
_MOST_ENTRIES = 1 << 23
_PRIOR_ITEMS = 60
"""A feature's variance is drawn towards the mean variance as if by this many items."""
_CLIP = 4.0
"""Standard deviations. One large count must not pass for a direction."""
_POWER_STEPS = 30
_NOTHING = 1e-30
_TRACY_WIDOM = 3.0
"""Units of that law above the edge, which noise passes about twice in a thousand times."""


def _levelled(backend: Backend, block: Device, *, by_feature: bool) -> Device:
    """Even out the features' scales and the items' lengths, so that no noisier one stands out."""
    xp, n_items = backend.xp, len(block)
    block -= block.mean(axis=0)
    variances = squared_lengths(block.T) / n_items
    shrunk = (n_items * variances + _PRIOR_ITEMS * variances.mean()) / (n_items + _PRIOR_ITEMS)
    block /= xp.sqrt((shrunk if by_feature else variances.mean()) + 1e-300)
    block = xp.minimum(xp.maximum(block.astype(np.float32), -_CLIP), _CLIP)
    block /= xp.sqrt(squared_lengths(block) + _NOTHING)[:, None]
    block -= block.mean(axis=0)
    return block


def _largest_scatter(backend: Backend, block: Device) -> float:
    """Return the largest eigenvalue of blockᵀ block from below, by power iteration."""
    block = block if block.shape[1] <= len(block) else block.T
    scatter = block.T @ block if block.shape[1] <= _SAMPLES[0] else None
    vector = block.T @ (backend.xp.arange(len(block)) * 0.618034 % 1 - 0.5).astype(np.float32)
    for _ in range(_POWER_STEPS):
        vector = block.T @ (block @ vector) if scatter is None else scatter @ vector
        length = backend.xp.sqrt(vector @ vector)
        vector /= length + _NOTHING
    return float(length)


def independent_edge(variances: Host, n_items: int) -> float:
    """Return the limit of independent features' largest eigenvalue (Silverstein and Choi 1995)."""
    points = (1 - np.geomspace(1e-3, 0.999, 60)) / variances.max()
    return float(np.min(1 / points + (variances / (1 - points[:, None] * variances)).sum(axis=1) / n_items))


def chance_margin(degrees: int, n_features: int) -> float:
    """Return the factor by which the largest eigenvalue of noise may pass its limit."""
    sides = np.sqrt([degrees, n_features])
    return float(1 + _TRACY_WIDOM * (1 / sides).sum() ** (1 / 3) / sides.sum())


def features_covary(
    backend: Backend, space: DenseSpace | SparseSpace, items: Host, briefly: bool = False
) -> bool:
    """Compare the items' first principal component with that of independent features.

    Few features may be any axes of an embedding, so their own scales are not evened out: the items are then
    compared with a round cloud, which no rotation changes.
    """
    if len(items) < _FEWEST_ITEMS:
        return False
    points, order = backend.resident(space.points), np.random.default_rng(0).permutation(items)
    has_few = space.n_features <= MOST_COMPONENTS
    for size in _SAMPLES[:1] if briefly else _SAMPLES:
        size = min(size, max(_SAMPLES[0], _MOST_ENTRIES // points.shape[1]))
        block = points[backend.to_device(order[:size])]
        if isinstance(space, SparseSpace):
            block = block.toarray()
        block = _levelled(backend, block, by_feature=not has_few)
        degrees, n_features = len(block) - 1, block.shape[1]
        variances = backend.to_host((block * block).sum(axis=0)).astype(float) / degrees
        if not variances.any():
            return False
        if has_few:
            variances[:] = variances.mean()
        margin = chance_margin(degrees, n_features)
        if _largest_scatter(backend, block) / degrees > margin * independent_edge(variances, degrees):
            return True
        if size >= len(items):
            break
    return False
