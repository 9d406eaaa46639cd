"""Mend the modules of a scan: join those that are one, and dissolve those that chance would give.

A large module does not melt all at once. Its fainter genes break off in small groups that happen to share
some noise, and the scan takes those for modules.
"""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from gpucluster.graph.partitions import indicator, renumbered
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import Device, Host, directions_of
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import mean_down

_ONE_PROGRAMME = 0.9
"""The correlation of two modules' profiles, allowing for their noise, from which they are one."""
_FOLLOWS = 0.5
"""The correlation with a larger module's profile from which a module may be its splinter."""
_BEYOND_CHANCE = 1.25


def _unit_genes(backend: Backend, space: DenseSpace) -> Device:
    points = backend.resident(space.points)
    return directions_of(points - mean_down(points))


def _sums(backend: Backend, genes: Device, labels: Host) -> Host:
    return backend.to_host(backend.product(backend.to_device(indicator(labels).T.tocsr()), genes))


def _mean_correlation(sums: Host, sizes: Host | int) -> Host:
    """Of all pairs among unit rows, given their sum."""
    return (np.square(sums).sum(axis=-1) - sizes) / np.maximum(sizes * (sizes - 1), 1)


def _join_alike(labels: Host, sums: Host) -> Host:
    sizes = np.bincount(labels + 1)[1:]
    profiles = sums / (sizes * np.sqrt(np.maximum(_mean_correlation(sums, sizes), 1e-9)))[:, None]
    distances = squareform(np.maximum(1 - profiles @ profiles.T, 0), checks=False)
    unions = fcluster(linkage(distances, "average"), 1 - _ONE_PROGRAMME, "distance") - 1
    return renumbered(np.append(unions, -1)[labels])


def _is_chance(total: Host, size: int, n_genes: int) -> bool:
    """Tell whether as tight a group could be picked from as many genes that have nothing in common.

    `total` is the sum of its unit rows. There are about n_genes^size groups, and each of their pairs must
    correlate by chance.
    """
    limit = _BEYOND_CHANCE * np.sqrt(4 * np.log(n_genes) / (max(1, size - 1) * len(total)))
    return bool(_mean_correlation(total, size) < np.tanh(limit))


def _is_splinter(backend: Backend, genes: Device, members: Host, profile: Host) -> bool:
    """Tell whether some genes have only chance in common beside a profile."""
    own, direction = genes[backend.to_device(members)], backend.to_device(profile)
    residuals = directions_of(own - (own @ direction)[:, None] * direction)
    return _is_chance(backend.to_host(residuals.sum(axis=0)), len(members), len(genes))


def mend_modules(backend: Backend, labels: Host, space: DenseSpace) -> Host:
    """`labels` are numbered by falling size, with −1 for the background."""
    if labels.max() < 1:
        return labels
    genes = _unit_genes(backend, space)
    labels = _join_alike(labels, _sums(backend, genes, labels))
    sums, targets = _sums(backend, genes, labels), np.append(np.arange(labels.max() + 1), -1)
    profiles = directions_of(sums)
    for module in range(len(profiles)):
        members, is_kept = np.flatnonzero(labels == module), targets[: module + 1] == np.arange(module + 1)
        is_kept[module] = False
        likeness = np.where(is_kept, profiles[: module + 1] @ profiles[module], -1)
        larger = likeness.argmax()
        if likeness[larger] > _FOLLOWS and _is_splinter(backend, genes, members, profiles[larger]):
            targets[module] = larger
        elif _is_chance(sums[module], len(members), len(genes)):
            targets[module] = -1
    # If nothing is left, the data is one cloud.
    return renumbered(targets[labels]) if targets.max() >= 0 else np.zeros_like(labels)


def without_chance_fringes(backend: Backend, labels: Host, cores: Host, space: DenseSpace) -> Host:
    """Return to the background the genes outside the `cores` that follow their module no better than chance.

    That is the largest correlation that so many unrelated genes would show.
    """
    if labels.max() < 1:
        return labels
    genes, fringes = _unit_genes(backend, space), np.flatnonzero((cores < 0) & (labels >= 0))
    profiles = backend.to_device(directions_of(_sums(backend, genes, labels)))
    own = genes[backend.to_device(fringes)] * profiles[backend.to_device(labels[fringes])]
    correlations = backend.to_host(own.sum(axis=1))
    kept = labels.copy()
    kept[fringes[correlations < np.tanh(np.sqrt(2 * np.log(len(genes)) / genes.shape[1]))]] = -1
    return renumbered(kept)
