"""What one file's values are, and how they become logs."""

from typing import NamedTuple

import numpy as np

from gpucluster.preparation.value_scale import BASE_2_FROM, LOGS_BELOW, ValueScale
from gpucluster_backends.arrays import Host, HostMatrix, is_sparse, logged_entries, with_entries

COUNTS, INTENSITIES, LOGS, RATIOS, PLAIN_RATIOS = (
    "counts",
    "intensities",
    "logs",
    "log ratios",
    "plain ratios",
)


def column_moments(rows: Host) -> tuple[Host, Host]:
    """Return each column's mean and variance, over its finite values. They are NaN where it has none."""
    is_known = np.isfinite(rows)
    if is_known.all():
        means = rows.mean(axis=0, dtype=float)
        return means, np.square(rows - means.astype(rows.dtype)).mean(axis=0, dtype=float)
    counts = np.where(is_known.any(axis=0), is_known.sum(axis=0), np.nan)
    means = np.where(is_known, rows, 0).sum(axis=0, dtype=float) / counts
    return means, np.square(np.where(is_known, rows - means, 0)).sum(axis=0) / counts


def usual_spread(variances: Host) -> float:
    """Return the median standard deviation of the genes that vary; 0 if none does."""
    varying = variances[variances > 0]
    return float(np.sqrt(np.median(varying))) if len(varying) else 0.0


def _lie_around(sample: Host, level: float) -> bool:
    """Tell whether most genes are nearer to one level than their samples are to each other."""
    means, variances = column_moments(sample)
    return bool(np.nanmedian(abs(means - level)) < usual_spread(variances))


class Scale(NamedTuple):
    name: str
    is_log2: bool
    """Whether `logs` gives logarithms that are known to be to base 2."""
    floor: float = 0.0
    """Intensities below it are noise."""
    total: float = 0.0
    """What each sample's counts are scaled to."""

    @classmethod
    def of(cls, kind: ValueScale, sample: Host, recorded_base: float | None = None) -> "Scale":
        """`sample` holds some of the file's samples as rows."""
        if kind.counts:
            return cls(COUNTS, is_log2=True)
        if kind.long_tail or (kind.high > LOGS_BELOW and not kind.signed):
            return cls(INTENSITIES, is_log2=True, floor=kind.noise_floor)
        if kind.signed or (kind.noise_floor and _lie_around(sample, 0.0)):
            return cls(RATIOS, is_log2=False)
        if kind.skewed and not kind.noise_floor and not kind.many_zeros and _lie_around(sample, 1.0):
            return cls(PLAIN_RATIOS, is_log2=True)
        return cls(LOGS, is_log2=recorded_base == 2 if recorded_base else kind.high > BASE_2_FROM)

    @property
    def is_raw(self) -> bool:
        return self.name in (COUNTS, INTENSITIES, PLAIN_RATIOS)

    def with_total_of(self, sample: Host) -> "Scale":
        if self.name != COUNTS:
            return self
        return self._replace(total=float(np.median(np.nansum(sample, axis=1))))

    def logs(self, block: HostMatrix) -> HostMatrix:
        """Return some samples, as rows, on a logarithmic scale."""
        if not self.is_raw:
            return block
        if self.name == PLAIN_RATIOS:
            entries = block.data if is_sparse(block) else block
            entries = np.log2(np.where(entries > 0, entries, np.nan))
        elif self.total:
            totals = block.sum(axis=1) if is_sparse(block) else np.nansum(block, axis=1)
            entries = logged_entries(block, self.total / np.where(totals > 0, totals, self.total))
        else:
            entries = logged_entries(block, None, 0.0 if is_sparse(block) else self.floor)
        return with_entries(block, entries) if is_sparse(block) else entries
