"""The scale that the values are on, which decides how a fold change follows from two means."""

from typing import NamedTuple

import numpy as np

from gpucluster.preparation.conversions import Conversion
from gpucluster.preparation.detection import Overview
from gpucluster.preparation.pca import WIDE
from gpucluster.preparation.steps import Steps
from gpucluster.preparation.value_scale import BASE_2_FROM, LOGS_BELOW
from gpucluster_backends.arrays import Host

_BASES = (2.0, float(np.e), 10.0)
_MANY_FEATURES = 100
"""So many features, all with small values, are taken for logs."""
_SEEN = 50
_EXACT = 0.01


class Unit(NamedTuple):
    name: str
    base: float = 0.0
    """Of the logarithm; 0 for none."""
    pseudocount: float = 0.0
    has_shares: bool = True
    """Whether 0 means that a feature was not detected."""


LINEAR, ARCSINH, LOG2, UNKNOWN = Unit("linear"), Unit("arcsinh"), Unit("log2", 2.0), Unit("unknown")
CENTRED = Unit("unknown", has_shares=False)
LEVELLED = Unit("log2", 2.0, has_shares=False)
"""Of several files whose genes were moved to one level."""


def log1p_unit(base: float) -> Unit:
    return Unit("ln(1 + x)" if np.isclose(base, np.e) else f"log{base:g}(1 + x)", base, 1.0)


def _hides_counts(rows: Host, base: float) -> bool:
    """Tell whether most items' smallest values, unlogged, are multiples of one step, as scaled counts are."""
    fits = []
    for row in rows:
        smallest = base ** np.unique(row[row > 0])[:4] - 1
        if len(smallest) > 2:
            multiples = smallest / smallest[0]
            fits.append(abs(multiples - multiples.round()).max() < _EXACT and multiples[1] > 1.5)
    return 2 * sum(fits) > len(rows)


def _has_equal_totals(rows: Host, base: float) -> bool:
    low, middle, high = np.quantile((np.exp(rows * np.log(base)) - 1).sum(axis=1), [0.1, 0.5, 0.9])
    return len(rows) > 2 and high - low < _EXACT * middle


def _evident_base(sample: Host) -> float | None:
    """Return the base of log(1 + x), if the values themselves prove it."""
    rows = np.nan_to_num(sample[:_SEEN]).clip(0, LOGS_BELOW)
    for test in (_hides_counts, _has_equal_totals):
        if len(fitting := [base for base in _BASES if test(rows, base)]) == 1:
            return fitting[0]
    return None


def _unit_as_given(overview: Overview, recorded_base: float | None) -> Unit:
    kind = overview.kind
    if kind.signed:
        return CENTRED
    if kind.counts or kind.high > LOGS_BELOW:
        return LINEAR
    if not kind.noise_floor and (base := _evident_base(overview.sample) or recorded_base):
        return log1p_unit(base)
    if kind.high > BASE_2_FROM and overview.n_features >= _MANY_FEATURES:
        return log1p_unit(2.0) if kind.many_zeros else LOG2
    if kind.noise_floor:
        return CENTRED
    are_shares = kind.high <= 1
    return LINEAR if are_shares or kind.whole or overview.n_features < WIDE else UNKNOWN


def unit_of(
    steps: Steps, conversion: Conversion | None, overview: Overview, recorded_base: float | None
) -> Unit:
    """`recorded_base` is what the input says of its own logarithm."""
    if conversion is not None and conversion.takes_arcsinh:
        return ARCSINH
    if conversion is not None and conversion.log:
        return LOG2 if conversion.zeros_missing else log1p_unit(2.0)
    return log1p_unit(2.0) if steps.log else _unit_as_given(overview, recorded_base)


def log2_fold_changes(inside: Host, outside: Host, unit: Unit) -> Host:
    """Bring both means back to the linear scale, as scanpy does. A negative mean has no fold change."""
    if unit.name == UNKNOWN.name:
        return np.full(len(inside), np.nan)
    if unit.base and not unit.pseudocount:
        return (inside - outside) * np.log2(unit.base)
    means = np.array([inside, outside])
    if unit.base:
        means = np.expm1(means * np.log(unit.base))
    elif unit == ARCSINH:
        means = np.sinh(means)
    logs = np.log2(np.where(means > -1e-10, means + 1e-9, np.nan))
    return logs[0] - logs[1]
