"""Confirm the parts of a cluster: on the way from each to its neighbour, the items must thin out.

The way is measured by likelihoods that were learnt without the item itself. A few items would otherwise
stand apart in any direction that was fitted to them.
"""

import numpy as np
from scipy.special import bdtr

from gpucluster.app.subclusters.components import OwnFeatures
from gpucluster.graph.partitions import renumbered
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Device, Host

_FOLDS = 5
_USUAL_ITEMS = 3.0
"""Each part's means are drawn towards the cluster's as if by this many items, which keeps rates positive."""


def held_out_scores(
    backend: ApplicationBackend,
    rows: Device,
    weights: Host,
    features: OwnFeatures,
    parts: Host,
    are_counts: bool,
) -> Host:
    """Return each item's log likelihood under each part, learnt from the other folds."""
    xp, count = backend.xp, int(parts.max()) + 1
    folds = np.argsort(np.argsort(parts, kind="stable")) % _FOLDS
    groups, sums = folds * count + parts, xp.zeros((_FOLDS * count, rows.shape[1], 2))
    backend.add_moments(rows, backend.to_device(groups.astype(np.int32)), xp.zeros(len(parts)), sums)
    inside = backend.to_host(sums)[..., 0].reshape(_FOLDS, count, -1)
    sizes = np.bincount(groups, weights, _FOLDS * count).reshape(_FOLDS, count, 1)
    means = (inside.sum(axis=0) - inside + _USUAL_ITEMS * features.means) / (
        sizes.sum(axis=0) - sizes + _USUAL_ITEMS
    )
    if are_counts:
        slopes, offsets = np.log(np.maximum(means, 1e-12)), -means.sum(axis=2)
    else:
        slopes = (means - features.means) * features.factors**2
        offsets = -(slopes * (means + features.means)).sum(axis=2) / 2
    products = backend.product(rows, backend.to_device(np.ascontiguousarray(np.vstack(slopes).T)))
    own = products.reshape(len(parts), _FOLDS, count)[xp.arange(len(parts)), backend.to_device(folds)]
    return backend.to_host(own) + weights[:, None] * offsets[folds]


def dip_p_value(lower: Host, upper: Host) -> float:
    """Test two sets of numbers against one hump, in which no stretch between them is thinner than both."""
    values, (start, stop) = np.sort(np.concatenate([lower, upper])), (np.median(lower), np.median(upper))
    reach = min(np.subtract(*np.quantile(min(lower, upper, key=len), [0.75, 0.25])), (stop - start) / 4)
    if not reach > 0:
        return float(stop <= start)

    def counted(left: Host | float, width: float) -> Host:
        return np.searchsorted(values, left + width) - np.searchsorted(values, left)

    peak = min(counted(at - reach, 2 * reach) for at in (start, stop))
    room = stop - start - 2 * reach
    best = 1.0
    for share in (1, 2, 4, 8):  # each is one of that many places where a dip might have been
        width = room / share
        fewest = counted(np.linspace(start + reach, stop - reach - width, 4 * share - 3), width).min()
        best = min(best, share * float(bdtr(fewest, fewest + peak, width / (width + 2 * reach))))
    return best


def confirmed(scores: Host, weights: Host, parts: Host, smallest: int) -> tuple[Host, float]:
    """Join each part that no dip sets apart to its neighbour. Return the parts, and their largest p-value."""
    chosen = (scores + np.log(np.bincount(parts))).argmax(axis=1)
    p_values = []
    for part in range(parts.max(), 0, -1):
        own = chosen == part
        neighbor = int(scores[own, :part].sum(axis=0).argmax())
        odds, chance = (scores[:, part] - scores[:, neighbor]) / weights, 1.0
        if own.sum() >= smallest and (chosen == neighbor).any():
            chance = dip_p_value(odds[chosen == neighbor], odds[own])
        if chance < SIGNIFICANT:
            p_values.append(chance)
        else:
            chosen[own] = neighbor
    return renumbered(chosen), max(p_values, default=np.nan)
