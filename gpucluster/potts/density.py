"""The kernel density estimate that the bandwidths define (section 4.3)."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from gpucluster.graph.spaces import DenseSpace, SparseSpace, query_tiles
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend


class Density(NamedTuple):
    """A mixture of one round Gaussian for each item."""

    space: DenseSpace | SparseSpace
    bandwidths: Host
    weights: Host

    def log_at(self, backend: Backend, queries: DenseSpace | SparseSpace) -> Host:
        if queries.n_features > self.space.n_features:  # the scan kept fewer components than the sample has
            queries = DenseSpace(queries.points[:, : self.space.n_features])
        heights = np.log(self.weights / self.weights.sum()) - self.space.n_features * np.log(
            np.sqrt(2 * np.pi) * self.bandwidths
        )

        def of_tile(rows: slice) -> Host:
            squared = backend.to_host(self.space.tile(backend, queries, rows))
            return logsumexp(heights - np.maximum(squared, 0) / (2 * self.bandwidths**2), axis=1)

        return np.concatenate(backend.each(of_tile, query_tiles(backend, self.space, len(queries))))
