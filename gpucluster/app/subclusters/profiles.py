"""Each cluster's mean and variance in every feature, from sums that follow its items as they move."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.preparation.blocks import item_blocks, rows_of, stored_rows
from gpucluster.preparation.steps import Steps, without_gaps
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Anywhere, Device, Host, fetch

_SPANS = 8
"""A pass is summed in this many parts, whatever the threads or workers, so that its rounding is the same."""
_ITEMS_PER_SPAN = 1000


@dataclass(frozen=True, eq=False)
class Measurements:
    """All features of the items: shallow counts with their depths, or other values on the prepared scale."""

    values: Anywhere
    steps: Steps
    usable: Host
    """The features without gaps."""
    depths: Host | None
    """For counts, each item's total as a share of the usual one."""

    @classmethod
    def of(cls, values: Anywhere, steps: Steps, missing: Host, totals: Host | None) -> "Measurements":
        depths = (
            np.maximum(totals, 1) / steps.total if totals is not None and steps.are_shallow_counts else None
        )
        return cls(values, steps, missing == 0, depths)

    def weights(self, items: Host) -> Host:
        """A deeper item says more."""
        return np.ones(len(items)) if self.depths is None else self.depths[items]

    def block(self, backend: ApplicationBackend, items: Host) -> Device:
        if self.depths is None:
            block = self.steps.transformed(backend, rows_of(backend, self.values, items))
        else:
            block = stored_rows(backend, self.values, items)
        return block if self.usable.all() else without_gaps(backend, block)

    def blocks(self, backend: ApplicationBackend, items: Host) -> list[slice]:
        return item_blocks(backend, self.values, len(items), copied=self.depths is None and self.steps.log)


class Profiles(NamedTuple):
    """Sums over the items of each cluster. For counts, an item's value is its count over its depth."""

    sizes: Host  # (clusters,)
    weights: Host  # (clusters,)
    sums: Host  # (clusters, features)
    squares: Host  # (clusters, features)

    @property
    def means(self) -> Host:
        return self.sums / np.maximum(self.weights, 1e-300)[:, None]

    @property
    def variances(self) -> Host:
        """Of an item of the usual depth."""
        scatter = self.squares - self.sums * self.means
        return np.where(scatter > 1e-12 * self.squares, scatter, 0) / np.maximum(self.sizes - 1, 1)[:, None]

    def of(self, clusters: Host | list[int]) -> "Profiles":
        return Profiles(*(table[clusters] for table in self))

    def pooled_variances(self) -> Host:
        return self.sizes @ self.variances / self.sizes.sum()


def _sums(
    backend: ApplicationBackend, source: Measurements, items: Host, groups: Host, span: slice
) -> tuple[Device]:
    sums = backend.xp.zeros((groups.max() + 1, len(source.usable), 2))
    items, groups = items[span], groups[span].astype(np.int32)
    for part in source.blocks(backend, items):
        own = backend.to_device(groups[part]), backend.to_device(1 / source.weights(items[part]))
        backend.add_moments(source.block(backend, items[part]), *own, sums)
    return (sums,)


def profiles_of(run: Run, source: Measurements, items: Host, groups: Host) -> Profiles:
    """Sum some ascending items by their groups, in one pass over their rows."""
    step = max(_ITEMS_PER_SPAN, -(-len(items) // _SPANS))
    spans = [(slice(at, at + step),) for at in range(0, len(items), step)]
    found = run.in_order("second look", _sums, (source, items, groups), spans)
    (total,) = next(found)
    for (part,) in found:
        total = run.added("second look", total, part)
    sums = np.moveaxis(fetch(total), 2, 0).copy()
    sums *= source.usable
    sizes = np.bincount(groups).astype(float)
    return Profiles(sizes, np.bincount(groups, source.weights(items)), *sums)


def after_moves(run: Run, source: Measurements, profiles: Profiles, before: Host, after: Host) -> Profiles:
    """Return the profiles of the clusters `after`, reading only the items that have moved."""
    moved, count = np.flatnonzero(before != after), max(after.max() + 1, len(profiles.sizes))
    if not len(moved):
        return profiles
    routes, groups = np.unique(np.column_stack([before[moved], after[moved]]), axis=0, return_inverse=True)
    signs = (np.arange(count)[:, None] == routes[:, 1]) * 1.0 - (np.arange(count)[:, None] == routes[:, 0])
    tables = [signs @ table for table in profiles_of(run, source, moved, groups.ravel())]
    for table, earlier in zip(tables, profiles, strict=True):
        table[: len(earlier)] += earlier
    return Profiles(*tables)
