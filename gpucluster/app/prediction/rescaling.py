"""Bring new items to the scale of a fit: try each usual conversion, and see which gives the fitted means."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.app.prediction.assigner import BASES, Assigner
from gpucluster.preparation.pca import WIDE
from gpucluster.preparation.value_scale import LOGS_BELOW, detect_value_scale
from gpucluster_backends.arrays import Host, HostMatrix, entry_rows, with_entries
from gpucluster_backends.protocol import Backend

_CLEARLY = 4.0
"""A conversion must bring the means this many times as close, in squared distance."""
_RECOGNISABLE = 0.5
"""The correlation with the fitted means from which these are the same features, on some scale."""
_OTHER_DEPTH = 3.0


class Rescaling(NamedTuple):
    """Undo a logarithm, scale each item to a total, and take a logarithm. 0 leaves a step out."""

    from_base: float
    total: float
    to_base: float

    def of(self, block: HostMatrix) -> HostMatrix:
        is_sparse = sparse.issparse(block)
        entries = (block.data if is_sparse else block).astype(float)
        if self.from_base:
            entries = self.from_base ** np.minimum(entries, 2 * LOGS_BELOW) - 1
        if self.total:
            present = np.nan_to_num(entries)
            sums = (with_entries(block, present) if is_sparse else present).sum(axis=1)
            factors = self.total / np.where(sums > 0, sums, self.total)
            entries *= factors[entry_rows(block)] if is_sparse else factors[:, None]
        if self.to_base:
            entries = np.log1p(np.maximum(entries, 0)) / np.log(self.to_base)
        return with_entries(block, entries) if is_sparse else entries

    @property
    def sentence(self) -> str:
        names = {0.0: "raw counts or intensities", BASES[0]: "logs to base 2", BASES[1]: "natural logs"}
        names.setdefault(self.from_base, f"logs to base {self.from_base:g}")
        depth = " at another depth" if self.total else ""
        return (
            f"The new values look like {names[self.from_base]}{depth}, and the fit was on "
            f"{names[self.to_base]}. They were brought to its scale."
        )


def _candidates(model: Assigner, is_raw: bool, base: float | None) -> list[Rescaling]:
    """List the conversions to try. Where a file has recorded the base of its logs, no other is tried."""
    assert model.totals is not None
    fit_was_raw = model.steps.log or (model.conversion is not None and model.conversion.log)
    targets = [(0.0, model.totals[0])] if fit_was_raw else list(zip(BASES, model.totals[1:], strict=True))
    targets = [own for own in targets if own[0] == model.log_base] or targets
    from_bases = (0.0,) if is_raw else (base,) if base else (0.0, *BASES)
    return [
        Rescaling(from_base, total, to_base)
        for from_base in from_bases
        for to_base, usual in targets
        for total in (0.0, float(usual))
        if total > 0 or (from_base != to_base and not total)
    ]


def _as_fitted(backend: Backend, model: Assigner, sample: Host) -> Host:
    """Return the kept features at the stage where the fit took their means."""
    rows = (
        backend.to_device(sample) if model.conversion is None else model.conversion.applied(backend, sample)
    )
    values = backend.to_host(model.steps.transformed(backend, rows))[:, model.steps.features]
    return np.where(np.isfinite(values), values, np.nan)


def _means(model: Assigner, rows: Host) -> Host:
    """An absent feature gets the fit's mean."""
    counts = np.isfinite(rows).sum(axis=0)
    return np.where(counts > 0, np.nansum(rows, axis=0) / np.maximum(counts, 1), model.steps.means)


def _mismatch(model: Assigner, sample: Host, means: Host) -> str:
    """Name a difference of scale or depth that is left."""
    steps = model.steps
    ratio = float(np.median(np.nansum(sample, axis=1))) / steps.total if steps.total else 1.0
    if not 1 / _OTHER_DEPTH < ratio < _OTHER_DEPTH:
        return f"The new items have {ratio:.2g} times the sequencing depth of the fitted counts."
    if len(means) >= WIDE and abs(means.mean() - steps.means.mean()) > steps.means.std() > 0.1 * abs(
        steps.means.mean()
    ):
        return (
            f"The new values are on another scale: their mean is {means.mean():.3g}, and was "
            f"{steps.means.mean():.3g}."
        )
    return ""


def rescaling_for(
    backend: Backend, model: Assigner, sample: Host, base: float | None
) -> tuple[Rescaling | None, str]:
    """Return the conversion that some dense new rows need, if any, and a sentence on what still differs."""
    fitted, given = model.steps.means, _as_fitted(backend, model, sample)
    left = _mismatch(model, sample, _means(model, given))
    if model.totals is None or len(fitted) < WIDE or not fitted.std() > 0:
        return None, left

    def miss(rows: Host) -> float:
        return float(np.square(_means(model, rows) - fitted).sum())

    kind = detect_value_scale(sample)
    is_raw = kind.whole or kind.counts
    tried = {own: _as_fitted(backend, model, own.of(sample)) for own in _candidates(model, is_raw, base)}
    if not tried:
        return None, left
    best = min(tried, key=lambda own: miss(tried[own]))
    means = _means(model, tried[best])
    if base and model.log_base and not best.total:  # both are recorded, so there is nothing to judge
        return best, ""
    # Small fractions are not what a fit on raw values saw, so for them any gain will do.
    look_logged = model.steps.log and not is_raw and kind.high < LOGS_BELOW
    is_closer = (1 if look_logged else _CLEARLY) * miss(tried[best]) < miss(given)
    gains = np.nansum(np.square(given - fitted) - np.square(tried[best] - fitted), axis=1)
    is_recognised = means.std() > 0 and np.corrcoef(means, fitted)[0, 1] > _RECOGNISABLE
    return (best, "") if is_closer and np.median(gains) > 0 and is_recognised else (None, left)
