"""Bring an assay's raw values to the scale that its field works on, before the usual steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucluster.preparation.blocks import column_sums, entries_of, row_blocks, rows_of
from gpucluster.preparation.cytometry import usual_cofactor
from gpucluster.preparation.detection import Overview
from gpucluster.preparation.steps import without_gaps
from gpucluster.preparation.value_scale import LOGS_BELOW
from gpucluster_backends.arrays import Anywhere, Device, Host, densified
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import sum_down

ARCSINH_BELOW = 10.0


@dataclass(frozen=True, eq=False)
class Conversion:
    cofactor: float | Host = 0.0
    """For arcsinh(value / cofactor), one in all or one for each feature; 0 for none."""
    zeros_missing: bool = False
    factors: Host | None = None
    """For each feature."""
    log: bool = False
    floor: float = 0.0
    reference: Host | None = None
    """Each item is shifted until its median difference from this is 0."""

    @property
    def takes_arcsinh(self) -> bool:
        return bool(np.any(self.cofactor))

    def as_arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Conversion":
        return cls(**{name: value if value.ndim else value.item() for name, value in arrays.items()})

    def _of_block(self, backend: Backend, block: Device) -> Device:
        xp, block = backend.xp, densified(block).astype(np.float64)
        if self.takes_arcsinh:
            cofactor = backend.resident(self.cofactor) if np.ndim(self.cofactor) else self.cofactor
            block = xp.arcsinh(block / cofactor)
        if self.zeros_missing:
            block = xp.where(block == 0, np.nan, block)
        if self.factors is not None:
            block *= backend.resident(self.factors)
        if self.log:  # where 0 is no value, the others may lie on any scale
            block = xp.log2(xp.maximum(block, self.floor) + (1e-300 if self.zeros_missing else 1.0))
        if self.reference is not None:
            block -= _medians(backend, block - backend.resident(self.reference))[:, None]
        return block

    def applied(self, backend: Backend, values: Anywhere) -> Device:
        require_memory(12 * values.shape[0] * values.shape[1], "The converted matrix", "Give --preset none.")
        converted = backend.xp.empty(values.shape, np.float32 if values.dtype == np.float32 else np.float64)

        def fill(rows: slice) -> None:
            converted[rows] = self._of_block(backend, rows_of(backend, values, rows))

        backend.each(fill, row_blocks(backend, values, values.shape[1]))
        return converted


Learnt = tuple[Conversion, list[str]]


def _medians(backend: Backend, rows: Device) -> Device:
    """Return each row's median without its gaps; 0 if it has no value."""
    xp, gaps = backend.xp, backend.xp.isnan(rows)
    ordered, counts = xp.sort(xp.where(gaps, np.inf, rows), axis=1), (~gaps).sum(axis=1)
    lower, upper = (
        ordered[xp.arange(len(rows)), xp.maximum(place, 0)] for place in ((counts - 1) // 2, counts // 2)
    )
    return xp.where(counts > 0, (lower + upper) / 2, 0.0)


def for_cytometry(backend: Backend, values: Anywhere, overview: Overview, log: bool | str) -> Learnt:
    kind, (usual, instrument) = overview.kind, usual_cofactor(overview)
    if overview.cofactors is not None:
        cofactors = np.nan_to_num(overview.cofactors, nan=usual)
        if not np.ptp(cofactors):
            return Conversion(float(cofactors[0])), [f"Took arcsinh(value / {cofactors[0]:g}), as given."]
        listed = ", ".join(
            f"{own:g} for {name}" for name, own in zip(overview.features, cofactors, strict=True)
        )
        return Conversion(cofactors), [f"Took arcsinh(value / cofactor), with {listed}."]
    if log is True or kind.high < ARCSINH_BELOW or (not kind.skewed and overview.instrument is None):
        return Conversion(), ["Took no arcsinh: the values are on such a scale already, or are to be logged."]
    return Conversion(usual), [
        f"Took arcsinh(value / {usual:g}), as for {instrument}; --cofactor sets another."
    ]


def _is_raw(overview: Overview, log: bool | str) -> bool:
    return (
        overview.kind.needs_log or (overview.kind.high > LOGS_BELOW and overview.kind.skewed)
        if log == "auto"
        else bool(log)
    )


def for_proteomics(backend: Backend, values: Anywhere, overview: Overview, log: bool | str) -> Learnt:
    first = Conversion(zeros_missing=True, log=_is_raw(overview, log))
    logs = first.applied(backend, values)
    present = backend.to_host(sum_down(~backend.xp.isnan(logs)))
    # Only the proteins that most samples have: a weak one is seen just where it happens to be high.
    is_common = present >= np.median(present)
    reference = np.where(is_common & (present > 0), backend.to_host(_medians(backend, logs.T)), np.nan)
    said = [
        "Took 0 as not detected.",
        *["Took log2(value)."] * first.log,
        "Aligned the samples by their medians.",
    ]
    return Conversion(zeros_missing=True, log=first.log, reference=reference), said


def for_genes(backend: Backend, values: Anywhere, overview: Overview, log: bool | str) -> Learnt:
    """The features are the samples, so it is they that have a sequencing depth."""
    is_raw, factors, said = _is_raw(overview, log), None, []
    if overview.zeros_are_undetected:
        said.append("Took 0 as not detected.")
    elif is_raw and overview.kind.counts:

        def of_block(rows: slice) -> Device:
            block = without_gaps(backend, rows_of(backend, values, rows))
            return column_sums(backend, block, entries_of(block))

        totals = backend.to_host(backend.summed(of_block, row_blocks(backend, values)))
        factors = np.median(totals[totals > 0]) / np.where(totals > 0, totals, np.inf)
        said.append("Scaled the samples to equal totals.")
    said += ["Took log2(1 + value)."] * is_raw
    return Conversion(0.0, overview.zeros_are_undetected, factors, is_raw, overview.kind.noise_floor), said
