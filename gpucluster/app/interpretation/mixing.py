"""How well the batches mix in each cluster, and which batches seem to have nothing in common."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from scipy.special import bdtrc

from gpucluster.graph.partitions import centres_of
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import DenseSpace
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

_NEIGHBORS = 10
_ALONE, _BY_CHANCE = 0.9, 0.01
"""A cluster is of one batch if it has this share of its items from there, and that is unlikely by chance."""
_PRESENT = 3
"""Items from which a batch is said to have a cluster."""
_LARGE_SHIFT = 0.7
"""As a share of the usual distance between clusters."""
_ALIKE = 0.5
"""The cosine from which the shifts of two clusters are one and the same."""


def _mixing(backend: Backend, points: Host, batches: Host) -> float | None:
    """Divide the share of neighbours that are of another batch by the share that chance gives."""
    sizes = np.bincount(batches)
    if (
        not (by_chance := 1 - sizes @ (sizes - 1) / max(1, len(batches) * (len(batches) - 1)))
        or len(batches) < 3
    ):
        return None
    space, count = DenseSpace(points), min(_NEIGHBORS, max(1, len(points) // 5))
    near = nearest_items(backend, space, space, count, np.arange(len(points))).indices
    return min(1.0, float((batches[near] != batches[:, None]).mean() / by_chance))


def mixing_by_cluster(
    backend: Backend, before: Host, after: Host, batches: Host, labels: Host
) -> list[dict[str, Any]]:
    """1 is fully mixed and 0 apart; None is for a cluster of one batch."""
    rows = []
    for cluster in np.unique(labels[labels >= 0]).tolist():
        own = labels == cluster
        rows.append(
            {
                "cluster": cluster,
                "largest_share": float(np.bincount(batches[own]).max() / own.sum()),
                "before": _mixing(backend, before[own], batches[own]),
                "after": _mixing(backend, after[own], batches[own]),
            }
        )
    return rows


def mixture_of_batches(strata: pd.Series, labels: Host, names: Sequence[object]) -> dict[str, Any]:
    """Count each cluster's items by batch, and say which clusters come from one alone."""
    batches = strata.cat.categories.tolist()
    counts = np.zeros((len(batches), labels.max() + 1), int)
    np.add.at(counts, (strata.cat.codes.to_numpy()[labels >= 0], labels[labels >= 0]), 1)
    sizes, largest = counts.sum(axis=0), counts.argmax(axis=0)
    usual = counts.sum(axis=1)[largest] / max(counts.sum(), 1)
    is_alone = (counts.max(axis=0) >= _ALONE * sizes) & (
        bdtrc(counts.max(axis=0) - 1, sizes, usual) < _BY_CHANCE
    )
    alone = [
        f"{names[cluster]} from {batches[largest[cluster]]}" for cluster in np.flatnonzero(is_alone).tolist()
    ]
    caution = None
    if alone:
        caution = (
            f"{len(alone)} cluster(s) come from one batch alone, or nearly: {listing(alone, 6)}. "
            "Each may be a kind that only this batch has, or an artefact of it."
        )
    return {"annotation": strata.name, "names": batches, "counts": counts.tolist(), "caution": caution}


def unrelated_batches(
    backend: Backend, before: Host, after: Host, batches: Host, labels: Host
) -> list[tuple[int, int]]:
    """List the pairs of batches that share no cluster, or only one, and by a large shift."""
    count, n_batches = int(labels.max()) + 1, int(batches.max()) + 1
    if count < 2:
        return []
    cells = np.where(labels >= 0, batches * count + labels, -1)
    sizes = np.bincount(cells + 1, minlength=n_batches * count + 1)[1:].reshape(n_batches, count)
    means = centres_of(backend, before, cells, n_batches * count).reshape(n_batches, count, -1)
    usual, pairs = np.median(pdist(centres_of(backend, after, labels, count))), []
    for first, second in combinations(np.flatnonzero(sizes.max(axis=1) >= 3 * _PRESENT).tolist(), 2):
        shared = (sizes[[first, second]] >= _PRESENT).all(axis=0)
        shifts = means[first, shared] - means[second, shared]
        is_small = (np.linalg.norm(shifts, axis=1) < _LARGE_SHIFT * usual).any()
        if not is_small and not (len(shifts) > 1 and (pdist(shifts, "cosine") < 1 - _ALIKE).any()):
            pairs.append((first, second))
    return pairs
