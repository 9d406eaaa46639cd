"""The consensus for each number of clusters, after Monti and others (2003).

Every resample is cut into each number by k-means, all in a few batches on the backend. The share of
resamples in which two items fall together is their consensus, and average linkage on that gives the labels.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, squareform

from gpucluster.execution.run import Run
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster.graph.partitions import centres_of, indicator, renumbered, stability_of
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster.stochastic.ensembles import coordinates_of
from gpucluster.stochastic.kmeans import Lloyd, kmeans_labelings
from gpucluster.stochastic.members import Draws, Member
from gpucluster.stochastic.resampling import SHARE
from gpucluster_backends.arrays import Host, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.protocol import Backend

N_RESAMPLES = 100
AMBIGUOUS = (0.1, 0.9)
"""The consensus of a pair that is neither together nor apart (Şenbabaoğlu and others 2014)."""
_MOST_ITEMS = 3000
"""Of a larger set, this many are resampled, and each other item joins the nearest cluster."""
_LLOYD = Lloyd(50, spherical=False)


class _SharedDraws(Draws):
    """A resample holds the same items for every number of clusters."""

    def items(self, members: tuple[Member, ...], n_items: int) -> Host:
        return super().items(tuple(member._replace(k=1) for member in members), n_items)


class ConsensusByK(NamedTuple):
    table: pd.DataFrame
    """Indexed by k."""
    labels: Host
    """(numbers, items)"""
    items: Host
    """Those that were resampled."""
    labelings: Host
    """(numbers, resamples, those items), with −1 for an item that a resample left out."""


def consensus_matrix(backend: Backend, labelings: Host) -> Host:
    """Return, for each pair of items, the share of the resamples with both in which they fell together."""
    members = (labelings.T[:, :, None] == np.arange(labelings.max() + 1)).reshape(labelings.shape[1], -1)
    # The counts are whole and small, so float32 holds them exactly.
    sides = (backend.to_device(own.astype(np.float32)) for own in (members, labelings.T >= 0))
    together, both = (backend.to_host(own @ own.T) for own in sides)
    return together / np.maximum(both, 1).astype(float)


def mean_silhouette(distances: Host, labels: Host) -> float:
    sizes, items = np.bincount(labels), np.arange(len(labels))
    sums = (indicator(labels).T @ distances).T
    inside = sums[items, labels] / np.maximum(sizes[labels] - 1, 1)
    sums[items, labels] = np.inf
    nearest = (sums / sizes).min(axis=1)
    return float(
        np.mean((sizes[labels] > 1) * (nearest - inside) / np.maximum(np.maximum(inside, nearest), 1e-300))
    )


def _cut(consensus: Host, count: int) -> tuple[Host, dict[str, float]]:
    """Return the labels, the share of ambiguous pairs, and the area under the consensus' distribution."""
    pairs = squareform(consensus, checks=False)
    # Many merges tie at a consensus of 0 or 1, so the tree is cut by their order and not by their height.
    merges, order = linkage(1 - pairs, "average"), np.arange(len(consensus) - 1.0)
    labels = renumbered(fcluster(merges, count, "maxclust_monocrit", monocrit=order) - 1)
    return labels, {
        "pac": float(np.mean((pairs > AMBIGUOUS[0]) & (pairs < AMBIGUOUS[1]))),
        "area": float(1 - pairs.mean()),
    }


def _on_all_items(backend: Backend, space: DenseSpace, items: Host, labels: Host) -> Host:
    if len(items) == len(space):
        return labels
    points = fetch(space.points)
    found = cdist(points, centres_of(backend, points[items], labels), "sqeuclidean").argmin(axis=1)
    found[items] = labels
    return found


def consensus_by_k(run: Run, given: Space, numbers: range) -> ConsensusByK:
    """Find the consensus of a space's items for each of some numbers of clusters."""
    if numbers[-1] > (most := round(SHARE * len(given))):
        raise InputError(
            f"--k-range reaches {numbers[-1]}, but a resample has only {most} distinct items. Lower it."
        )
    space = coordinates_of(run, given)
    items = np.sort(np.random.default_rng(0).permutation(len(space))[:_MOST_ITEMS])
    sample, draws = space.subset(items), _SharedDraws(run.seed, SHARE)
    distances = fetch(run.stage("consensus by k", distance_matrix, sample))
    rows, found, labelings = [], [], []
    for count in numbers:
        members = tuple(Member(count, replicate) for replicate in range(N_RESAMPLES))
        (own,) = run.stage("consensus by k", kmeans_labelings, sample.single, _LLOYD, draws, members)
        labelings.append(np.where(draws.items(members, len(items)), own, -1).astype(np.int8))
        with run.on_host("consensus by k: tables"):
            labels, figures = _cut(run.stage("consensus by k", consensus_matrix, labelings[-1]), count)
            least = float(np.nanmin(stability_of(labels, labelings[-1].astype(int))))
            rows.append(
                figures | {"silhouette": mean_silhouette(distances, labels), "least_stability": least}
            )
            found.append(
                renumbered(run.host_stage("consensus by k: tables", _on_all_items, space, items, labels))
            )
    table = pd.DataFrame(rows, pd.Index(numbers, name="k"))[["pac", "silhouette", "least_stability", "area"]]
    return ConsensusByK(table.round(9), np.array(found), items, np.array(labelings))
