"""Gather a rare kind of item that the first look scattered over several clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpucluster.app.subclusters.profiles import Measurements, Profiles
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Device, Host

_TELLING = 3.0
"""Standard errors by which a feature of a subcluster must differ from the rest of its cluster to count."""
_SAME = 0.25
"""A subcluster belongs to a cluster whose squared distance is under this share of that to its own."""


@dataclass(frozen=True, eq=False)
class Likelihoods:
    """An item's log likelihood under each cluster, up to a constant of its own.

    It is the sum over the features of value × slope + depth × offset.
    """

    slopes: Host  # (features, clusters)
    offsets: Host

    @cached_property
    def _summed_offsets(self) -> Host:
        return self.offsets.sum(axis=0, dtype=float)

    def of(self, backend: ApplicationBackend, block: Device, depths: Device) -> Device:
        scores = backend.product(block, backend.resident(self.slopes))
        return scores + depths[:, None] * backend.resident(self._summed_offsets)

    @cached_property
    def _by_cluster(self) -> Host:
        return np.ascontiguousarray(self.slopes.T)

    def of_own(self, backend: ApplicationBackend, block: Device, depths: Device, own: Device) -> Device:
        """The same under each item's `own` cluster alone."""
        scores = backend.group_products(block, own, backend.resident(self._by_cluster))
        return scores + depths * backend.resident(self._summed_offsets)[own]

    def of_clusters(self, clusters: Host) -> "Likelihoods":
        return Likelihoods(self.slopes.take(clusters, axis=1), self.offsets.take(clusters, axis=1))


def likelihoods(profiles: Profiles, parents: dict[int, int], *, are_counts: bool) -> Likelihoods:
    """Model counts as Poisson, and other values as Gaussian with the variances pooled.

    `parents` gives for each subcluster the rest of its cluster. It takes that one's means in all but its
    telling features, since the means of a few items are mostly noise. Each cluster also gets one item of
    the overall mean, which keeps every rate positive.
    """
    overall = profiles.sums.sum(axis=0) / profiles.weights.sum()
    means = (profiles.sums + overall) / (profiles.weights + 1)[:, None]
    variances = profiles.pooled_variances()
    for subcluster, parent in parents.items():
        own = (profiles.sums[subcluster] + means[parent]) / (profiles.weights[subcluster] + 1)
        spread = (own + means[parent]) / 2 if are_counts else variances
        is_telling = (own - means[parent]) ** 2 * profiles.weights[subcluster] > _TELLING**2 * spread
        means[subcluster] = np.where(is_telling, own, means[parent])
    if are_counts:
        slopes, offsets = np.log(np.maximum(means, 1e-12)), -means
    else:
        slopes = (means - overall) / np.where(variances > 0, variances, np.inf)
        offsets = -slopes * (means + overall) / 2
    return Likelihoods(np.ascontiguousarray(slopes.T), np.ascontiguousarray(offsets.T))


def match_strays(profiles: Profiles, parents: dict[int, int]) -> Host:
    """For each cluster, the larger one that it is a stray subcluster of; else itself."""
    variances = profiles.pooled_variances()
    units = 1 / np.where(variances > 0, variances, np.inf)
    means, targets = profiles.means, np.arange(len(profiles.sizes))
    noise = (
        profiles.variances @ units / np.maximum(profiles.weights, 1e-300)
    )  # what chance adds to a distance
    for subcluster in sorted(parents, key=lambda subcluster: -profiles.sizes[subcluster]):
        squared = np.square(means - means[subcluster]) @ units - noise - noise[subcluster]
        is_other = (profiles.sizes >= profiles.sizes[subcluster]) & (targets == np.arange(len(targets)))
        is_other[
            [parents[subcluster], *(other for other in parents if parents[other] == parents[subcluster])]
        ] = False
        nearest = int(np.where(is_other, squared, np.inf).argmin())
        if is_other[nearest] and squared[nearest] < _SAME * squared[parents[subcluster]]:
            targets[subcluster] = nearest
    return targets


def offer_subclusters(
    backend: ApplicationBackend,
    source: Measurements,
    model: Likelihoods,
    subclusters: Host,
    items: Host,
    own: Host,
    span: slice,
) -> tuple[Host]:
    """Offer the subclusters to some items, which are now in the clusters `own`."""
    items, own, offered = items[span], own[span].astype(np.int32), model.of_clusters(subclusters)

    def of_block(part: slice) -> Device:
        block, labels = source.block(backend, items[part]), backend.to_device(own[part])
        depths = backend.to_device(source.weights(items[part]))
        theirs = offered.of(backend, block, depths)
        is_likelier = theirs.max(axis=1) > model.of_own(backend, block, depths, labels)
        return backend.xp.where(is_likelier, backend.resident(subclusters)[theirs.argmax(axis=1)], labels)

    return (backend.to_host(backend.xp.concatenate(backend.each(of_block, source.blocks(backend, items)))),)
