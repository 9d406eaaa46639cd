"""Prepared counts that are never made dense, and their principal components.

Preparing a row takes its depth curve and its mean from its logs, which fills in every zero. But all rows
share a few curves. So a prepared block is a sparse matrix less one of low rank, and its products are
taken in those two parts.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from gpucluster.preparation.blocks import stored_rows
from gpucluster.preparation.pca import WIDE, Projection, projection_of
from gpucluster.preparation.sparse_covariance import ROWS_IN_FLOAT32, gram_product
from gpucluster.preparation.steps import Steps
from gpucluster.spectrum.krylov import leading_eigenpairs
from gpucluster.spectrum.lanczos import Operator
from gpucluster_backends.arrays import Anywhere, Device, Host, entry_rows, is_sparse, transposed, with_entries
from gpucluster_backends.protocol import Backend, Curves

_FULLEST = 0.5
"""The share of the kept genes that an item shows, up to which sparse products beat a dense Gram matrix."""
_GRID = 2.0**14
"""Steps in a length of 1. Backends differ in the last bits of a float64, but round it to the same step."""
_KRYLOV_STEPS = 6


def have_sparse_residuals(steps: Steps) -> bool:
    """Judge by the counts alone, so that how they are stored does not change the components."""
    if steps.depth is None or steps.floor or len(steps.features) < WIDE:
        return False
    chances_of_zero = np.exp(-steps.total * steps.shares[steps.features])
    return bool(1 - chances_of_zero.mean() < _FULLEST)


class Residuals(NamedTuple):
    """Rows that are (`logs` − `weights` @ `Steps.curves`) / `lengths`. One with a gap has the length NaN."""

    logs: Device
    weights: Device
    lengths: Device

    @classmethod
    def of(cls, backend: Backend, steps: Steps, values: Anywhere, rows: slice | Host) -> "Residuals":
        assert steps.depth is not None
        xp, counts = backend.xp, stored_rows(backend, values, rows)
        if not is_sparse(counts):
            items, features = xp.nonzero(counts)
            counts = backend.assemble(
                items, features, counts[items, features].astype(np.float64), counts.shape
            )
        factors = steps.count_factors(backend, counts)
        tabulated = backend.resident(steps.curves)[:-1]
        curves = Curves(tabulated, steps.depth.positions(backend, factors), backend.resident(steps.gains))
        logs, sums = backend.logs_beside_curves(counts, factors, steps.features, curves)
        weights = steps.depth.weights(backend, factors)
        means = sums[:, 0] / len(steps.features)
        of_curves = ((weights @ backend.resident(steps.curve_products)) * weights).sum(axis=1)
        lengths = xp.sqrt(xp.maximum(sums[:, 1] + of_curves - means * sums[:, 0], 0.0))
        return cls(logs, xp.concatenate([weights, means[:, None]], axis=1), lengths)

    def gains(self, backend: Backend) -> Device:
        """What scales each row to length 1. A constant one stays."""
        return 1 / backend.xp.where(self.lengths > 0, self.lengths, 1.0)

    def times(self, backend: Backend, axes: Device, curves_on_axes: Device) -> Device:
        products = backend.product(self.logs, axes)
        products -= self.weights @ curves_on_axes
        products *= self.gains(backend)[:, None]
        return products


class RoundedBlock(NamedTuple):
    """Rows S − U @ `Steps.curves`, with S in whole steps of the grid. U has a last column of ones more."""

    rows: Anywhere
    """S, in float32."""
    columns: Anywhere
    """Its transpose."""
    by_weights: Anywhere
    """Sᵀ U."""
    weight_products: Anywhere
    """Uᵀ U."""
    squares: float
    """The sum of the squared lengths, which are 1 or 0. NaN if a row has a gap."""


def _in_steps(backend: Backend, logs: Device, gains: Device) -> Device:
    """Return the entries of rows that are scaled by `gains`, as whole steps of the grid."""
    entries = (_GRID * gains)[entry_rows(logs)]
    entries *= logs.data
    return backend.xp.rint(entries, out=entries).astype(np.float32)


def _rounded_block(backend: Backend, steps: Steps, values: Anywhere, items: Host) -> RoundedBlock:
    xp, rounded, weights, n_varying = backend.xp, [], [], 0.0
    for part in backend.tiles(len(items), 4 * max(1, values.size // values.shape[0])):
        own = Residuals.of(backend, steps, values, items[part])
        gains = own.gains(backend)
        rounded.append(with_entries(own.logs, _in_steps(backend, own.logs, gains)))
        weights.append(own.weights * gains[:, None])
        n_varying += float((own.lengths * gains).sum())
    rows = backend.stacked(rounded)
    columns = transposed(rows)
    low_rank = xp.concatenate([xp.concatenate(weights), xp.full((len(items), 1), 1.0)], axis=1)
    by_weights = backend.product(columns, low_rank) / _GRID
    return RoundedBlock(rows, columns, by_weights, low_rank.T @ low_rank, n_varying)


def rounded_blocks(
    backend: Backend, steps: Steps, values: Anywhere, items: Host, span: slice
) -> list[RoundedBlock]:
    """Prepare a span of some ascending items."""
    own = items[span]
    blocks = [own[at : at + ROWS_IN_FLOAT32] for at in range(0, len(own), ROWS_IN_FLOAT32)]
    return backend.each(lambda block: _rounded_block(backend, steps, values, block), blocks)


def components_of_residuals(
    backend: Backend, steps: Steps, blocks: list[RoundedBlock], count: int
) -> Projection:
    """The sparse products are of whole float32 numbers and in one order, so all backends agree in them."""
    xp, curves = backend.xp, backend.resident(steps.curves)
    n_items = sum(block.rows.shape[0] for block in blocks)
    by_weights = reduce(add, (backend.resident(block.by_weights) for block in blocks))
    weight_products = reduce(add, (backend.resident(block.weight_products) for block in blocks))
    mean = (by_weights[:, -1] - weight_products[-1, :-1] @ curves) / n_items
    by_weights, weight_products = by_weights[:, :-1], weight_products[:-1, :-1]

    def covariance_times(axes: Device) -> Device:
        whole = xp.rint(axes * _GRID)
        on_curves = curves @ whole
        images = gram_product(backend, [(block.rows, block.columns) for block in blocks], whole) / _GRID**2
        images -= by_weights @ on_curves
        images -= curves.T @ (by_weights.T @ whole - weight_products @ on_curves)
        return (images / n_items - mean[:, None] * (mean @ whole)) / _GRID

    covariance = Operator(len(mean), covariance_times)
    variances, axes = leading_eigenpairs(backend, covariance, count, n_steps=_KRYLOV_STEPS)
    total = sum(block.squares for block in blocks) / n_items - float(mean @ mean)
    return projection_of(backend, axes, mean, variances, total)
