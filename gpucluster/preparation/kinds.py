"""Tell counts and raw intensities from logs and ratios, by a sample of the rows."""

from typing import NamedTuple

import numpy as np

from gpucluster.preparation.blocks import rows_of
from gpucluster_backends.arrays import Anywhere, densified, median
from gpucluster_backends.protocol import Backend

_SAMPLED = 1 << 20
_MANY_ZEROS = 0.1


class ValueKind(NamedTuple):
    counts: bool
    """Whole numbers from 0 to over 10."""
    many_zeros: bool
    """Not negative, and often zero, as abundances are."""
    long_tail: bool
    skewed: bool
    noise_floor: float
    """The median size of the negative values; 0 if there are none."""

    @property
    def needs_log(self) -> bool:
        """For data that is known to be expression."""
        return self.counts or self.long_tail

    @property
    def looks_raw(self) -> bool:
        """For data that could be anything: ratings and pixels are whole numbers too."""
        return self.long_tail or (self.counts and (self.many_zeros or self.skewed))


def value_kind(backend: Backend, values: Anywhere) -> ValueKind:
    xp, n_rows = backend.xp, max(20, _SAMPLED // values.shape[1])
    rows = np.unique(np.linspace(0, values.shape[0] - 1, n_rows).astype(int))
    entries = densified(rows_of(backend, values, rows)).ravel().astype(np.float64)
    entries = xp.sort(entries[~xp.isnan(entries)])
    if not len(entries):
        return ValueKind(False, False, False, False, 0.0)
    n_negative, n_zeros = int((entries < 0).sum()), int((entries == 0).sum())
    # The zeros of a sparse assay say nothing of the tail.
    first = n_zeros if not n_negative and len(entries) / 2 < n_zeros < len(entries) else 0
    places = first + np.array([0.01, 0.5, 0.99, 1.0]) * (len(entries) - first - 1)
    low, middle, high, top = backend.to_host(entries[backend.to_device(places.astype(int))])
    return ValueKind(
        counts=bool(not n_negative and top > 10 and (entries == xp.rint(entries)).all()),
        many_zeros=not n_negative and n_zeros > _MANY_ZEROS * len(entries),
        long_tail=bool(high > 100 and middle >= 0 and high - middle > 3 * (middle - low)),
        skewed=bool(high - middle > 3 * (middle - low)),
        noise_floor=-float(median(entries[:n_negative])) if n_negative else 0.0,
    )
