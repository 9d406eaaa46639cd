"""Whether the features of some items vary together beyond chance.

A group in which they do not is one round cloud, however its neighbour graph could be cut.
"""

import numpy as np

from gpucluster.graph.spaces import DenseSpace, ScoreSpace, SparseSpace
from gpucluster.preparation.pca import FEWEST_COMPONENTS
from gpucluster.structure import constants
from gpucluster_backends.arrays import Device, Host, densified, squared_lengths
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import mean_down, sum_down


def _levelled(backend: Backend, block: Device) -> Device:
    """Clip far values and even out the items' lengths, so that no noisier one stands out."""
    xp = backend.xp
    block -= mean_down(block)
    block /= xp.sqrt(squared_lengths(block.T).mean() / len(block) + 1e-300)
    block = xp.minimum(xp.maximum(block.astype(np.float32), -constants.CLIP), constants.CLIP)
    block /= xp.sqrt(squared_lengths(block) + 1e-30)[:, None]
    block -= mean_down(block)
    return block


def _exceeds(backend: Backend, block: Device, limit: float) -> bool:
    """Tell whether blockᵀ block has an eigenvalue above `limit`. Power iteration finds it from below."""
    block = (block if block.shape[1] <= len(block) else block.T) * np.float32(limit**-0.5)
    scatter = block.T @ block if block.shape[1] <= constants.SAMPLES[0] else None
    vector = block.T @ (backend.xp.arange(len(block)) * 0.618034 % 1 - 0.5).astype(np.float32)
    vector /= backend.xp.sqrt(vector @ vector) + 1e-30
    # In these units it shrinks in noise, so it needs no scaling, and once it grows it has passed the limit.
    for _ in range(constants.MOST_ROUNDS // 3):
        for _ in range(6):
            before, vector = vector, block.T @ (block @ vector) if scatter is None else scatter @ vector
        if float(abs(vector).max()) > 1 or bool(vector @ vector > before @ before):
            return True
    return False


def independent_edge(variances: Host, n_items: int) -> float:
    """Return the limit of independent features' largest eigenvalue (Silverstein and Choi 1995)."""
    points = (1 - np.geomspace(1e-3, 0.999, 60)) / variances.max()
    return float(np.min(1 / points + (variances / (1 - points[:, None] * variances)).sum(axis=1) / n_items))


def chance_margin(degrees: int, n_features: int) -> float:
    """Return the factor by which the largest eigenvalue of noise may pass its limit."""
    sides = np.sqrt([degrees, n_features])
    return float(1 + constants.TRACY_WIDOM * (1 / sides).sum() ** (1 / 3) / sides.sum())


def _stretch_of_one_cloud(n_features: int) -> float:
    """Return the factor by which the first component of a single cloud may pass that of noise.

    A few features may be any axes of an embedding, or measures of one size, and any cloud is stretched in
    those. Among hundreds it takes a programme that many of them share.
    """
    return 1 + (constants.MANY_FEATURES / n_features) ** 2


def _block_covaries(backend: Backend, space: DenseSpace | SparseSpace, block: Device) -> bool:
    block = _levelled(backend, block)
    degrees, n_features = len(block) - 1, block.shape[1]
    variances = backend.to_host(sum_down(block * block)).astype(float) / degrees
    if not variances.any():
        return False
    stretch = _stretch_of_one_cloud(n_features)
    if isinstance(space, ScoreSpace):
        # Components never vary together. But those of noise are nearly round, since all lie at its edge.
        variances[:] = variances.mean()
        stretch = constants.LEADING_NOISE * _stretch_of_one_cloud(space.n_original)
    margin = chance_margin(degrees, n_features) * stretch
    return _exceeds(backend, block, degrees * margin * independent_edge(variances, degrees))


def features_covary(backend: Backend, space: DenseSpace | SparseSpace, items: Host) -> bool:
    """Compare the items' first principal component with that of independent features."""
    # No component holds more than all the features' variance.
    if len(items) < FEWEST_COMPONENTS or _stretch_of_one_cloud(space.n_features) > space.n_features:
        return False
    points, order = backend.resident(space.points), np.random.default_rng(0).permutation(items)
    for size in constants.SAMPLES[::2]:
        size = min(size, max(constants.SAMPLES[0], constants.MOST_ENTRIES // points.shape[1]))
        block = densified(points[backend.to_device(order[:size])])
        if _block_covaries(backend, space, block):
            return True
        if size >= len(items):
            break
    return False
