"""The clusters that a second look found, and how a new item is placed among them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucluster.app.subclusters.gathering import Likelihoods
from gpucluster.preparation.blocks import entries_of
from gpucluster.preparation.steps import Steps, row_totals, without_gaps
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Device, Host, is_sparse


@dataclass(frozen=True, eq=False)
class Subclusters:
    """The features that set a subcluster apart are seldom among the prepared ones, so all features decide."""

    clusters: Host
    parents: Host
    """For each cluster of the answer, the one that it was found in; else itself."""
    model: Likelihoods
    are_counts: bool

    def as_arrays(self) -> dict[str, Any]:
        """The names are those that model.npz stores."""
        own = {"clusters": self.clusters, "rests": self.parents, "are_counts": self.are_counts}
        return own | {"slopes": self.model.slopes, "offsets": self.model.offsets}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Any]) -> "Subclusters":
        model = Likelihoods(arrays["slopes"], arrays["offsets"])
        return cls(arrays["clusters"], arrays["rests"], model, bool(arrays["are_counts"]))

    def without(self, absent: Host) -> "Subclusters":
        """Leave the features that are marked out of the account."""
        return replace(self, model=Likelihoods(self.model.slopes, self.model.offsets * ~absent[:, None]))

    def assigned(self, backend: ApplicationBackend, steps: Steps, block: Device, voted: Host) -> Host:
        """Return each new item's cluster, given the one that its neighbours voted for."""
        if self.are_counts:
            depths = row_totals(backend, block, steps.counted) / steps.total
        else:
            block, depths = steps.transformed(backend, block), backend.xp.full(len(voted), 1.0)
        scores = self.model.of(backend, without_gaps(backend, block), depths)
        if not is_sparse(block):
            gaps = backend.xp.isnan(entries_of(block)).astype(np.float64)
            scores -= depths[:, None] * (gaps @ backend.resident(self.model.offsets))
        found, own = backend.to_host(scores), self.parents[voted]
        theirs = found[:, self.clusters]
        is_likelier = theirs.max(axis=1) > found[np.arange(len(own)), own]
        return np.where(is_likelier, self.clusters[theirs.argmax(axis=1)], own)
