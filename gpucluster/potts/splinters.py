"""Mend the modules of a scan: join those that are one, and dissolve those that chance would give.

A large module does not melt all at once. Its fainter genes break off in small groups that happen to share
some noise, and the scan takes those for modules.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from gpucluster.graph.partitions import indicator, renumbered
from gpucluster_backends.arrays import Host

_ONE_PROGRAMME = 0.9
"""The correlation of two modules' profiles, allowing for their noise, from which they are one."""
_BEYOND_CHANCE = 1.25


def _directions(rows: Host) -> Host:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)


def _mean_correlation(sums: Host, sizes: Host | int) -> Host:
    """Of all pairs among unit rows, given their sum."""
    return (np.square(sums).sum(axis=-1) - sizes) / np.maximum(sizes * (sizes - 1), 1)


def _join_alike(labels: Host, genes: Host) -> Host:
    sums, sizes = indicator(labels).T @ genes, np.bincount(labels + 1)[1:]
    profiles = sums / (sizes * np.sqrt(np.maximum(_mean_correlation(sums, sizes), 1e-9)))[:, None]
    distances = squareform(np.maximum(1 - profiles @ profiles.T, 0), checks=False)
    unions = fcluster(linkage(distances, "average"), 1 - _ONE_PROGRAMME, "distance") - 1
    return renumbered(np.append(unions, -1)[labels])


def _is_chance(members: Host, n_genes: int) -> bool:
    """Tell whether as tight a group could be picked from as many genes that have nothing in common.

    There are about n_genes^size groups, and each of their pairs must correlate by chance.
    """
    size, n_conditions = members.shape
    limit = _BEYOND_CHANCE * np.sqrt(4 * np.log(n_genes) / (max(1, size - 1) * n_conditions))
    return bool(_mean_correlation(members.sum(axis=0), size) < np.tanh(limit))


def _is_splinter(members: Host, profile: Host, n_genes: int) -> bool:
    """Tell whether some genes follow a profile, and have only chance in common beside it."""
    residuals = members - (members @ profile)[:, None] * profile
    return bool(_directions(members.sum(axis=0)) @ profile > 0.5) and _is_chance(
        _directions(residuals), n_genes
    )


def mend_modules(labels: Host, points: Host) -> Host:
    """`labels` are numbered by falling size, with −1 for the background."""
    if labels.max() < 1:
        return labels
    genes = _directions(points - points.mean(axis=0))
    labels = _join_alike(labels, genes)
    profiles, targets = _directions(indicator(labels).T @ genes), np.append(np.arange(labels.max() + 1), -1)
    for module in range(len(profiles)):
        members, kept = genes[labels == module], np.flatnonzero(targets[:module] == np.arange(module))
        if len(kept) and _is_splinter(
            members, profiles[larger := kept[(profiles[kept] @ profiles[module]).argmax()]], len(genes)
        ):
            targets[module] = larger
        elif _is_chance(members, len(genes)):
            targets[module] = -1
    # If nothing is left, the data is one cloud.
    return renumbered(targets[labels]) if targets.max() >= 0 else np.zeros_like(labels)


def without_chance_fringes(labels: Host, cores: Host, points: Host) -> Host:
    """Return to the background the genes outside the `cores` that follow their module no better than chance.

    That is the largest correlation that so many unrelated genes would show.
    """
    if labels.max() < 1:
        return labels
    genes, fringes = _directions(points - points.mean(axis=0)), np.flatnonzero((cores < 0) & (labels >= 0))
    correlations = (genes[fringes] * _directions(indicator(labels).T @ genes)[labels[fringes]]).sum(axis=1)
    kept = labels.copy()
    kept[fringes[correlations < np.tanh(np.sqrt(2 * np.log(len(genes)) / genes.shape[1]))]] = -1
    return renumbered(kept)
