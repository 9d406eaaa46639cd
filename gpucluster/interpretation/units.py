"""The scale that the values are on, which decides how a fold change follows from two means."""

import numpy as np

from gpucluster.preparation.conversions import LOGS_BELOW, Conversion
from gpucluster.preparation.kinds import ValueKind
from gpucluster.preparation.steps import Steps
from gpucluster_backends.arrays import Host

LOG2P, LOG1P, LOG2, ARCSINH, LINEAR = "log2(1 + x)", "ln(1 + x)", "log2", "arcsinh", "linear"
_MANY_FEATURES = 100
"""So many features, all with small values, are taken for logs."""


def unit_of(steps: Steps, conversion: Conversion | None, kind: ValueKind) -> str:
    if conversion is not None and (conversion.cofactor or conversion.log or conversion.zeros_missing):
        return ARCSINH if conversion.cofactor else LOG2 if conversion.zeros_missing else LOG2P
    if steps.log:
        return LOG2P
    if kind.counts or kind.high > LOGS_BELOW or len(steps.counted) < _MANY_FEATURES:
        return LINEAR
    return LOG1P if kind.many_zeros else LOG2


def log2_fold_changes(inside: Host, outside: Host, unit: str) -> Host:
    """On the scales of 1 + x this is scanpy's figure. Means of unlike sign have none."""
    if unit in (LOG2, ARCSINH):
        return (inside - outside) / (1 if unit == LOG2 else np.log(2))
    if unit != LINEAR:
        inside, outside = (np.expm1(mean * (np.log(2) if unit == LOG2P else 1)) for mean in (inside, outside))
    with np.errstate(invalid="ignore"):
        return np.log2(inside + 1e-9) - np.log2(outside + 1e-9)
