"""Whether a split is a gap, or only divides one continuous cloud.

As in SigClust (Liu and others 2008), the null is one Gaussian with the group's own covariance, and
each simulated cloud is split too, which allows for the real split having been chosen from the data.
The statistic is the share of a part's neighbour weight that leaves it, so parts may have any shape.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gpucluster.execution.run import Run
from gpucluster.graph.edges import matrix_components
from gpucluster.graph.neighbors import neighbors_of_few
from gpucluster.graph.partitions import label_order, renumbered, sample_with_every_cluster
from gpucluster.graph.search import Neighbors
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.weights import local_weights_of
from gpucluster.preparation.pca import principal_scores
from gpucluster.spectrum.modes import Chain, slow_modes
from gpucluster.structure.levels import PlacedItems
from gpucluster.structure.valleys import Valleys, coordinates
from gpucluster_backends.arrays import Csr, Host, entry_rows, row_sums, with_entries
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.protocol import Backend

SIGNIFICANT = 0.05
COLUMNS = {"level": int, "parent": int, "n_items": int, "p_value": float, "separation": float}
KnownSplits = dict[tuple[int, int], tuple[float, float]]
"""The p-value and the separation of some splits, by their level and parent."""

_SAMPLED = 500
_PER_CLUSTER = 12
"""A group of many clusters is sampled more, so that each still fills a neighbourhood."""
_MOST_SAMPLED = 2000
_DIMENSIONS = 50
_NEIGHBORS = 8
_SOLVED = 120
_AXES, _DIFFUSIONS = 10, 20
_CLOUDS = (3, 12)
"""A few clouds are simulated first, and the rest only if those leave the answer in doubt."""
_SPLITS_AT_ONCE = 16
"""Their clouds take some 30 MB."""
_IN_DOUBT = (0.002, 0.4)
_LEAST_SPREAD = 0.15
"""Of the log statistic, lest three clouds that agree by chance make a small difference look large."""


def _neighbors(points: Host) -> Neighbors:
    count = min(_NEIGHBORS, max(2, len(points) // 3))
    return neighbors_of_few(CpuBackend(1), DenseSpace(points), count)


def _leak(cut: Host, mass: Host, total: float) -> Host:
    """The log of the share that leaves the lighter side."""
    return np.log(np.maximum(cut, 0) / np.maximum(np.minimum(mass, total - mass), 1e-300) + 1e-9)


def _diffused(weights: Csr, vectors: Host) -> Host:
    steps = with_entries(weights, 0.8 * weights.data / row_sums(weights)[entry_rows(weights)])
    moving = np.ascontiguousarray(vectors)
    for _ in range(_DIFFUSIONS):
        moving = 0.2 * moving + steps @ moving
    return moving


def _slow_vectors(backend: Backend, weights: Csr, cloud: Host, smallest: int) -> Host:
    """Return a few slow modes as rows.

    The best large cuts are near planes, so for those the widest axes diffuse.
    """
    masses = row_sums(weights)
    if len(cloud) <= _SOLVED or smallest < len(cloud) / 20:
        parts = renumbered(matrix_components(backend, weights, 0.0))
        return slow_modes(backend, Chain(weights, masses), parts, parts.max() + 4, 1e-2).vectors.T[1:]
    vectors, roots = _diffused(weights, cloud[:, :_AXES]), np.sqrt(masses)[:, None]
    basis = np.linalg.qr(roots * np.column_stack([np.ones(len(cloud)), vectors]))[0][:, 1:] / roots
    return (basis @ np.linalg.eigh(basis.T @ (weights @ basis))[1][:, -3:]).T


def _best_cut(weights: Csr, vectors: Host, smallest: int) -> float:
    """Cut along each vector at every place, and return the least leak with `smallest` on each side."""
    masses, rows, best = row_sums(weights), entry_rows(weights), np.inf
    for vector in vectors:
        order = np.argsort(vector, kind="stable")
        ranks = np.argsort(order)
        opened = np.bincount(rows, weights.data * np.sign(ranks[weights.indices] - ranks[rows]), len(masses))
        leaks = _leak(np.cumsum(opened[order]), np.cumsum(masses[order]), masses.sum())
        best = min(best, leaks[smallest - 1 : len(masses) - smallest].min())
    return float(best)


def _least_leak(cloud: Host, neighbors: Neighbors, smallest: int) -> float:
    weights = local_weights_of(neighbors)
    alone = CpuBackend(1)  # a cloud's caveats concern nobody
    return _best_cut(weights, _slow_vectors(alone, weights, cloud, smallest), smallest)


def _loosest_part(weights: Csr, labels: Host) -> tuple[float, int]:
    """Return the largest leak of any labelled part, and the size from which a cloud's part is its rival."""
    own, masses = labels[entry_rows(weights)], np.bincount(labels, row_sums(weights))
    cuts = np.bincount(own, np.where(own == labels[weights.indices], 0, weights.data))
    leaks = _leak(cuts, masses, masses.sum())
    size = int(np.count_nonzero(labels == leaks.argmax()))
    return float(leaks.max()), max(1, min(size, len(labels) - size) // 2)


class Split(NamedTuple):
    """A sample of a group's items, and the part that each belongs to."""

    points: Host
    labels: Host


class _Test:
    """One split, and the leaks of the clouds that have been simulated for it so far."""

    def __init__(self, split: Split) -> None:
        points = split.points - split.points.mean(axis=0)
        self.chance = 1.0
        self.is_in_doubt = len(points) >= 4 and bool(points.any())
        if not self.is_in_doubt:
            return
        points, self._spreads = principal_scores(points / abs(points).max(), _DIMENSIONS)
        self._leak, self.smallest = _loosest_part(local_weights_of(_neighbors(points)), split.labels)
        self._shape = points.shape
        self._rng = np.random.default_rng(0)
        self.cloud_leaks: list[float] = []

    def draw_clouds(self, count: int) -> Host:
        """Return as many more as make `count` in all."""
        return self._rng.standard_normal((count - len(self.cloud_leaks), *self._shape)) * self._spreads

    def judge(self) -> None:
        count = len(self.cloud_leaks)
        spread = max(float(np.std(self.cloud_leaks, ddof=1)), _LEAST_SPREAD) * np.sqrt(1 + 1 / count)
        self.chance = float(stdtr(count - 1, (self._leak - np.mean(self.cloud_leaks)) / spread))
        self.is_in_doubt = _IN_DOUBT[0] < self.chance < _IN_DOUBT[1]


def p_values(backend: Backend, splits: list[Split]) -> list[float]:
    """Test for each split whether every part is further from the rest than a part of one Gaussian can be.

    Drawing and searching the clouds is shared out among the threads. The rest is many short steps, for
    which threads would only wait for one another.
    """
    tests = backend.each(_Test, splits)
    for count in _CLOUDS:
        open_tests = [test for test in tests if test.is_in_doubt]
        drawn = backend.each(partial(_Test.draw_clouds, count=count), open_tests)
        trials = [(test, cloud) for test, clouds in zip(open_tests, drawn, strict=True) for cloud in clouds]
        found = backend.each(lambda trial: _neighbors(trial[1]), trials)
        for (test, cloud), neighbors in zip(trials, found, strict=True):
            test.cloud_leaks.append(_least_leak(cloud, neighbors, test.smallest))
        for test in open_tests:
            test.judge()
    return [test.chance for test in tests]


def _sample_split(
    run: Run, placed: PlacedItems, items: Host, children: Host, n_clusters: int
) -> Split | None:
    """Return None if the items have no coordinates."""
    if placed.space is None:
        return None
    chosen = sample_with_every_cluster(
        children, min(max(_SAMPLED, _PER_CLUSTER * n_clusters), _MOST_SAMPLED), _PER_CLUSTER
    )
    points = run.stage("significance", coordinates, placed.space, items[chosen])
    if points is None:
        return None
    if placed.unscaling is not None:
        points = placed.unscaling.restore(points, items[chosen]) @ placed.unscaling.axes
    return Split(points, renumbered(children[chosen]))


def _test_groups(
    run: Run, placed: PlacedItems, groups: dict[int, Host], parts: Host, clusters: Host
) -> dict[int, float]:
    """Return the p-value of each group of items that has coordinates, as it is split into `parts`."""
    chances: dict[int, float] = {}
    for start in range(0, len(groups), _SPLITS_AT_ONCE):
        splits = {}
        for group, items in list(groups.items())[start : start + _SPLITS_AT_ONCE]:
            n_clusters = len(np.unique(clusters[items]))
            if split := _sample_split(run, placed, items, renumbered(parts[items]), n_clusters):
                splits[group] = split
        # A cloud has too few items to be worth its launches.
        found = run.host_stage("significance", p_values, list(splits.values()))
        chances.update(zip(splits, found, strict=True))
    return chances


def _members(labels: Host) -> list[Host]:
    """List the items of each label from −1 on."""
    return np.split(label_order(labels), np.cumsum(np.bincount(labels + 1))[:-1])


def _divided_clusters(above: Host, below: Host) -> dict[int, Host]:
    """List the items of each cluster of one level that the next level divides."""
    divided = {}
    for parent, members in enumerate(_members(above), -1):
        items = members[below[members] >= 0]
        if len(items) and np.ptp(below[items]):
            divided[parent] = items
    return divided


def _separation(
    valleys: Valleys | None, leaves: Host, is_inside: Host, parts: Host, *, is_finer: bool
) -> float:
    """Return the shallowest valley between `leaves` that lie in different `parts` of one cluster."""
    if valleys is None:
        return np.nan
    part_of_leaf = np.full(leaves.max() + 2, -1)  # the last entry takes the rows in no leaf
    part_of_leaf[leaves[is_inside]] = parts[is_inside]
    return min(
        map(valleys.separation if is_finer else valleys.between_groups, valleys.crossing(part_of_leaf[:-1]))
    )


def splits_of(
    run: Run, placed: PlacedItems, levels: Host, labels: Host, known: KnownSplits | None = None
) -> pd.DataFrame:
    """List every cluster that the next level splits; the whole data is the parent −1 of level 0.

    Testing stops where a level finer than `labels` cuts a continuum: its parts' splits take its p-value.
    """
    known = known or {}
    clusters = labels[placed.rows]
    inherited = np.full(len(clusters), np.nan)
    valleys_of_clusters = cache(lambda: placed.valleys(run, labels))
    rows = []
    above = np.full(len(labels), -1)
    for level, below in enumerate(levels):
        divided = _divided_clusters(above[placed.rows], below[placed.rows])
        unknown = {parent: items for parent, items in divided.items() if (level, parent) not in known}
        untested = {parent: items for parent, items in unknown.items() if np.isnan(inherited[items[0]])}
        chances = _test_groups(run, placed, untested, below[placed.rows], clusters)
        is_finer = below.max() > labels.max()
        # The parts of a coarser level are unions of clusters, and lie as near as any two of those do.
        leaves = below if is_finer else labels
        if unknown:
            valleys = placed.valleys(run, below) if is_finer else valleys_of_clusters()
        sizes = np.bincount(above + 1, below >= 0)
        for parent, items in divided.items():
            if parent in unknown:
                chance = chances.get(parent, inherited[items[0]])
                separation = _separation(valleys, leaves, above == parent, below, is_finer=is_finer)
            else:
                chance, separation = known[level, parent]
            if chance >= SIGNIFICANT and is_finer:
                inherited[items] = chance
            rows.append((level, parent, sizes[parent + 1], chance, separation))
        above = below
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
