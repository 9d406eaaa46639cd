"""Whether the features of some items vary together beyond chance.

A group in which they do not is one round cloud, however its neighbour graph could be cut.
"""

import numpy as np

from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation.pca import FEWEST_COMPONENTS, MOST_COMPONENTS
from gpucluster.structure import constants
from gpucluster_backends.arrays import Device, Host, squared_lengths
from gpucluster_backends.protocol import Backend


def _levelled(backend: Backend, block: Device) -> Device:
    """Clip far values and even out the items' lengths, so that no noisier one stands out."""
    xp = backend.xp
    block -= block.mean(axis=0)
    block /= xp.sqrt(squared_lengths(block.T).mean() / len(block) + 1e-300)
    block = xp.minimum(xp.maximum(block.astype(np.float32), -constants.CLIP), constants.CLIP)
    block /= xp.sqrt(squared_lengths(block) + 1e-30)[:, None]
    block -= block.mean(axis=0)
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


def features_covary(backend: Backend, space: DenseSpace | SparseSpace, items: Host) -> bool:
    """Compare the items' first principal component with that of independent features.

    Few features may be any axes of an embedding, so the items are then compared with a round cloud, which no
    rotation changes.
    """
    if len(items) < FEWEST_COMPONENTS:
        return False
    points, order = backend.resident(space.points), np.random.default_rng(0).permutation(items)
    has_few = space.n_features <= MOST_COMPONENTS
    for size in constants.SAMPLES[::2]:
        size = min(size, max(constants.SAMPLES[0], constants.MOST_ENTRIES // points.shape[1]))
        block = points[backend.to_device(order[:size])]
        if isinstance(space, SparseSpace):
            block = block.toarray()
        block = _levelled(backend, block)
        degrees, n_features = len(block) - 1, block.shape[1]
        variances = backend.to_host((block * block).sum(axis=0)).astype(float) / degrees
        if not variances.any():
            return False
        if has_few:
            variances[:] = variances.mean()
        margin = chance_margin(degrees, n_features)
        if _exceeds(backend, block, degrees * margin * independent_edge(variances, degrees)):
            return True
        if size >= len(items):
            break
    return False
