"""What sequencing depth alone does to the logarithm of scaled counts.

Scaling to equal totals evens out the mean count, but not the mean of its logarithm: a shallow item
has more zeros and a few large values. Left in, that is a direction along which items cluster by depth.
"""

from typing import NamedTuple

import numpy as np

from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend

_GRID = 24
_SUMMED_UP_TO = 15
"""Mean counts below this get the Poisson series, and larger ones its expansion to second order."""
_TERMS = 45


def expected_log(rates: Host, factors: Host) -> Host:
    """Return the mean of log2(1 + factor × count), for Poisson counts with the mean rate / factor."""
    means = rates / factors
    total, chance = np.zeros(means.shape), np.exp(-means)
    for count in range(1, _TERMS):
        chance = chance * means / count
        total += chance * np.log2(1 + factors * count)
    expansion = np.log2(1 + rates) - factors * rates / (2 * np.log(2) * (1 + rates) ** 2)
    return np.where(means < _SUMMED_UP_TO, total, expansion)


def counting_variances(rates: Host, factors: Host) -> Host:
    """Return the variance that Poisson noise alone gives those logs, in items with these `factors`."""
    grid = np.geomspace(1e-9, max(1.0, rates.max()), 400)  # it is smooth, so a table will do
    typical = np.quantile(factors, (np.arange(8) + 0.5) / 8)[:, None]
    means = grid / typical
    squares, chance = np.zeros(means.shape), np.exp(-means)
    for count in range(1, _TERMS):
        chance = chance * means / count
        squares += chance * np.log2(1 + typical * count) ** 2
    expansion = typical * grid / (np.log(2) * (1 + grid)) ** 2
    table = np.where(means < _SUMMED_UP_TO, squares - expected_log(grid, typical) ** 2, expansion)
    return np.interp(rates, grid, table.mean(axis=0))


class DepthCurves(NamedTuple):
    """Each feature's expected value in items that differ in nothing but depth."""

    knots: Host
    """Evenly spaced logs of the factor that scales an item to the common total."""
    values: Host  # (knots, features)

    @classmethod
    def of(cls, rates: Host, factors: Host) -> "DepthCurves":
        """Tabulate them about their mean over the items that have these `factors`."""
        logs = np.log(factors).clip(-5, 5)
        knots = np.linspace(logs.min(), logs.max() + 1e-6, _GRID)
        values, places = expected_log(rates, np.exp(knots)[:, None]), np.interp(logs, knots, np.arange(_GRID))
        below = np.minimum(places.astype(int), _GRID - 2)
        weights = np.bincount(below, 1 - (places - below), _GRID) + np.bincount(
            below + 1, places - below, _GRID
        )
        return cls(knots, values - weights @ values / len(logs))

    def positions(self, backend: Backend, factors: Device) -> Device:
        """Say where each item lies among the knots, from 0 for the first."""
        xp, first, last = backend.xp, float(self.knots[0]), float(self.knots[-1])
        logs = xp.minimum(xp.maximum(xp.log(factors), first), last)
        return (logs - first) * ((_GRID - 1) / (last - first))

    def weights(self, backend: Backend, factors: Device) -> Device:
        """Return the (items, knots) weights that interpolate `values`. Each row sums to 1."""
        xp = backend.xp
        return xp.maximum(1 - abs(self.positions(backend, factors)[:, None] - xp.arange(_GRID)), 0.0)
