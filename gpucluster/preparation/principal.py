"""Principal components, and how many of them stand above noise. Sparse input stays sparse."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.spectrum.lanczos import Operator, largest_eigenpairs, warn_unconverged
from gpucluster_backends.protocol import Array, Backend

WIDE = 16
"""From this many features on, noise directions are worth removing."""
MOST_COMPONENTS = 50
_FEWEST_COMPONENTS = 5
"""In fewer dimensions, chance gaps between items begin to look like clusters."""
_EXPLICIT = 2048
_MARGIN = 1.05
"""Covers the Tracy-Widom fluctuation of the largest eigenvalue of noise."""


class Projection(NamedTuple):
    """The map from a space's rows to component scores."""

    axes: Array  # (features, components)
    offsets: Array  # (components,)
    variances: Array
    feature_variances: Array

    def leading(self, count: int) -> "Projection":
        axes = np.ascontiguousarray(self.axes[:, :count])
        return Projection(axes, self.offsets[:count], self.variances[:count], self.feature_variances)

    def apply(self, backend: Backend, space: DenseSpace | SparseSpace) -> DenseSpace:
        scores = backend.product(backend.resident(space.points), backend.to_device(self.axes))
        return DenseSpace(np.ascontiguousarray(backend.to_host(scores)) - self.offsets)


def principal_components(backend: Backend, space: DenseSpace | SparseSpace, count: int) -> Projection:
    """Find up to `count` leading components."""
    n_items = len(space)
    mean = np.asarray(space.points.mean(axis=0))
    count = min(count, n_items - 1, space.n_features)
    if isinstance(space, DenseSpace) and min(space.points.shape) <= _EXPLICIT:
        variances, axes = _by_gram_matrix(backend, space, mean, count)
    else:
        variances, axes = _by_lanczos(backend, space, mean, count)
    axes *= np.where(axes[abs(axes).argmax(axis=0), np.arange(count)] < 0, -1, 1)
    if isinstance(space, DenseSpace):
        spread = np.einsum("ij,ij->j", space.points, space.points) / n_items - mean**2
    else:
        spread = _sparse_variances(space, mean)
    return Projection(np.ascontiguousarray(axes), mean @ axes, np.maximum(variances, 0) / n_items, spread)


def _sparse_variances(space: SparseSpace, mean: Array) -> Array:
    points, n_items = space.points, len(space)
    if space.factor is not None:
        scatter = (points.T @ points) @ space.factor
        return np.einsum("ij,ij->j", space.factor, scatter) / n_items - (mean @ space.factor) ** 2
    levels = space.offsets / np.sqrt(points.shape[1])
    squares = points.multiply(points).sum(axis=0) - 2 * (levels @ points) + levels @ levels
    return squares / n_items - (mean - levels.mean()) ** 2


def _by_gram_matrix(backend: Backend, space: DenseSpace, mean: Array, count: int) -> tuple[Array, Array]:
    points, tall = backend.resident(space.points), len(space) >= space.n_features
    centre = backend.to_device(mean)

    def scatter(part: slice) -> Array:
        block = points[part] - centre if tall else (points[:, part] - centre[part]).T
        return block.T @ block

    short, long = sorted(points.shape)
    parts = backend.tiles(long, 16 * short)
    gram = sum(sum(backend.each(scatter, parts[at : at + 8])) for at in range(0, len(parts), 8))
    values, vectors = linalg.eigh(backend.to_host(gram), subset_by_index=(short - count, short - 1))
    values, vectors = values[::-1], vectors[:, ::-1]
    if tall:
        return values, vectors.copy()
    axes = (space.points - mean).T @ vectors
    return values, axes * np.where(values > 1e-12 * values[0], 1 / np.sqrt(np.maximum(values, 1e-300)), 0)


def _by_lanczos(
    backend: Backend, space: DenseSpace | SparseSpace, mean: Array, count: int
) -> tuple[Array, Array]:
    points = backend.resident(space.points)
    transposed = backend.resident(space.transposed) if isinstance(space, SparseSpace) else points.T
    factor = getattr(space, "factor", None)
    factor = None if factor is None else backend.resident(factor)

    def to_features(vectors: Array) -> Array:
        if getattr(space, "centred", False):
            return vectors - vectors.mean(axis=0)
        return vectors if factor is None else factor @ vectors

    def apply(vectors: Array) -> Array:
        scores = backend.product(points, to_features(vectors))
        back = backend.product(transposed, scores - scores.mean(axis=0))
        return to_features(back) if factor is None else factor.T @ back

    pairs = largest_eigenpairs(backend, Operator(space.n_features, apply), count, tolerance=1e-5)
    warn_unconverged(pairs)
    return pairs.values, backend.to_host(to_features(pairs.vectors.T)).copy()


def count_above_noise(projection: Projection, n_items: int) -> int:
    """Count the components above the Marchenko-Pastur edge, or above a later cliff in the spectrum."""
    variances, n_features = projection.variances, len(projection.feature_variances)
    edge = projection.feature_variances.mean() * (1 + np.sqrt(n_features / (n_items - 1))) ** 2
    count = int((variances > _MARGIN * edge).sum())
    # Strong clusters inflate the mean variance and so the edge. Noise has no cliff before its tail.
    head = variances[: 3 * min(n_items, n_features) // 4]
    cliffs = np.flatnonzero((head[:-1] > 2 * head[1:]) & (head[:-1] > 1e-9 * head[0]))
    return max(count, int(cliffs.max(initial=-1)) + 1) if count else 0


def features_covary(projection: Projection, n_items: int) -> bool:
    """Tell whether the first component beats what independent features of these variances would give."""
    spread = np.maximum(projection.feature_variances, 0)
    return bool(
        projection.variances[0] > _MARGIN * (np.sqrt(spread.sum() / n_items) + np.sqrt(spread.max())) ** 2
    )


def signal_subspace(backend: Backend, space: DenseSpace | SparseSpace) -> tuple[Projection | None, bool]:
    """Return the projection that drops noise directions, if any, and whether the features covary."""
    if space.n_features < WIDE or len(space) <= _FEWEST_COMPONENTS:
        return None, False
    projection = principal_components(backend, space, MOST_COMPONENTS)
    count = count_above_noise(projection, len(space))
    if count == 0:
        return None, False
    return projection.leading(max(count, _FEWEST_COMPONENTS)), features_covary(projection, len(space))


def classical_scaling(backend: Backend, dissimilarities: Array) -> DenseSpace:
    """Place items so that their distances match dense dissimilarities as well as a few dimensions can."""
    if sparse.issparse(dissimilarities):
        raise ValueError("k-means cannot run on sparse dissimilarities. Use affinity='shared_neighbors'.")
    squared = backend.to_device(np.square(dissimilarities))

    def apply(vectors: Array) -> Array:
        products = backend.product(squared, vectors - vectors.mean(axis=0))
        return (products.mean(axis=0) - products) / 2

    pairs = largest_eigenpairs(
        backend, Operator(len(dissimilarities), apply), MOST_COMPONENTS, tolerance=1e-5
    )
    warn_unconverged(pairs)
    kept = max(1, int((pairs.values > 1e-9 * pairs.values[0]).sum()))
    vectors = backend.to_host(pairs.vectors)[:kept]
    return DenseSpace(np.ascontiguousarray(vectors.T * np.sqrt(np.maximum(pairs.values[:kept], 0))))
