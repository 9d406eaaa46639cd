"""From a temperature scan to one clustering."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpucluster.partitions import adjusted_rand, attach_strays, indicator, renumbered, without_small
from gpucluster.potts.lifetimes import best_by_count, grow, longest_lived
from gpucluster.potts.scan import Scan
from gpucluster.prediction import led_by
from gpucluster_backends.protocol import Array

SELECTIONS = ("auto", "lifetime", "stability", "peak")

_SIGNIFICANT = 0.25
"""A peak of variance counts when it reaches this share of the highest."""
_COMPARED = 20_000


class Choice(NamedTuple):
    cores: Array
    """The clusters before stray items join them."""
    level: int
    explanation: str


def _counts(scan: Scan) -> Array:
    return scan.cores.max(axis=1) + 1


def closest_level(scan: Scan, cores: Array) -> int:
    """Find the temperature whose own clusters are most like `cores`."""
    step = max(1, len(cores) // _COMPARED)
    return int(np.argmax([adjusted_rand(cores[::step], labels[::step]) for labels in scan.cores]))


def _by_score(scan: Scan, scores: Array, level: int, reason: str) -> Choice:
    counts = _counts(scan)
    explanation = f"{max(1, counts[level])} cluster(s) at T = {scan.temperatures[level]:.3g}, {reason}."
    if len(others := np.flatnonzero((counts != counts[level]) & (counts > 0))):
        rival = others[scores[others].argmax()]
        explanation += f" The runner-up was {counts[rival]}, at T = {scan.temperatures[rival]:.3g}."
    return Choice(scan.cores[level], level, explanation)


def by_peak(scan: Scan) -> Choice:
    """The paper's rule: the last clear peak in the size variance of the second to sixth largest clusters."""
    variance = scan.size_variances()[:, 1:].mean(axis=1) * (_counts(scan) > 0)
    padded = np.pad(variance, 1)
    peaks = (variance >= padded[:-2]) & (variance >= padded[2:]) & (variance >= _SIGNIFICANT * variance.max())
    level = int(np.flatnonzero(peaks)[-1]) if variance.any() else 0
    return _by_score(scan, variance, level, "the last clear peak in the variance of cluster sizes")


def by_stability(scan: Scan) -> Choice:
    """Take the partition that is most like those at the other temperatures."""
    cores, split = (
        scan.cores[:, :: max(1, scan.cores.shape[1] // _COMPARED)],
        np.flatnonzero(_counts(scan) > 1),
    )
    scores = np.zeros(len(cores))
    for level in split:
        scores[level] = sum(adjusted_rand(cores[level], cores[other]) for other in split)
    return _by_score(
        scan, scores, int(scores.argmax()), "the partition most like those at other temperatures"
    )


def by_lifetime(scan: Scan, parts: Array, smallest: int, *, must_split: bool) -> Choice:
    """Take the clusters that live longest, each at its own temperatures."""
    # Outlying specks do not count as the split that structure calls for.
    tree = grow(
        without_small(parts, min(smallest, np.bincount(parts).max())), scan.cores, scan.temperatures, smallest
    )
    mass, chosen = longest_lived(tree.root, must_split=must_split)
    cores = tree.labels(chosen)
    explanation = f"{len(chosen)} clusters hold the most items over the widest range of temperatures."
    if len(chosen) == 1:
        explanation = "One cluster: no split of it lasts as long as the whole does."
    options = best_by_count(tree.root, min(len(chosen), 100) + 2)
    rivals = {
        count: weight for count, (weight, _) in options.items() if count > must_split and count != len(chosen)
    }
    if rivals and mass > 0:
        rival = max(rivals, key=rivals.__getitem__)
        explanation += f" The runner-up was {rival}, with {rivals[rival] / mass:.0%} of that lifetime."
    else:
        explanation += " No other number of clusters appeared at any temperature."
    return Choice(cores, closest_level(scan, cores), explanation)


def by_count(scan: Scan, parts: Array, smallest: int, count: int) -> Array | None:
    """Return the `count` longest-lived clusters, smaller ones if need be; None if there never are so many."""
    for size in (smallest, smallest // 3):
        tree = grow(parts, scan.cores, scan.temperatures, max(2, size))
        if count in (options := best_by_count(tree.root, count)):
            return tree.labels(options[count][1])
    return None


def completed(weights: Array, cores: Array, parts: Array, smallest_part: int) -> Array:
    """Merge stray items and small clusters into their neighbours; a separate part stays a cluster."""
    labels = attach_strays(weights, cores)
    empty = np.bincount(parts, cores >= 0)[parts] == 0
    leftover = without_small(np.where(empty, parts, -1), smallest_part)
    return renumbered(np.where(empty, np.where(leftover < 0, -1, labels.max() + 1 + leftover), labels))


def obeying(cores: Array, known: Array) -> Array:
    """Make the clusters agree with known classes: one class to a cluster, and one cluster to a class."""
    n_cores, labelled = cores.max() + 1, (known >= 0) & (cores >= 0)
    pairs = np.unique(np.column_stack([cores[labelled], known[labelled]]), axis=0)
    targets = np.append(np.arange(n_cores), -1)
    targets[pairs[:, 0]] = n_cores + pairs[:, 1]
    # A cluster that holds several classes dissolves, and grows back from them.
    targets[np.flatnonzero(np.bincount(pairs[:, 0]) > 1)] = -1
    return renumbered(np.where(known >= 0, n_cores + known, targets[cores]))


@dataclass
class ByTemperature:
    """The scan's partitions, completed when they are first asked for."""

    cores: Array
    weights: Array = None
    parts: Array = None
    smallest_part: int = 2
    places: Array = None

    @cached_property
    def labels(self) -> Array:
        rows = [completed(self.weights, cores, self.parts, self.smallest_part) for cores in self.cores]
        return np.array([renumbered(np.append(row, -1)[self.places]) for row in rows]) if rows else self.cores


def memberships_of(ties: Array, labels: Array) -> Array:
    """Share each item among the clusters by its `ties` to their items; its own always leads."""
    return led_by((ties @ indicator(labels)).toarray(), labels)
