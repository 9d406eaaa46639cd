"""What goes into stochastic clustering, and what comes out beside the labels."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.deferred import Deferred
from gpucluster.stochastic.consensus import Consensus
from gpucluster.stochastic.ensembles import Ensemble
from gpucluster.stochastic.members import Draws
from gpucluster.stochastic.resampling import SHARE, Resampling
from gpucluster.structure.embedding import Embedding
from gpucluster_backends.arrays import Host

_UNSURE_SHARES = (0.8, 0.7)
"""Of items and of components, when the components come from fewer items than there are features."""


class StochasticSettings(NamedTuple):
    affinity: str
    ensemble: Ensemble
    shares: tuple[float | None, float | None]
    """Of the items and of the features, for each run."""
    selection: str
    n_clusters: int | None
    max_clusters: int | None
    n_vectors: int | None
    n_repeats: int
    n_neighbors: int | None
    neighbor_search: str
    seed: int

    def draws(self, embedding: Embedding) -> Draws:
        unsure = embedding.projection is not None and len(embedding) < embedding.values.shape[1]
        usual = _UNSURE_SHARES if unsure else (1.0, 1.0)
        return Draws(self.seed, self.shares[0] or usual[0], self.shares[1] or usual[1])

    def resampling(self, resolution: float | None = None) -> Resampling:
        items, features = (share or SHARE for share in self.shares)
        return Resampling(self.seed, items, features, self.n_neighbors, resolution, self.n_clusters)


class Walk(NamedTuple):
    """The random walk on the consensus."""

    consensus: Consensus
    places: Host
    """For each input row, its place among the items that the walk visits, or −1."""
    labelings: Host
    """(runs, embedded items)."""
    eigenvalues: Deferred[Host]
    trajectory: Host
    agreement: Host
    """For each visited item, the mean share of runs that join it to the others of its cluster."""

    def block(self, rows: Host, columns: Host, *, scaled: bool = False) -> Host:
        """Return the consensus between some input rows. That of a row which is not visited is 0."""
        first, second = self.places[rows], self.places[columns]
        return self.consensus.block(first, second, scaled=scaled) * np.outer(first >= 0, second >= 0)
