"""Read the rows of a batch of clusters, each in its cluster's own features.

A cluster's rows are scattered over a file, so fetching them costs a whole pass. A matrix on disk is
therefore read for many batches at once, and their few features are held until each has had its turn.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpucluster.structure.subclusters.components import OwnFeatures
from gpucluster.structure.subclusters.profiles import Measurements
from gpucluster_backends.arrays import Device, Host, HostMatrix, fetch, is_sparse
from gpucluster_backends.matrices import stacked_rows
from gpucluster_backends.protocol import Backend, R

ClusterBatch = tuple[int, ...]

_PASSES = 2
"""One pass would hold more than the first look did."""


def in_few_passes(batches_of_clusters: list[ClusterBatch]) -> list[list[ClusterBatch]]:
    step = -(-len(batches_of_clusters) // _PASSES)
    return [batches_of_clusters[at : at + step] for at in range(0, len(batches_of_clusters), step)]


@dataclass(frozen=True, eq=False)
class OwnRows:
    source: Measurements
    labels: Host
    features: dict[int, OwnFeatures]
    passes: list[list[ClusterBatch]]
    """The batches that are read together."""
    _held: dict[ClusterBatch, list[HostMatrix]] = field(default_factory=dict)

    def _read(self, backend: Backend, clusters: ClusterBatch, use: Callable[[Host, Device], R]) -> list[R]:
        """Return `use(items, rows)` for each block of some clusters' items."""
        items, numbers = (
            np.flatnonzero(np.isin(self.labels, clusters)),
            np.array([self.features[cluster].numbers for cluster in clusters]),
        )
        places = np.full((len(numbers), len(self.source.usable)), -1, np.int32)
        np.put_along_axis(places, numbers, np.arange(numbers.shape[1], dtype=np.int32), axis=1)

        def of_block(part: slice) -> R:
            block = self.source.block(backend, items[part])
            own = backend.to_device(np.searchsorted(clusters, self.labels[items[part]]).astype(np.int32))
            if is_sparse(block):
                rows = backend.own_columns(block, own, backend.resident(places), numbers.shape[1])
            else:
                rows = backend.xp.take_along_axis(block, backend.resident(numbers)[own], axis=1)
            return use(items[part], rows)

        return backend.each(of_block, self.source.blocks(backend, items))

    def of(self, backend: Backend, batch: ClusterBatch) -> Device:
        """Return the rows of a batch's items, in ascending order."""
        batches_of_clusters = next(
            batches_of_clusters for batches_of_clusters in self.passes if batch in batches_of_clusters
        )
        if len(batches_of_clusters) == 1 or backend.keeps(self.source.values):
            return backend.stacked(self._read(backend, batch, lambda items, rows: rows))

        def by_batch(items: Host, rows: Device) -> list[HostMatrix]:
            fetched = fetch(rows)
            return [fetched[np.flatnonzero(np.isin(self.labels[items], own))] for own in batches_of_clusters]

        if batch not in self._held:
            self._held.clear()
            blocks = self._read(backend, sum(batches_of_clusters, ()), by_batch)
            self._held.update(zip(batches_of_clusters, map(list, zip(*blocks, strict=True)), strict=True))
        return backend.to_device(stacked_rows(self._held[batch]))
