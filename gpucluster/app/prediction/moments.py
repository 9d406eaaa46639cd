"""Each fitted cluster's mean and variance in every feature, on the scale of the markers."""

from typing import Any, NamedTuple

import numpy as np

from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster_backends.arrays import Host


class ClusterMoments(NamedTuple):
    sizes: Host  # (clusters,)
    means: Host  # (clusters, features)
    variances: Host  # (clusters, features)

    @classmethod
    def of(cls, sums: FeatureSums) -> "ClusterMoments":
        counts = np.maximum(sums.sizes[:, None] - sums.gaps, 1)
        means = sums.values / counts
        variances = np.maximum(sums.squares / counts - means**2, 0)
        means[sums.gaps >= sums.sizes[:, None]] = np.nan
        return cls(sums.sizes, means.astype(np.float32), variances.astype(np.float32))

    def as_arrays(self) -> dict[str, Any]:
        return self._asdict()

    def mixed(self, shares: Host) -> tuple[Host, Host]:
        """Return the mean and the variance of each feature in a mixture of the clusters."""
        used = np.flatnonzero(shares)
        means = self.means[used].astype(float)
        weights = shares[used, None] * np.isfinite(means)  # a cluster may have no value of a feature
        weights = weights / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        mean = (weights * np.nan_to_num(means)).sum(axis=0)
        return mean, (weights * np.nan_to_num(self.variances[used] + np.square(means - mean))).sum(axis=0)
