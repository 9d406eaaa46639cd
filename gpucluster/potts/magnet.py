"""What a temperature scan measured, over the rows of the input."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gpucluster.graph.partitions import renumbered
from gpucluster.potts.completion import Completion
from gpucluster.potts.density import Density
from gpucluster_backends.arrays import Csr, Host
from gpucluster_backends.protocol import N_LARGEST


@dataclass(frozen=True, eq=False)
class Magnet:
    """The estimator's docstring describes the measurements."""

    temperatures: Host
    temperature: float
    correlations: Csr
    couplings: Csr
    susceptibility: Host
    cluster_sizes: Host
    size_variances: Host
    bandwidths: Host
    density: Density | None
    cores: Host
    """(temperatures, sample items): the clusters before small ones are merged."""
    completion: Completion | None
    places: Host

    @classmethod
    def unmeasured(cls, n_rows: int) -> "Magnet":
        no_edges, nothing = sparse.csr_array((n_rows, n_rows)), np.empty(0)
        return cls(
            temperatures=nothing,
            temperature=np.nan,
            correlations=no_edges,
            couplings=no_edges,
            susceptibility=nothing,
            cluster_sizes=np.empty((0, 0), int),
            size_variances=np.empty((0, N_LARGEST)),
            bandwidths=np.full(n_rows, np.nan),
            density=None,
            cores=np.empty((0, n_rows), int),
            completion=None,
            places=np.arange(n_rows),
        )

    @cached_property
    def labels_by_temperature(self) -> Host:
        if self.completion is None:
            return self.cores
        return np.array(
            [renumbered(np.append(self.completion.of(cores), -1)[self.places]) for cores in self.cores]
        )
