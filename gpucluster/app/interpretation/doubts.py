"""Clusters that may be artefacts: doublets, damaged cells, and those that a few features decide."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host

_SMALL = 0.25
"""A cluster is small beside one of which it has less than this share of the items."""
_OFF_THE_LINE = 0.3
"""As a share of the distance between two clusters; a mixture is also at least that far from each."""
_DEPTH_RATIO = 2.0
_DAMAGED_SHARE, _DAMAGED_RATIO = 0.1, 3.0
"""Healthy tissues differ widely, so a mitochondrial share must be high both by itself and beside the rest."""
_DOMINANT, _FEWEST_FEATURES = 0.8, 5


def _between(distances: Host, cluster: int, large: Host) -> tuple[int, int] | None:
    """Return the two large clusters whose mixture the cluster is most like, if it is like any."""
    spans, reaches = np.maximum(distances[np.ix_(large, large)], 1e-100), distances[cluster, large]
    along = (reaches[:, None] ** 2 - reaches**2 + spans**2) / (2 * spans)
    across = np.sqrt(np.maximum(reaches[:, None] ** 2 - along**2, 0)) / spans
    across[abs(along / spans - 0.5) > 0.5 - _OFF_THE_LINE] = np.inf
    np.fill_diagonal(across, np.inf)
    first, second = sorted(divmod(int(across.argmin()), len(large)))
    return (int(large[first]), int(large[second])) if across.min() < _OFF_THE_LINE else None


def doubts(
    labels: Host, centres: Host, depths: Host | None, is_marked: Host, names: Sequence[object]
) -> list[dict[str, Any]]:
    """List the doubtful clusters, with a sentence for each. `is_marked` says which have a clear marker."""
    sizes, distances, found = np.bincount(labels + 1)[1:], cdist(centres, centres), []
    for cluster, size in enumerate(sizes):
        if not len(large := np.flatnonzero(size < _SMALL * sizes)):
            continue
        if pair := _between(distances, cluster, large):
            note = (
                f"Cluster {names[cluster]} is small and lies between clusters {names[pair[0]]} and "
                f"{names[pair[1]]}. It may be doublets or mixed samples of the two."
            )
            found.append({"cluster": cluster, "kind": "mixture", "note": note})
        elif depths is not None and not is_marked[cluster]:
            nearest = int(large[distances[cluster, large].argmin()])
            ratio = np.median(depths[labels == cluster]) / max(np.median(depths[labels == nearest]), 1e-100)
            if not 1 / _DEPTH_RATIO < ratio < _DEPTH_RATIO:
                note = (
                    f"Cluster {names[cluster]} has no clear marker, and stands out by depth alone: "
                    f"{ratio:.2g} times that of cluster {names[nearest]}. It may be "
                    f"{'doublets' if ratio > 1 else 'damaged cells'}."
                )
                found.append({"cluster": cluster, "kind": "depth", "note": note})
    return found


def are_mitochondrial(symbols: list[str]) -> Host:
    return np.array([symbol[:3].upper() in ("MT-", "MT:") for symbol in symbols])


def damaged_clusters(labels: Host, shares: Host, names: Sequence[object]) -> list[dict[str, Any]]:
    """List the clusters that stand out by the mitochondrial share of their counts.

    A cell with a broken membrane loses its other RNA first.
    """
    usual = float(np.median(shares[labels[labels >= 0]]))
    return [
        {
            "cluster": int(cluster),
            "kind": "mitochondrial",
            "note": f"Cluster {names[cluster]} has {shares[cluster]:.0%} of its counts in mitochondrial "
            f"genes, where {usual:.0%} is usual here. It may be damaged cells.",
        }
        for cluster in np.flatnonzero(shares >= max(_DAMAGED_SHARE, _DAMAGED_RATIO * usual)).tolist()
    ]


def dominance_warning(sizes: Host, means: Host, names: list[str]) -> str | None:
    """Say so if a few features carry most of the variance between the clusters' (clusters,
    features) means.
    """
    between = sizes @ np.square(means - sizes @ means / sizes.sum())
    order = np.argsort(-between, kind="stable")
    count = int(np.searchsorted(np.cumsum(between[order]), _DOMINANT * between.sum())) + 1
    if (
        len(sizes) < 2
        or len(names) < _FEWEST_FEATURES
        or not between.any()
        or count > np.sqrt(len(names)) / 2 + 0.5
    ):
        return None
    return (
        f"{count} of the {len(names):,} features dominate "
        f"({listing([names[at] for at in order[:count]], 6)}): they carry "
        f"{between[order[:count]].sum() / between.sum():.0%} of the variance that the clusters follow. If "
        "that comes from their units, give --preset scaled; if they are no measurements, --drop-column."
    )
