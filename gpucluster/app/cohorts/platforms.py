"""What was done to one file to bring it to a study's scale. A result keeps that, to do it again."""

from typing import Any, NamedTuple

import numpy as np

from gpucluster.app.cohorts.scales import Scale, column_moments, usual_spread
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix, densified, is_sparse, take_rows

_MOST_SAMPLES = 200
_LIKE_SPREADS = 1.5
"""Logs to base 2 within this factor of the usual spread stay as they are, so that fold changes do."""


class Cohort(NamedTuple):
    """Some samples of one file, as logs."""

    scale: Scale
    rows: Host
    means: Host
    variances: Host

    @classmethod
    def of(cls, values: Anywhere, items: Host, scale: Scale) -> "Cohort":
        sample = sampled(values, items)
        scale = scale if scale.total else scale.with_total_of(sample)
        rows = scale.logs(sample)
        return cls(scale, rows, *column_moments(rows))

    @property
    def spread(self) -> float:
        return usual_spread(self.variances)

    def factor_to(self, spread: float, *, is_log2: bool) -> float:
        """Return what gives the cohort the usual `spread`, of which `is_log2` tells the unit."""
        if not self.spread or not spread:
            return 1.0
        factor = spread / self.spread
        is_alike = is_log2 and self.scale.is_log2 and 1 / _LIKE_SPREADS < factor < _LIKE_SPREADS
        return 1.0 if is_alike else factor


def sampled(values: Anywhere, items: Host) -> Host:
    """Return some of a cohort's samples as dense rows, in a random order that is always the same."""
    chosen = np.random.default_rng(0).permutation(len(items))[:_MOST_SAMPLES]
    return densified(take_rows(values, items[chosen]))


class Platform(NamedTuple):
    scale: Scale
    factor: float = 1.0
    offsets: Host | None = None
    """For each gene. Sparse files have none, since their zeros must stay."""
    means: Host | None = None
    """Of the file's own logs, by which more of its samples are recognised. None if it was left as it is."""
    n_samples: int = 0
    """That the means are of."""
    probes: Host | None = None
    """The file's own id for each gene, if it was joined by gene."""

    def applied(self, block: HostMatrix) -> HostMatrix:
        moved = self.scale.logs(block) * self.factor
        if self.offsets is not None and not is_sparse(moved):
            moved += self.offsets
        return moved


def platforms_as_arrays(platforms: tuple[Platform, ...]) -> dict[str, Any]:
    """The names are those that model.npz stores."""
    arrays = dict[str, Any]()
    for number, platform in enumerate(platforms):
        fields = platform._asdict() | platform.scale._asdict() | {"scale": None}
        if platform.probes is not None:
            fields["probes"] = np.char.encode(platform.probes, "utf-8")
        arrays |= {f"{number}_{name}": value for name, value in fields.items() if value is not None}
    return arrays


def platforms_of_arrays(arrays: dict[str, Any]) -> tuple[Platform, ...]:
    by_number: dict[int, dict[str, Any]] = {}
    for key, value in arrays.items():
        number, _, name = key.partition("_")
        if name == "probes":
            value = np.char.decode(value, "utf-8")
        by_number.setdefault(int(number), {})[name] = value if value.ndim else value.item()
    platforms = []
    for _, fields in sorted(by_number.items()):
        scale = Scale(*(fields.pop(name) for name in Scale._fields))
        platforms.append(Platform(scale, **fields))
    return tuple(platforms)
