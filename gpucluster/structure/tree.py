"""The answer of a method: its clusters, the levels above and below them, and the test of each split."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered, size_order
from gpucluster.structure.claims import find_groups, level_of, state_claims
from gpucluster.structure.grouping import GraphSummary
from gpucluster.structure.levels import PlacedItems, levels_of
from gpucluster.structure.significance import KnownSplits, splits_of
from gpucluster_backends.arrays import Host


class Subdivision(NamedTuple):
    """Clusters that were found inside others, and told apart there by features of their own.

    The items' space does not show those splits, so the tree takes their figures from here.
    """

    parents: Host
    """For each item, its cluster before the division. Those are numbered by falling size."""
    figures: Host
    """For each of those clusters, the p-value and the separation of its split."""
    subclusters: Any
    """What places new items among the new clusters."""


@dataclass(eq=False, kw_only=True)
class ClusterTree:
    """Nested partitions of the input's rows, with `labels` among them.

    Levels and tests are made when first asked for, so `replace` may give a tree other labels.
    """

    labels: Host
    memberships: Host
    reason: str
    placed: PlacedItems
    start_run: Callable[[], Run]
    """Gives a run for the work that is left until it is asked for."""
    graph: GraphSummary | None = None
    is_tested: bool = True
    details: Any = None
    """The method's own record."""
    order: Host | None = None
    """For each cluster that the method found, the number that it has in `details`."""
    resamples: Host | None = None
    """(resamples, rows) labels, with −1 for the rows that a resample has not seen."""
    stability: Host | None = None
    """For each cluster, if it was measured."""
    subdivision: Subdivision | None = None
    names: list[str] | None = None
    """What the user calls the clusters."""

    @property
    def n_clusters(self) -> int:
        return self.memberships.shape[1]

    def numbered_by_size(self) -> "ClusterTree":
        """Number the clusters by falling size, and drop those that are empty."""
        order = size_order(self.labels)
        memberships = self.memberships
        if not np.array_equal(order, np.arange(self.n_clusters)):
            memberships = np.take(memberships, order, axis=1)
        in_details = order if self.order is None else self.order[order]
        return replace(self, labels=renumbered(self.labels, order), memberships=memberships, order=in_details)

    def _levels_to_find(self) -> Deferred[Host]:
        parents = None if self.subdivision is None else self.subdivision.parents
        find_levels = partial(levels_of, has_groups=self.is_tested)
        return Deferred(find_levels, self.placed, self.graph, self.labels, self.memberships, parents)

    def _splits_to_test(self) -> Deferred[pd.DataFrame]:
        placed = self.placed if self.is_tested else self.placed._replace(space=None)
        if self.subdivision is None:
            return Deferred(splits_of, placed, self.levels, self.labels)
        known = _subdivided_splits(self.subdivision, self.levels, self.level)
        return Deferred(splits_of, placed, self.levels, self.subdivision.parents, known)

    @cached_property
    def levels(self) -> Host:
        """(levels, rows), from coarse to fine."""
        return self._levels_to_find().get(self.start_run)

    @cached_property
    def kinds(self) -> Host:
        """The finest partition that is known. New items are compared with its parts."""
        return self.levels[-1]

    @cached_property
    def splits(self) -> pd.DataFrame:
        return self._splits_to_test().get(self.start_run)

    def finish(self, run: Run, levels: Host | None = None) -> None:
        """Find the levels, unless they are given, and test them now, as stages of `run`."""
        with run.on_host("levels"):
            self.levels = self._levels_to_find().get(lambda: run) if levels is None else levels
        with run.on_host("significance"):
            self.splits = self._splits_to_test().get(lambda: run)

    @property
    def level(self) -> int:
        """The level that `labels` is."""
        return level_of(self.levels, self.labels)

    @property
    def groups(self) -> Host | None:
        return find_groups(self.splits, self.levels, self.labels)

    @property
    def claims(self) -> str:
        return state_claims(self.splits, self.levels, self.labels, self.names)

    @property
    def explanation(self) -> str:
        return f"{self.claims} In detail: {self.reason}"


def _subdivided_splits(subdivision: Subdivision, levels: Host, level: int) -> KnownSplits:
    """Give the figures of the splits that lead from the subdivision's parents to the answer's `level`."""
    if subdivision.parents.max() == levels[level].max():  # items have moved, and no cluster was divided
        return {}
    if level == 0:  # all items were one cluster, which is the parent −1
        return {(0, -1): tuple(subdivision.figures[0])}
    return {(level, parent): tuple(figures) for parent, figures in enumerate(subdivision.figures)}
