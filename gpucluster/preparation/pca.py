"""Principal components, and how many of them stand above noise. Sparse input stays sparse."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation.gram import gram_matrix
from gpucluster.preparation.sparse_covariance import (
    Covariance,
    column_means,
    covariance_in_float32,
    covariance_in_float64,
)
from gpucluster.spectrum.krylov import leading_eigenpairs
from gpucluster.spectrum.lanczos import Operator
from gpucluster_backends.arrays import Anywhere, Device, Host, squared_lengths
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import mean_down

WIDE = 16
"""From this many features on, noise directions are worth removing."""
MOST_COMPONENTS = 50
GRAM_SIDE = 2048
"""Up to this many features, or items, their Gram matrix costs less than the products that avoid it."""
FEWEST_COMPONENTS = 5
"""In fewer dimensions, chance gaps between items begin to look like clusters."""
NEAR_THE_MEAN = 64
"""Rows whose mean is taken from all before their products, so that a large mean costs no digits."""
_SPARE_COMPONENTS = 10
_DIAGONALISED = 600
_IN_FLOAT32_FROM = 1 << 20
"""Stored entries."""
_FLOAT32_SPAN = 1e-4
"""A variance below this share of the largest, or of the squared mean, is sought again in float64."""
_MARGIN = 1.05
"""Covers the Tracy-Widom fluctuation of the largest eigenvalue of noise."""


class Projection(NamedTuple):
    """The map from a space's rows to component scores."""

    axes: Host  # (features, components)
    offsets: Host  # (components,)
    variances: Host
    total_variance: float

    def leading(self, count: int) -> "Projection":
        axes = np.ascontiguousarray(self.axes[:, :count])
        return Projection(axes, self.offsets[:count], self.variances[:count], self.total_variance)

    def scores(self, backend: Backend, rows: Device) -> Device:
        scores = backend.product(rows, backend.resident(self.axes))
        scores -= backend.resident(self.offsets)
        return scores

    def apply(self, backend: Backend, space: DenseSpace | SparseSpace) -> DenseSpace:
        return DenseSpace(self.scores(backend, backend.resident(space.points)))


def turned_positive(axes: Host) -> Host:
    """Turn each axis so that its largest entry is positive."""
    largest = axes[abs(axes).argmax(axis=0), np.arange(axes.shape[1])]
    return np.ascontiguousarray(axes * np.where(largest < 0, -1, 1))


def projection_of(backend: Backend, axes: Device, mean: Device, variances: Host, total: float) -> Projection:
    found = turned_positive(backend.to_host(axes))
    return Projection(found, backend.to_host(mean) @ found, np.maximum(variances, 0), total)


def _eigenpairs(backend: Backend, gram: Device, count: int) -> tuple[Host, Device]:
    size = len(gram)
    if size > _DIAGONALISED:
        return leading_eigenpairs(backend, Operator(size, lambda block: backend.product(gram, block)), count)
    with backend.on_host("small eigenproblems"):
        values, vectors = np.linalg.eigh(
            backend.to_host(gram)
        )  # LAPACK's partial solver fails on repeated values
    return values[::-1][:count], backend.to_device(vectors[:, ::-1][:, :count])


def components_of_gram(backend: Backend, moments: Device, origin: Device, count: int) -> Projection:
    """Find components from a `gram_matrix` that has been divided by the number of items."""
    xp, n_features = backend.xp, len(origin)
    offset, diagonal = moments[-1, :-1], xp.arange(n_features)
    gram = moments[:-1, :-1] - offset[:, None] * offset
    variances, axes = _eigenpairs(backend, gram, count)
    return projection_of(backend, axes, origin + offset, variances, float(gram[diagonal, diagonal].sum()))


def components_of_rows(
    backend: Backend, rows_at: Callable[[slice], Device], n_items: int, count: int
) -> Projection:
    """Find the components of dense rows that are made a block at a time, and outnumber their features."""
    origin = rows_at(slice(0, NEAR_THE_MEAN)).mean(axis=0)
    moments = gram_matrix(backend, rows_at, n_items, origin, slice(0, n_items))
    moments /= n_items
    return components_of_gram(backend, moments, origin, count)


