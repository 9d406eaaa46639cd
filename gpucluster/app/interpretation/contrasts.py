"""How two groups of items differ in every feature."""

from typing import NamedTuple

import numpy as np

from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster_backends.arrays import Host


class Contrast(NamedTuple):
    auc: Host
    z: Host
    effect: Host
    inside: Host
    """The first group's mean."""
    outside: Host
    """NaN where the groups cannot be compared."""

    @classmethod
    def of(cls, own: FeatureSums, rest: FeatureSums) -> "Contrast":
        return cls(*rank_test(own, rest), cohens_d(moments(own), moments(rest)), own.means, rest.means)


def standardised(difference: Host, spread: Host) -> Host:
    """A little of the typical spread is added, so that a nearly constant feature cannot lead."""
    return difference / (spread + 0.1 * (spread[spread > 0].mean() if spread.any() else 1.0))


def cohens_d(own: tuple[Host, Host, Host], rest: tuple[Host, Host, Host]) -> Host:
    """Compare two groups by their (sizes, sums, squares)."""
    means = [sums / np.maximum(sizes, 1) for sizes, sums, _ in (own, rest)]
    scatter = own[2] + rest[2] - own[1] * means[0] - rest[1] * means[1]
    spread = np.sqrt(np.maximum(scatter, 0) / np.maximum(own[0] + rest[0] - 2, 1))
    return standardised(means[0] - means[1], spread)


def moments(group: FeatureSums) -> tuple[Host, Host, Host]:
    return group.sizes - group.gaps, group.values, group.squares


def rank_test(own: FeatureSums, rest: FeatureSums) -> tuple[Host, Host]:
    """Return the AUC and the z of Wilcoxon's rank-sum test, corrected for ties, for two single groups."""
    sizes = [group.sizes - group.gaps for group in (own, rest)]
    is_known, (first, second) = (sizes[0] > 0) & (sizes[1] > 0), np.maximum(sizes, 1)
    lead = np.where(is_known, own.ranks / first - rest.ranks / second, 0)
    scatter = own.rank_squares + rest.rank_squares - (own.ranks + rest.ranks) ** 2 / (first + second)
    variances = scatter / (first + second - 1) * (1 / first + 1 / second)
    return np.clip(0.5 + lead, 0, 1), lead / np.sqrt(np.where(scatter > 1e-9, variances, np.inf))
