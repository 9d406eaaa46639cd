"""How far the density of items falls between two clusters.

Any cloud can be cut in two, and no real cloud is Gaussian. What tells two kinds from two slices of one is
the depth of the valley between them, as in ISO-SPLIT (Magland and Barnett 2015). The separation runs from 0,
where the density never dips, to 1, where it falls to nothing.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gpucluster.execution.run import Run
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster.graph.partitions import renumbered, sample_with_every_cluster
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster.preparation.pca import MOST_COMPONENTS, principal_scores
from gpucluster.preparation.scaling import principal_coordinates
from gpucluster.structure.unscaling import Unscaling
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

DEEP = 0.6
"""The separation that sets a group apart. Two equal Gaussians reach it about 4 deviations apart."""
NO_VALLEY = 0.25
"""Two clusters are slices of one if their separation is below this by two standard errors."""
FEWEST_JOINED = (2 / NO_VALLEY) ** 2
"""Among fewer items two standard errors alone are that much, so no valley can be ruled out."""

_OF_EACH_CLUSTER = 400
_SCALED_AT_ONCE = 1200
"""Items without coordinates are placed by their distances, at a cost of their number cubed."""
_NEAREST_CLUSTERS = 4
_FOLDS = 5
_NEIGHBORS = 8
_STEPS = np.linspace(0, 1, 33)

Pair = tuple[int, int]


class Measuring(NamedTuple):
    each: int
    """Items of each cluster."""
    n_errors: float
    """The standard errors that are taken off each depth."""


FOR_CLAIMS = Measuring(_OF_EACH_CLUSTER, 2.0)
BEFORE_JOINING = Measuring(1600, 0.0)
"""Many joins are tried, and with 400 items one of them passed a real valley by chance."""


def coordinates(backend: Backend, space: Space, items: Host) -> Host | None:
    """Return points whose distances are the items', as nearly as points' can be. None if some are unknown."""
    part = space.subset(items)
    if isinstance(part, DenseSpace):
        return backend.to_host(backend.resident(part.points))
    squared = np.square(backend.to_host(distance_matrix(backend, part)))
    if not np.isfinite(squared).all():
        return None
    values, vectors = principal_coordinates(squared)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, :MOST_COMPONENTS]


def _fold_moments(points: Host) -> tuple[Host, Host]:
    """Return the mean and the covariance of the points without each fold in turn."""
    folds = [points[fold::_FOLDS] for fold in range(_FOLDS)]
    sizes = len(points) - np.array([len(fold) for fold in folds])
    sums = np.array([fold.sum(axis=0) for fold in folds])
    squares = np.array([fold.T @ fold for fold in folds])
    means = (sums.sum(axis=0) - sums) / sizes[:, None]
    return means, (squares.sum(axis=0) - squares) / sizes[:, None, None] - means[:, :, None] * means[:, None]


def _project_held_out(first: Host, second: Host) -> tuple[Host, Host]:
    """Place each item on a discriminant that was learnt without it, with the two means at 0 and 1.

    In many dimensions a direction that was fitted to the items themselves would always show a valley.
    """
    origin, width = first.mean(axis=0), first.shape[1]
    first, second = first - origin, second - origin
    (starts, first_scatter), (ends, second_scatter) = _fold_moments(first), _fold_moments(second)
    scatter = (first_scatter + second_scatter) / 2
    shrinkage = width / (width + 2 * min(len(first), len(second)))
    spheres = (
        shrinkage * np.trace(scatter, axis1=1, axis2=2) / width + 1e-12 * np.square(second).mean() + 1e-300
    )
    shrunk = (1 - shrinkage) * scatter + spheres[:, None, None] * np.eye(width)
    axes = np.linalg.solve(shrunk, (ends - starts)[:, :, None])[:, :, 0]
    axes /= (axes * (ends - starts)).sum(axis=1, keepdims=True) + 1e-300

    def project(points: Host) -> Host:
        folds = np.arange(len(points)) % _FOLDS
        return ((points - starts[folds]) * axes[folds]).sum(axis=1)

    return project(first), project(second)


def valley_depth(first: Host, second: Host, sizes: tuple[float, float], n_errors: float = 0.0) -> float:
    """Return the depth of the valley between two samples on a line, as a share of the lower peak.

    Some standard errors may be taken off it. They are those of counts, in the valley and at the peak.
    """
    start, end = np.median(first), np.median(second)
    if not end > start:
        return 0.0
    spread = 1.48 * min(np.median(abs(first - start)), np.median(abs(second - end)))
    # The second width is Silverman's, which smooths away the chance dips among a few items.
    width = max((end - start) / 8, spread * min(len(first), len(second)) ** -0.2)
    places = (start + (end - start) * _STEPS)[:, None]
    kernels = [
        size / len(own) * np.exp(-0.5 * np.square((places - own) / width))
        for own, size in zip((first, second), sizes, strict=True)
    ]
    density = np.maximum(sum(own.sum(axis=1) for own in kernels), 1e-150)
    variances = sum(np.square(own).sum(axis=1) for own in kernels) / density**2  # as shares of its square
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    valley = int(np.argmin(density / peaks))
    peak = int(np.argmax(density == peaks[valley]))
    error = np.sqrt(variances[valley] + variances[peak])
    return max(0.0, float(1 - density[valley] / density[peak] * (1 + n_errors * error)))


def _touch(first: Host, second: Host) -> bool:
    """Tell whether any item has one of the other cluster among its nearest neighbours."""
    count, across = min(_NEIGHBORS, len(first) - 1, len(second) - 1), cdist(first, second, "sqeuclidean")
    for own, reaches in ((first, across.min(axis=1)), (second, across.min(axis=0))):
        # The items that are nearest to the other cluster nearly always settle it, so they go first.
        for items in np.split(np.argsort(reaches, kind="stable"), [16]):
            nearer = (cdist(own[items], own, "sqeuclidean") < reaches[items, None]).sum(axis=1) - 1
            if (nearer < count).any():
                return True
    return False


def separation_of(first: Host, second: Host, sizes: tuple[float, float], n_errors: float = 0.0) -> float:
    """Measure the valley between samples of two clusters, of two or more items each, in random order."""
    if first.shape[1] > MOST_COMPONENTS:
        both = np.vstack([first, second])
        first, second = np.split(principal_scores(both - both.mean(axis=0), MOST_COMPONENTS)[0], [len(first)])
    depth = valley_depth(*_project_held_out(first, second), sizes, n_errors)
    # No straight line shows the space between two spirals, and three replicates have no density to speak of.
    if depth < DEEP and not _touch(first[:_OF_EACH_CLUSTER], second[:_OF_EACH_CLUSTER]):
        return 1.0
    return round(depth, 9)


class Valleys:
    """The separations between the clusters of one partition. Each pair is measured when first needed."""

    def __init__(self, samples: list[Host], sizes: Host, measuring: Measuring) -> None:
        self._samples, self._sizes, self._measuring = samples, sizes, measuring
        self._measured: dict[Pair, float] = {}
        centres = np.array([own.mean(axis=0) for own in samples])
        self._distances = cdist(centres, centres) + np.diag(np.full(len(centres), np.inf))
        nearest = np.argsort(self._distances, axis=1, kind="stable")[
            :, : min(_NEAREST_CLUSTERS, len(sizes) - 1)
        ]
        self.neighbors = sorted(
            {(min(a, b), max(a, b)) for a, own in enumerate(nearest.tolist()) for b in own}
        )

    @classmethod
    def of(
        cls,
        run: Run,
        space: Space | None,
        labels: Host,
        copies: Host | None = None,
        unscaling: Unscaling | None = None,
        measuring: Measuring = FOR_CLAIMS,
    ) -> "Valleys | None":
        """Sample the clusters of a space's items. None if it has no distances, or a cluster no items."""
        inside, count = np.flatnonzero(labels >= 0), int(labels.max()) + 1
        sizes = np.bincount(labels[inside], None if copies is None else copies[inside])
        if space is None or not count or not sizes.all():
            return None
        each = measuring.each
        if not isinstance(space, DenseSpace):
            each = min(each, max(_NEIGHBORS + 1, _SCALED_AT_ONCE // count))
        chosen = inside[sample_with_every_cluster(labels[inside], 0, each)]
        if (points := run.stage("valleys", coordinates, space, chosen)) is None:
            return None
        if unscaling is not None:
            points = unscaling.restore(points, chosen)
        order = np.random.default_rng(0).permutation(len(chosen))
        points, own = points[order], labels[chosen][order]
        return cls([points[own == cluster] for cluster in range(count)], sizes, measuring)

    def _measure(self, first: int, second: int) -> float:
        for single, other in ((first, second), (second, first)):
            if self._sizes[single] == 1:  # one item has no density, so it goes with the nearest cluster
                return float(self._distances[single].argmin() != other)
        samples = self._samples[first], self._samples[second]
        if min(map(len, samples)) == 1:  # copies of one item
            return 1.0
        return separation_of(*samples, (self._sizes[first], self._sizes[second]), self._measuring.n_errors)

    def separation(self, pair: Pair) -> float:
        if pair not in self._measured:
            self._measured[pair] = self._measure(*pair)
        return self._measured[pair]

    def _joined(self, kept: int, absorbed: int) -> "Valleys":
        """Return the valleys once two clusters are one. `kept` is the smaller number."""
        sizes, samples = self._sizes.copy(), list(self._samples)
        sizes[kept] += sizes[absorbed]
        # Each gives its share of the sample, so that the union's density is not distorted.
        shares = {own: self._sizes[own] / sizes[kept] for own in (kept, absorbed)}
        both = np.vstack([samples[own][: int(np.ceil(self._measuring.each * shares[own]))] for own in shares])
        samples[kept] = np.random.default_rng(0).permutation(both)
        del samples[absorbed]
        joined = Valleys(samples, np.delete(sizes, absorbed), self._measuring)
        for (first, second), depth in self._measured.items():
            if first not in shares and second not in shares:
                joined._measured[first - (first > absorbed), second - (second > absorbed)] = depth
        return joined

    def _are_slices(self, pair: Pair) -> bool:
        # The margin stays that of the usual sample, so the larger one makes a chance join rarer.
        size = min(_OF_EACH_CLUSTER, *(len(self._samples[cluster]) for cluster in pair))
        return size > FEWEST_JOINED and self.separation(pair) + 2 / size**0.5 < NO_VALLEY

    def _ward_distance(self, pair: Pair) -> float:
        return float(self._distances[pair] ** 2 / (1 / self._sizes[list(pair)]).sum())

    def _join_while(
        self, pairs_of: Callable[["Valleys", Host], list[Pair]], are_one: Callable[["Valleys", Pair], bool]
    ) -> tuple[Host, "Valleys"]:
        """Join pairs for as long as any `are_one`. Return each cluster's union, and the unions' valleys.

        Each union is measured anew, so that a few items between two kinds cannot chain those together. Small
        and close clusters go first, since a valley shows best between two whole kinds.
        """
        valleys, unions = self, np.arange(len(self._sizes))
        while True:
            pairs = sorted(pairs_of(valleys, unions), key=valleys._ward_distance)
            pair = next(filter(partial(are_one, valleys), pairs), None)
            if pair is None:
                return unions, valleys
            kept, absorbed = pair
            valleys = valleys._joined(kept, absorbed)
            unions = np.where(unions == absorbed, kept, unions - (unions > absorbed))

    def join_slices(self, families: Host, *, limits: Host) -> Host:
        """Join neighbours of one family for as long as no valley divides them.

        Return each cluster's union. `limits` are the most items that it may hold, the same within a family.
        """

        def akin(valleys: Valleys, unions: Host) -> list[Pair]:
            members = np.unique(unions, return_index=True)[1]
            family, limit = families[members], limits[members]
            return [
                (first, second)
                for first, second in valleys.neighbors
                if family[first] == family[second] and valleys._sizes[[first, second]].sum() <= limit[first]
            ]

        return self._join_while(akin, Valleys._are_slices)[0]

    @cached_property
    def _grouped(self) -> tuple[Host, "Valleys"]:
        shallow = [pair for pair in self.neighbors if self.separation(pair) < DEEP]

        def linked(valleys: Valleys, unions: Host) -> list[Pair]:
            return sorted({_pair_of(unions, pair) for pair in shallow if unions[pair[0]] != unions[pair[1]]})

        return self._join_while(linked, lambda valleys, pair: valleys.separation(pair) < DEEP)

    def groups(self) -> Host:
        """Number the sets of clusters that deep valleys surround."""
        return renumbered(self._grouped[0])

    def between_groups(self, pair: Pair) -> float:
        """Return two clusters' separation, or that of their groups if the two are only a thin bridge."""
        groups, valleys = self._grouped
        if self.separation(pair) >= DEEP or groups[pair[0]] == groups[pair[1]]:
            return self.separation(pair)
        return valleys.separation(_pair_of(groups, pair))

    def crossing(self, parts: Host) -> list[Pair]:
        """List the nearest pairs of clusters that lie in different `parts`. Those at −1 are left out."""
        crosses = (parts[:, None] != parts) & (parts[:, None] >= 0) & (parts >= 0)
        if pairs := [pair for pair in self.neighbors if crosses[pair]]:
            return pairs
        first, second = sorted(divmod(int(np.where(crosses, self._distances, np.inf).argmin()), len(parts)))
        return [(first, second)]


def _pair_of(unions: Host, pair: Pair) -> Pair:
    first, second = sorted(unions[list(pair)].tolist())
    return first, second