def principal_components(backend: Backend, space: DenseSpace | SparseSpace, count: int) -> Projection:
    """Find up to `count` leading components."""
    n_items, points = len(space), backend.resident(space.points)
    count = min(count, n_items - 1, space.n_features)
    if isinstance(space, SparseSpace):
        return _of_sparse(backend, space, count)
    if space.n_features <= min(n_items, GRAM_SIDE):
        return components_of_rows(backend, points.__getitem__, n_items, count)
    mean = mean_down(points)
    centred = points - mean
    total = float(squared_lengths(centred).sum()) / n_items
    if n_items > GRAM_SIDE:
        operator = Operator(
            space.n_features, lambda block: backend.product(centred.T, backend.product(centred, block))
        )
        values, axes = leading_eigenpairs(backend, operator, count)
    else:
        values, vectors = _eigenpairs(backend, centred @ centred.T, count)
        lengths = np.where(values > 1e-12 * values[0], np.sqrt(np.maximum(values, 1e-300)), np.inf)
        axes = (centred.T @ vectors) / backend.to_device(lengths)
    return projection_of(backend, axes, mean, values / n_items, total)


def _of_sparse(backend: Backend, space: SparseSpace, count: int) -> Projection:
    points = backend.resident(space.points)
    mean = column_means(backend, points)

    def from_metric(vectors: Device) -> Device:
        if space.centred:
            return vectors - mean_down(vectors)
        return vectors if space.factor is None else backend.resident(space.factor) @ vectors

    def to_metric(vectors: Device) -> Device:
        return from_metric(vectors) if space.factor is None else backend.resident(space.factor).T @ vectors

    def solve(covariance: Covariance) -> tuple[Host, Device]:
        operator = Operator(space.n_features, lambda vectors: to_metric(covariance(from_metric(vectors))))
        return leading_eigenpairs(backend, operator, count)

    is_solved = False
    if points.nnz >= _IN_FLOAT32_FROM and space.factor is None:
        variances, axes = solve(covariance_in_float32(backend, points, mean))
        is_solved = variances[-1] > _FLOAT32_SPAN * (variances[0] + float(mean @ mean))
    if not is_solved:
        variances, axes = solve(covariance_in_float64(backend, space, mean))
    total = float(backend.resident(space.norms).mean() - (to_metric(mean) ** 2).sum())
    return projection_of(backend, from_metric(axes), mean, variances, total)


def principal_scores(points: Host, count: int) -> tuple[Host, Host]:
    """Return a few centred host points on their `count` leading axes, and each axis's length.

    The tests and valleys call this hundreds of times, and need every length exact. `principal_components`
    leaves the components within the noise mixed.
    """
    is_tall = len(points) >= points.shape[1]
    squares, axes = np.linalg.eigh(points.T @ points if is_tall else points @ points.T)
    lengths, axes = np.sqrt(np.maximum(squares[::-1][:count], 0)), axes[:, ::-1][:, :count]
    return points @ axes if is_tall else axes * lengths, lengths


def count_above_noise(projection: Projection, n_items: int, n_features: int) -> int:
    """Count the components above the Marchenko-Pastur edge of the noise.

    The noise is whatever the components above the edge leave, so each one found lowers the edge.
    """
    variances, (short, long) = projection.variances, sorted((n_items - 1, n_features))
    for count in range(min(len(variances), short - 1) + 1):
        noise = max(projection.total_variance - variances[:count].sum(), 1e-12 * variances[0]) / (
            short - count
        )
        edge = _MARGIN * noise * (1 + np.sqrt((short - count) / (long - count))) ** 2
        if count == len(variances) or variances[count] <= edge:
            break
    return count


def with_spare_components(n_signals: int) -> int:
    """A lost direction costs more than a noisy one, so keep as many again below the edge, up to ten."""
    return max(n_signals + min(n_signals, _SPARE_COMPONENTS), FEWEST_COMPONENTS)


def signal_subspace(backend: Backend, space: DenseSpace | SparseSpace) -> tuple[Anywhere, ...]:
    """Return the fields of the `Projection` that drops noise directions; nothing if none stands out."""
    projection = principal_components(backend, space, MOST_COMPONENTS)
    if not (count := count_above_noise(projection, len(space), space.n_features)):
        return ()
    return tuple(projection.leading(with_spare_components(count)))


def is_wide(space: DenseSpace | SparseSpace) -> bool:
    """Tell whether there are more dimensions than shapes are drawn in."""
    return min(space.n_features, len(space) - 1) >= FEWEST_COMPONENTS
