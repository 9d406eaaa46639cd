"""Align a cohort from another platform to the fitted items, feature by feature."""

from typing import NamedTuple

import numpy as np

from gpucluster.app.prediction.moments import ClusterMoments
from gpucluster.preparation.value_scale import detect_value_scale
from gpucluster_backends.arrays import Host

_FAR = 4.0
"""Times the fitted variance. A mere batch lies nearer, and is aligned by matching like items instead."""


class Platform(NamedTuple):
    """Gives each feature of a cohort the fitted mean and spread. That takes it for a like mix of kinds."""

    is_raw: bool
    factors: Host
    offsets: Host

    def align(self, block: Host) -> Host:
        return _logs(block, self.is_raw) * self.factors + self.offsets


def _logs(block: Host, is_raw: bool) -> Host:
    return np.log2(1 + np.maximum(block, 0)) if is_raw else block


def _moments(values: Host) -> tuple[Host, Host]:
    counts = np.maximum(np.isfinite(values).sum(axis=0), 1)
    means = np.nansum(values, axis=0) / counts
    return means, np.nansum(np.square(values - means), axis=0) / counts


def learn_platform(given: Host, as_fitted: Host, fitted: ClusterMoments, kept: Host) -> Platform | None:
    """Return the alignment of a cohort that lies far from the fit in the `kept` features; else None.

    `given` holds its values as they were read, and `as_fitted` the same after the fit's own logarithm.
    """
    means, variances = fitted.mixed(fitted.sizes)
    kept = kept[np.isfinite(as_fitted[:, kept]).any(axis=0) & np.isfinite(means[kept])]
    if np.square(_moments(as_fitted[:, kept])[0] - means[kept]).sum() <= _FAR * variances[kept].sum():
        return None
    is_raw = detect_value_scale(given).looks_raw
    own_means, own_variances = _moments(_logs(given, is_raw))
    factors = np.sqrt(variances / np.where(own_variances > 0, own_variances, np.inf))
    return Platform(is_raw, factors, means - factors * own_means)
