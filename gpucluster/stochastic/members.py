"""One run of an ensemble, and the random choices that belong to it."""

from typing import NamedTuple

import numpy as np

from gpucluster_backends.arrays import Host


class Member(NamedTuple):
    k: int
    replicate: int
    clusterer: int = 0


class Draws(NamedTuple):
    """A run's random numbers depend on the seed and the run alone, not on its batch."""

    seed: int
    item_share: float = 1.0
    feature_share: float = 1.0

    def generator(self, member: Member, purpose: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose, *member])

    def _masks(self, members: tuple[Member, ...], length: int, share: float, purpose: int) -> Host:
        masks = np.full((len(members), length), share == 1)
        for mask, member in zip(masks, members if share < 1 else (), strict=False):
            count = max(round(share * length), member.k if purpose == 1 else 1)
            mask[self.generator(member, purpose).permutation(length)[:count]] = True
        return masks

    def items(self, members: tuple[Member, ...], n_items: int) -> Host:
        """Mark the items that each run learns from."""
        return self._masks(members, n_items, self.item_share, 1)

    def features(self, members: tuple[Member, ...], n_features: int) -> Host:
        """Mark the features that each run sees."""
        return self._masks(members, n_features, self.feature_share, 2)
