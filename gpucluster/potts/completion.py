"""From the cores of clusters to a label and memberships for every item."""

from typing import NamedTuple

import numpy as np

from gpucluster.estimator.prediction import memberships_from_votes
from gpucluster.graph.partitions import attach_strays, indicator, renumbered, without_small
from gpucluster_backends.arrays import Csr, Host


class Completion(NamedTuple):
    """Merges stray items and small clusters into their neighbours. A separate part stays a cluster."""

    weights: Csr
    parts: Host
    smallest_part: int

    def of(self, cores: Host) -> Host:
        labels = attach_strays(self.weights, cores)
        empty = np.bincount(self.parts, cores >= 0)[self.parts] == 0
        leftover = without_small(np.where(empty, self.parts, -1), self.smallest_part)
        return renumbered(np.where(empty, np.where(leftover < 0, -1, labels.max() + 1 + leftover), labels))


def obeying(cores: Host, known: Host) -> Host:
    """Make the clusters agree with known classes: one class to a cluster, and one cluster to a class."""
    n_cores, labelled = cores.max() + 1, (known >= 0) & (cores >= 0)
    pairs = np.unique(np.column_stack([cores[labelled], known[labelled]]), axis=0)
    targets = np.append(np.arange(n_cores), -1)
    targets[pairs[:, 0]] = n_cores + pairs[:, 1]
    # A cluster that holds several classes dissolves, and grows back from them.
    targets[np.flatnonzero(np.bincount(pairs[:, 0]) > 1)] = -1
    return renumbered(np.where(known >= 0, n_cores + known, targets[cores]))


def memberships_of(weights: Csr, labels: Host) -> Host:
    """Share each item among the clusters by its edges' `weights` to their items; its own always leads."""
    return memberships_from_votes((weights @ indicator(labels)).toarray(), labels)
