"""Compare a cluster with the other items of its own batches, as in van Elteren's test.

Each batch's difference gets the weight n₁n₂ / (n + 1). Their weighted sum is then a plain sum over the
cluster's items of what each differs by from its batch. So sums by group serve any union of groups, and no
table of groups by batches by features is needed.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpucluster.app.interpretation.contrasts import Contrast, standardised
from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster_backends.arrays import Host


class BatchSums(NamedTuple):
    """What goes with `FeatureSums` whose `ranks` are weighted differences from their batch's mean rank."""

    counts: Host  # (groups, batches)
    leads: Host  # (groups, features)
    """The same weighted differences of the values."""
    means: Host  # (batches, features)
    present: Host  # (batches, features)
    """The share of items that have a value."""
    rank_variances: Host  # (batches, features)
    """What each adds to the variance of the test, for each unit of n₁n₂ / n."""
    scatter: Host  # (features,)
    """Of the values about their batches' means."""

    def contrast(self, own: FeatureSums, rest: FeatureSums, groups: Host) -> Contrast:
        """Set some `groups`, whose sums are `own`, against all the `rest`."""
        sizes, first = self.counts.sum(axis=0), self.counts[groups].sum(axis=0)
        pairs = first * (sizes - first)
        weights = (pairs / (sizes + 1)).astype(np.float32) @ self.present
        variances = (pairs / sizes).astype(np.float32) @ self.rank_variances
        for side, counts in ((own, first), (rest, sizes - first)):
            if side.gaps.any():  # a side may have more or fewer gaps than its batches have
                expected = counts.astype(np.float32) @ self.present
                share = (side.sizes - side.gaps) / np.maximum(expected, 1e-9)
                weights, variances = weights * share, variances * share
        is_compared = weights > 0
        divisor = np.where(is_compared, weights, np.inf)
        difference = self.leads[groups].sum(axis=0) / divisor
        freedom = max(sizes.sum() - len(sizes) - 1, 1)
        spread = np.sqrt(np.maximum(self.scatter - weights * difference**2, 0) / freedom)
        # The lower mean is as it was measured, so that neither falls below 0 where no value does.
        inside = np.where(difference > 0, rest.means + difference, own.means)
        return Contrast(
            auc=np.clip(0.5 + own.ranks / divisor, 0, 1),
            z=own.ranks / np.sqrt(np.where(variances > 1e-9, variances, np.inf)),
            effect=standardised(difference, spread),
            inside=inside,
            outside=np.where(is_compared, inside - difference, np.nan),
        )

    def offsets(self, sums: FeatureSums, labels: Host) -> Host:
        """Return (batches, features): how far each batch lies above the others, cluster for cluster.

        `labels` are those of the groups of `sums`. The offsets average to 0 over the items.
        """
        classes = np.unique(labels, return_inverse=True)[1]
        counts = np.zeros((classes.max() + 1, self.counts.shape[1]))
        np.add.at(counts, classes, self.counts)
        sizes, class_means = counts.sum(axis=0), sums.pooled(classes).means
        expected = counts.T @ class_means
        excess = np.where(self.present > 0, sizes[:, None] * self.means - expected, 0)
        normal = np.diag(sizes) - counts.T @ (counts / counts.sum(axis=1, keepdims=True))
        offsets = np.linalg.pinv(normal, rcond=1e-9, hermitian=True) @ excess
        return offsets - sizes @ offsets / sizes.sum()


def pool_batches(
    batches: Iterable[tuple[Host, FeatureSums]], n_groups: int, n_features: int
) -> tuple[FeatureSums, BatchSums]:
    """Add up each batch's own sums, which come with the groups that it holds."""
    total = FeatureSums(np.zeros(n_groups), *np.zeros((6, n_groups, n_features)))
    leads, scatter = np.zeros((n_groups, n_features)), np.zeros(n_features)
    counts, means, present, rank_variances = [], [], [], []
    for groups, sums in batches:
        known = sums.sizes[:, None] - sums.gaps
        n_known = known.sum(axis=0)
        divisor, shrinkage = np.maximum(n_known, 1), n_known / (n_known + 1)
        mean, mean_rank = sums.values.sum(axis=0) / divisor, sums.ranks.sum(axis=0) / divisor
        for name in ("sizes", "values", "squares", "detected", "gaps"):
            getattr(total, name)[groups] += getattr(sums, name)
        total.ranks[groups] += (sums.ranks - known * mean_rank) * shrinkage
        leads[groups] += (sums.values - known * mean) * shrinkage
        scatter += sums.squares.sum(axis=0) - n_known * mean**2
        rank_scatter = np.maximum(sums.rank_squares.sum(axis=0) - n_known * mean_rank**2, 0)
        share = n_known / sums.sizes.sum()
        counts.append(np.bincount(groups, sums.sizes, n_groups))
        means.append(mean.astype(np.float32))
        present.append(share.astype(np.float32))
        rank_variances.append(
            (share * shrinkage**2 * rank_scatter / np.maximum(n_known - 1, 1)).astype(np.float32)
        )
    by_batch = BatchSums(
        np.array(counts).T, leads, np.array(means), np.array(present), np.array(rank_variances), scatter
    )
    return total, by_batch
