"""The steps that were learnt from some items, and their application to any."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpucluster.preparation.blocks import entries_of, row_blocks, rows_of, stored_rows
from gpucluster.preparation.depth import DepthCurves
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    densified,
    entry_rows,
    is_sparse,
    logged_entries,
    squared_lengths,
    standardize_rows,
    with_entries,
)
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import any_marked

_SHALLOW = 5.0
"""A mean count."""


def without_gaps(backend: Backend, block: Device) -> Device:
    entries = entries_of(block)
    filled = backend.xp.where(backend.xp.isnan(entries), 0, entries)
    return with_entries(block, filled) if is_sparse(block) else filled


def row_totals(backend: Backend, block: Device, counted: Host) -> Device:
    """Sum the columns at which `counted` is 1, leaving out missing values."""
    totals = backend.row_totals(block) if counted.all() else backend.product(block, backend.resident(counted))
    if any_marked(backend.xp.isnan(totals)):
        return without_gaps(backend, block) @ backend.resident(counted)
    return totals


@dataclass(frozen=True, eq=False)
class Steps:
    counted: Host
    """For each input feature, 1 if it has few enough gaps to be used, else 0."""
    features: Host
    """The input features that are kept."""
    total: float
    """What each item's counts are scaled to; 0 for no scaling."""
    shares: Host
    """Each input feature's share of all counts, if they are scaled."""
    log: bool
    floor: float
    means: Host
    """Of the kept features, after the logarithm."""
    depth: DepthCurves | None
    center: bool
    scales: Host | None
    standardize: bool
    dense: bool
    """False if sparse input can keep its zeros, because no distance would notice the centring."""

    @classmethod
    def identity(cls, width: int) -> "Steps":
        ones, zeros = np.ones(width), np.zeros(width)
        return cls(ones, np.arange(width), 0.0, zeros, False, 0.0, zeros, None, False, None, False, True)

    def as_arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "depth"}
        arrays = {name: value for name, value in arrays.items() if value is not None}
        return arrays | (
            {"depth_knots": self.depth.knots, "depth_values": self.depth.values} if self.depth else {}
        )

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Steps":
        fields: dict[str, Any] = dict.fromkeys(cls.__dataclass_fields__)
        for name in fields.keys() & arrays.keys():
            fields[name] = arrays[name].item() if arrays[name].ndim == 0 else arrays[name]
        if "depth_knots" in arrays:
            fields["depth"] = DepthCurves(arrays["depth_knots"], arrays["depth_values"])
        return cls(**fields)

    @property
    def are_shallow_counts(self) -> bool:
        """Tell whether sampling is the main noise, as it is in single cells."""
        return self.depth is not None and self.total < _SHALLOW * len(self.counted)

    def factors(self, backend: Backend, block: Device) -> Device | None:
        return self.count_factors(backend, block) if self.total else None

    def count_factors(self, backend: Backend, block: Device) -> Device:
        """Return what scales each row of counts to the `total`."""
        totals = row_totals(backend, block, self.counted)
        return self.total / backend.xp.where(totals > 0, totals, self.total)

    def transformed(self, backend: Backend, block: Device) -> Device:
        """Return all features of some rows, scaled and logged as the kept ones are. Zeros and gaps stay."""
        if not self.log:
            return block
        entries = logged_entries(block, self.factors(backend, block), self.floor)
        return with_entries(block, entries) if is_sparse(block) else entries

    @cached_property
    def _depth_means(self) -> Host:
        """Each feature's mean at each knot of `depth`, which implies `center` and `standardize`."""
        assert self.depth is not None
        return self.means + self.depth.values

    @cached_property
    def gains(self) -> Host:
        return np.ones(len(self.features)) if self.scales is None else 1 / self.scales

    @cached_property
    def curves(self) -> Host:
        """`_depth_means` as the later steps leave them, and a last row of ones for an item's own mean."""
        scaled = self._depth_means * self.gains
        return np.vstack([scaled - scaled.mean(axis=1, keepdims=True), np.ones(len(self.features))])

    @cached_property
    def curve_products(self) -> Host:
        return self.curves[:-1] @ self.curves[:-1].T

    def _imputed(self, backend: Backend, values: Device) -> Device:
        """Fill each gap with its feature's mean, plus its item's mean offset from those."""
        xp = backend.xp
        if not bool(xp.isnan(values.sum())):
            return values
        gaps, means = xp.isnan(values), backend.resident(self.means)
        offsets = xp.where(gaps, 0.0, values - means).sum(axis=1) / xp.maximum((~gaps).sum(axis=1), 1)
        return xp.where(gaps, means + offsets[:, None], values)

    def dense_rows(self, backend: Backend, values: Anywhere, rows: slice | Host) -> Device:
        """Return some rows, prepared, as a dense float64 block."""
        if not self.dense:
            return densified(self.sparse_rows(backend, values, rows))
        return self.rows_and_lengths(backend, values, rows)[0]

    def rows_and_lengths(
        self, backend: Backend, values: Anywhere, rows: slice | Host
    ) -> tuple[Device, Device | float]:
        """Return `dense_rows`, and their lengths before standardising. The steps must be `dense`."""
        xp, block = backend.xp, stored_rows(backend, values, rows)
        factors = self.factors(backend, block)
        if is_sparse(block) and factors is not None and not self.floor:
            block = backend.logged_columns(block, factors, self.features)
        else:
            if is_sparse(block):
                block = backend.sparse_columns(block, self.features).toarray()
            elif len(self.features) < block.shape[1]:
                block = block.take(backend.resident(self.features), axis=1)
            block = logged_entries(block, factors, self.floor) if self.log else block.astype(np.float64)
        block = self._imputed(backend, xp.ascontiguousarray(block))
        if self.depth is not None and factors is not None:
            weights, curves = self.depth.weights(backend, factors), backend.resident(self._depth_means)
            if is_sparse(values):  # single cells, where these steps are the slow ones
                gains = backend.resident(self.gains)
                return block, backend.standardize_residuals(block, weights, curves, gains)
            block -= weights @ curves
        elif self.center:
            block -= backend.resident(self.means)
        if self.scales is not None:
            block /= backend.resident(self.scales)
        return block, standardize_rows(block) if self.standardize else 1.0

    def sparse_rows(self, backend: Backend, values: Anywhere, rows: slice | Host) -> Device:
        """Return some rows of a CSR matrix, prepared but not centred."""
        xp, block = backend.xp, rows_of(backend, values, rows)
        factors, block = self.factors(backend, block), backend.sparse_columns(block, self.features)
        entries = logged_entries(block, factors) if self.log else block.data.astype(np.float64)
        entries = xp.where(xp.isnan(entries), backend.resident(self.means)[block.indices], entries)
        if self.scales is not None:
            entries /= backend.resident(self.scales)[block.indices]
        if self.standardize:
            lengths = xp.sqrt(squared_lengths(with_entries(block, entries)))
            entries /= xp.where(lengths > 0, lengths, 1.0)[entry_rows(block)]
        return with_entries(block, entries)

    def applied(self, backend: Backend, values: Anywhere, dtype: Any = None) -> tuple[Device, Device]:
        """Return all rows, prepared, and their lengths before standardising. By default float32 stays so."""
        if dtype is None:
            dtype = np.float32 if values.dtype == np.float32 else np.float64
        lengths = backend.xp.full(values.shape[0], 1.0)
        if not self.dense:
            return self.sparse_rows(backend, values, slice(None)).astype(dtype), lengths
        prepared = backend.xp.empty((values.shape[0], len(self.features)), dtype)

        def fill(rows: slice) -> None:
            prepared[rows], lengths[rows] = self.rows_and_lengths(backend, values, rows)

        backend.each(fill, row_blocks(backend, values, len(self.features)))
        return prepared, lengths
