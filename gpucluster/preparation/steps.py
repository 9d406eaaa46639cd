"""The steps that were learnt from some items, and their application to any."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucluster.preparation.blocks import entries_of, row_blocks, rows_of
from gpucluster.preparation.depth import DepthCurves
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    densified,
    entry_rows,
    is_sparse,
    squared_lengths,
    with_entries,
)
from gpucluster_backends.protocol import Backend


def without_gaps(backend: Backend, block: Device) -> Device:
    entries = entries_of(block)
    filled = backend.xp.where(backend.xp.isnan(entries), 0, entries)
    return with_entries(block, filled) if is_sparse(block) else filled


def row_totals(backend: Backend, block: Device, counted: Host) -> Device:
    """Sum the columns at which `counted` is 1, leaving out missing values."""
    totals = backend.product(block, backend.resident(counted))
    if bool(backend.xp.isnan(totals).any()):
        return without_gaps(backend, block) @ backend.resident(counted)
    return totals


def logged(backend: Backend, block: Device, factors: Device | None, floor: float) -> Device:
    """Return log2(1 + factor × value) in float64; values below `floor` are raised to it."""
    entries = entries_of(block).astype(np.float64, order="C")
    if factors is not None:
        entries *= factors[entry_rows(block)] if is_sparse(block) else factors[:, None]
    backend.xp.maximum(entries, floor, out=entries)
    entries += 1
    backend.xp.log2(entries, out=entries)
    return with_entries(block, entries) if is_sparse(block) else entries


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

    def as_arrays(self) -> dict[str, Any]:
        arrays = {name: value for name, value in vars(self).items() if value is not None and name != "depth"}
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

    def factors(self, backend: Backend, block: Device) -> Device | None:
        if not self.total:
            return None
        totals = row_totals(backend, block, self.counted)
        return self.total / backend.xp.where(totals > 0, totals, self.total)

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
        xp, block = backend.xp, rows_of(backend, values, rows)
        factors = self.factors(backend, block)
        if is_sparse(block):
            block = backend.sparse_columns(block, self.features)
            block = block.toarray() if self.floor else block
        elif len(self.features) < block.shape[1]:
            block = block.take(backend.resident(self.features), axis=1)
        block = logged(backend, block, factors, self.floor) if self.log else block.astype(np.float64)
        block = xp.ascontiguousarray(densified(block))
        block = self._imputed(backend, block)
        if self.center:
            block -= backend.resident(self.means)
        if self.depth is not None and factors is not None:
            block -= self.depth.at(backend, factors)
        if self.scales is not None:
            block /= backend.resident(self.scales)
        if self.standardize:
            block -= block.mean(axis=1, keepdims=True)
            lengths = xp.sqrt(squared_lengths(block))
            block *= (1 / xp.where(lengths > 0, lengths, 1.0))[:, None]
        return block

    def sparse_rows(self, backend: Backend, values: Anywhere, rows: slice | Host) -> Device:
        """Return some rows of a CSR matrix, prepared but not centred."""
        xp, block = backend.xp, rows_of(backend, values, rows)
        factors, block = self.factors(backend, block), backend.sparse_columns(block, self.features)
        entries = (
            entries_of(logged(backend, block, factors, 0.0)) if self.log else block.data.astype(np.float64)
        )
        entries = xp.where(xp.isnan(entries), backend.resident(self.means)[block.indices], entries)
        if self.scales is not None:
            entries /= backend.resident(self.scales)[block.indices]
        if self.standardize:
            lengths = xp.sqrt(squared_lengths(with_entries(block, entries)))
            entries /= xp.where(lengths > 0, lengths, 1.0)[entry_rows(block)]
        return with_entries(block, entries)

    def applied(self, backend: Backend, values: Anywhere, dtype: Any = None) -> Device:
        """Return all rows, prepared. By default float32 stays float32."""
        if dtype is None:
            dtype = np.float32 if values.dtype == np.float32 else np.float64
        if not self.dense:
            return self.sparse_rows(backend, values, slice(None)).astype(dtype)
        prepared = backend.xp.empty((values.shape[0], len(self.features)), dtype)

        def fill(rows: slice) -> None:
            prepared[rows] = self.dense_rows(backend, values, rows)

        backend.each(fill, row_blocks(backend, values, len(self.features)))
        return prepared
