"""Tell counts and raw intensities from logs and ratios, by a random sample of the values.

Every test is of a share or a quantile, so that neither a stray value nor the draw of the sample decides.
"""

from typing import NamedTuple

import numpy as np

from gpucluster_backends.arrays import (
    Anywhere,
    Host,
    densified,
    fetch,
    is_sparse,
    median,
    namespace,
    take_rows,
)
from gpucluster_backends.reductions import count_marked

LOGS_BELOW = 30.0
"""Logs stay below this."""
BASE_2_FROM = 10.0
"""Logs whose 99th percentile is above this are to base 2: few assays reach e to that power."""
_SAMPLED = 1 << 20
"""Stored values."""
_FEWEST_ROWS = 200
_STRAY = 0.001
"""One value, or this share of them, may be of another kind than the rest without changing anything."""
_MANY_ZEROS = 0.1
_SIGNED = 0.4
"""Intensities less their background are negative in up to a third of the probes, and coordinates in half."""
_HEAVY = 4.0
"""The 99.9th percentile over the 90th. It is 3 in an exponential tail, the heaviest that logs have."""
_CEILING = 1.1
"""The same ratio where a ceiling stops the values."""
_PROFILE = 100
"""Features from which a long tail that starts at 0 is one of abundances, and not of mixed units."""


class ValueScale(NamedTuple):
    counts: bool = False
    """Numbers of molecules or reads. A correction or a sharing out may have left fractions in them."""
    whole: bool = False
    many_zeros: bool = False
    """Not negative, and often zero, as abundances are."""
    long_tail: bool = False
    skewed: bool = False
    noise_floor: float = 0.0
    """The median size of the negative values; 0 if there are none but strays."""
    high: float = 0.0
    """The 99th percentile."""
    faintest: float = 0.0
    """The first percentile of the positive values."""
    has_zeros: bool = False
    signed: bool = False
    """About as often negative as positive, as coordinates, log ratios and scaled values are."""
    bounded: bool = False
    """The values crowd under a ceiling, as pixels, positions and ratings do. Counts thin out instead."""

    @property
    def needs_log(self) -> bool:
        """For data that is known to be expression."""
        return self.counts or self.long_tail

    @property
    def looks_raw(self) -> bool:
        """For data that could be anything: ratings and pixels are whole numbers too."""
        return not self.bounded and (self.long_tail or (self.counts and (self.many_zeros or self.skewed)))


def n_strays(n_values: int) -> int:
    """Return how many of so many values may be odd ones."""
    return max(1, int(_STRAY * n_values))


def _random_rows(n_rows: int, count: int) -> Host:
    """Evenly spaced rows would see one side of a design that alternates."""
    return np.sort(np.random.default_rng(0).choice(n_rows, min(count, n_rows), replace=False))


def dense_sample(values: Anywhere, count: int | None = None) -> Host:
    """Return some random rows in float64: by default about a million values."""
    n_rows, width = values.shape
    count = max(2, min(count or max(20, _SAMPLED // width), 4 * _SAMPLED // width))
    return densified(fetch(take_rows(values, _random_rows(n_rows, count)))).astype(np.float64)


def _sampled_values(values: Anywhere) -> tuple[Anywhere, int]:
    """Return a sorted sample of the finite values other than 0, and the number of zeros that go with it."""
    n_rows, width = values.shape
    per_row = max(1, values.size // n_rows)
    rows = _random_rows(n_rows, max(_FEWEST_ROWS, _SAMPLED // per_row))
    stride, step = max(1, len(rows) * per_row // _SAMPLED), max(1, _SAMPLED // per_row)
    found, n_zeros = [], 0
    for start in range(0, len(rows), step):
        block = take_rows(values, rows[start : start + step])
        entries = (block.data if is_sparse(block) else block.ravel())[::stride]
        n_zeros += count_marked(entries == 0) + (block.shape[0] * width - block.size) // stride
        found.append(entries[namespace(entries).isfinite(entries) & (entries != 0)])
    xp = namespace(found[0])
    return xp.sort(xp.concatenate(found)), n_zeros


def _percentiles(ordered: Anywhere, percents: list[float], n_negative: int = 0, n_zeros: int = 0) -> Host:
    """Return percentiles of sorted values, with some zeros put in after the negative ones.

    Rounding down keeps the largest value from being any of them.
    """
    places = (np.array(percents) / 100 * (len(ordered) + n_zeros - 1)).astype(int)
    is_zero = (n_negative <= places) & (places < n_negative + n_zeros)
    places = np.where(places < n_negative, places, np.maximum(places - n_zeros, 0))
    return np.where(is_zero, 0.0, [float(ordered[place]) for place in places.tolist()])


def detect_value_scale(values: Anywhere) -> ValueScale:
    """Judge a matrix where it lives."""
    entries, n_zeros = _sampled_values(values)
    n_negative, strays = count_marked(entries < 0), n_strays(len(entries))
    negative, positive = entries[:n_negative], entries[n_negative:]
    if not len(positive):
        return ValueScale(signed=n_negative > strays)
    if n_negative <= strays:
        entries, negative = positive, negative[:0]
    n_values = len(entries) + n_zeros
    # The zeros of a sparse assay say nothing of its tail.
    is_mostly_zero = not len(negative) and n_zeros > len(positive)
    low, middle, high = _percentiles(entries, [1, 50, 99], len(negative), 0 if is_mostly_zero else n_zeros)
    faintest, upper, peak = _percentiles(positive, [1, 90, 99.9])

    signed = len(negative) >= _SIGNED * n_values
    whole = count_marked(entries != namespace(entries).rint(entries)) <= strays
    has_zeros = n_zeros > strays
    many_zeros = not len(negative) and has_zeros and n_zeros > _MANY_ZEROS * n_values
    skewed = high - middle > 3 * (middle - low)
    long_tail = high > 100 and skewed and not signed
    may_be_logs = not whole and peak < min(LOGS_BELOW, _HEAVY * upper)

    whole_counts = whole and peak > 10
    shallow_counts = many_zeros and skewed and peak > 4 and not may_be_logs
    deep_counts = has_zeros and long_tail and values.shape[1] >= _PROFILE
    return ValueScale(
        counts=bool(not len(negative) and (whole_counts or shallow_counts or deep_counts)),
        whole=bool(whole),
        many_zeros=bool(many_zeros),
        long_tail=bool(long_tail),
        skewed=bool(skewed),
        noise_floor=-float(median(negative)) if len(negative) else 0.0,
        high=float(high),
        faintest=float(faintest),
        has_zeros=bool(has_zeros),
        signed=bool(signed),
        bounded=bool(peak < _CEILING * upper and faintest < upper),
    )
