"""Tell counts and raw intensities from logs and ratios, by a sample of the rows."""

from typing import NamedTuple

import numpy as np

from gpucluster.preparation.blocks import rows_of
from gpucluster_backends.arrays import Anywhere, Device, densified, median
from gpucluster_backends.protocol import Backend

_SAMPLED = 1 << 20
_MANY_ZEROS = 0.1
_SIGNED = 0.4
"""Intensities less their background are negative in up to a third of the probes, and coordinates in half."""


class ValueKind(NamedTuple):
    counts: bool
    """Whole numbers from 0 to over 10."""
    many_zeros: bool
    """Not negative, and often zero, as abundances are."""
    long_tail: bool
    skewed: bool
    noise_floor: float
    """The median size of the negative values; 0 if there are none."""
    high: float = 0.0
    """The 99th percentile."""
    faintest: float = 0.0
    """The first percentile of the positive values."""
    has_zeros: bool = False

    @property
    def needs_log(self) -> bool:
        """For data that is known to be expression."""
        return self.counts or self.long_tail

    @property
    def looks_raw(self) -> bool:
        """For data that could be anything: ratings and pixels are whole numbers too."""
        return self.long_tail or (self.counts and (self.many_zeros or self.skewed))


def spread_rows(backend: Backend, values: Anywhere) -> Device:
    """Return a dense float64 sample of rows from all over the matrix."""
    rows = np.linspace(0, values.shape[0] - 1, max(20, _SAMPLED // values.shape[1]))
    return densified(rows_of(backend, values, np.unique(rows.astype(int)))).astype(np.float64)


def value_kind(backend: Backend, values: Anywhere) -> ValueKind:
    xp, entries = backend.xp, spread_rows(backend, values).ravel()
    entries = xp.sort(entries[xp.isfinite(entries)])
    if not len(entries):
        return ValueKind(False, False, False, False, 0.0)
    n_negative, n_zeros = int((entries < 0).sum()), int((entries == 0).sum())
    # The zeros of a sparse assay say nothing of the tail.
    first = n_zeros if not n_negative and len(entries) / 2 < n_zeros < len(entries) else 0
    places = first + np.array([0.01, 0.5, 0.99, 1.0]) * (len(entries) - first - 1)
    places = np.append(
        places, min(n_negative + n_zeros + 0.01 * (len(entries) - n_negative - n_zeros), len(entries) - 1)
    )
    low, middle, high, top, faintest = backend.to_host(entries[backend.to_device(places.astype(int))])
    return ValueKind(
        counts=bool(not n_negative and top > 10 and (entries == xp.rint(entries)).all()),
        many_zeros=not n_negative and n_zeros > _MANY_ZEROS * len(entries),
        long_tail=bool(
            high > 100 and n_negative < _SIGNED * len(entries) and high - middle > 3 * (middle - low)
        ),
        skewed=bool(high - middle > 3 * (middle - low)),
        noise_floor=-float(median(entries[:n_negative])) if n_negative else 0.0,
        high=float(high),
        faintest=float(faintest),
        has_zeros=n_zeros > 0,
    )
