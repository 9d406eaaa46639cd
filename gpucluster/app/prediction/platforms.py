"""Bring a new cohort to the scale of a fit, by the steps that join a study's files."""

import numpy as np

from gpucluster.app.cohorts.overlay import Reference, offsets_to, place_of
from gpucluster.app.cohorts.platforms import Cohort, Platform
from gpucluster.app.cohorts.scales import Scale, column_moments, usual_spread
from gpucluster.app.prediction.moments import ClusterMoments
from gpucluster.preparation.value_scale import detect_value_scale
from gpucluster_backends.arrays import Host

_FAR = 4.0
"""Times the fitted variance. A mere batch lies nearer, and is aligned by matching like items instead."""


def lies_far(as_fitted: Host, fitted: ClusterMoments, kept: Host) -> bool:
    """Tell by the `kept` features whether rows, after the fit's own logarithm, are of another platform."""
    means, variances = fitted.mixed(fitted.sizes)
    squares = np.square(column_moments(as_fitted[:, kept])[0] - means[kept])
    return bool(np.nansum(squares) > _FAR * variances[kept][np.isfinite(squares)].sum())


def _reference(fitted: ClusterMoments, kept: Host) -> Reference:
    """The fitted clusters' centres are what a cohort is laid over."""
    level, variances = fitted.mixed(fitted.sizes)
    centres = np.nan_to_num(fitted.means - level)
    _, lengths, axes = np.linalg.svd(centres[:, kept], full_matrices=False)
    axes = axes[lengths > 1e-4 * lengths[0]].T
    points = centres[:, kept] @ axes
    return Reference(level, usual_spread(variances), kept, axes, np.linalg.pinv(points) @ centres, points)


def learn_platform(given: Host, fitted: ClusterMoments, kept: Host) -> Platform:
    """`given` holds some of a cohort's values as they were read, in the fitted order of features."""
    cohort = Cohort.of(given, np.arange(len(given)), Scale.of(detect_value_scale(given), given))
    reference = _reference(fitted, kept)
    factor = cohort.factor_to(reference.spread, is_log2=False)
    scores = reference.scores((cohort.rows - cohort.means) * factor)
    means = cohort.means * factor
    return Platform(cohort.scale, factor, offsets_to(reference, means, place_of(reference, means, scores)))


def is_of_platform(given: Host, platform: Platform, fitted: ClusterMoments) -> bool:
    """Tell whether some rows have a fitted file's means, in most genes, to within their sampling error."""
    if platform.means is None:
        return False
    differences = (column_moments(platform.scale.logs(given))[0] - platform.means) * platform.factor
    squares = np.square(differences) / fitted.mixed(fitted.sizes)[1]
    squares = squares[np.isfinite(squares)]
    # By chance alone, the median would be about half of this bound.
    return bool(len(squares) and np.median(squares) <= 1 / len(given) + 1 / platform.n_samples)
