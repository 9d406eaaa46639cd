"""Read the rows of a batch of clusters, each in its cluster's own features.

A cluster's rows are scattered over a file, so fetching them costs a whole pass. A matrix on disk is
therefore read for many batches at once, and their few features are held until each has had its turn.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpucluster.app.subclusters.components import OwnFeatures
from gpucluster.app.subclusters.profiles import Measurements
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import (
    Csr,
    Device,
    Host,
    HostMatrix,
    csr_view,
    fetch,
    is_sparse,
    narrowest,
    take_rows,
)
from gpucluster_backends.matrices import stacked_rows
from gpucluster_backends.protocol import R

ClusterBatch = tuple[int, ...]


class _Packed(NamedTuple):
    """CSR rows of a few hundred columns, in the narrowest types that hold them."""

    entries: Host
    columns: Host
    starts: Host

    @classmethod
    def of(cls, rows: Csr) -> "_Packed":
        return cls(narrowest(rows.data), rows.indices.astype(np.uint16), rows.indptr)


def _unpacked(blocks: list[_Packed], width: int) -> Csr:
    entries = np.concatenate(
        [own.entries for own in blocks],
        dtype=np.result_type(np.float32, *{own.entries.dtype for own in blocks}),
    )
    columns = np.concatenate([own.columns for own in blocks], dtype=np.int32)
    starts = np.cumsum(np.concatenate([[0], *(np.diff(own.starts) for own in blocks)]), dtype=np.int32)
    return csr_view(entries, columns, starts, (len(starts) - 1, width))


def in_few_passes(batches: list[ClusterBatch], *, are_counts: bool) -> list[list[ClusterBatch]]:
    """Counts are held in three bytes each. Of other values, one pass would hold more than the first look."""
    step = -(-len(batches) // (1 if are_counts else 2))
    return [batches[at : at + step] for at in range(0, len(batches), step)]


@dataclass(frozen=True, eq=False)
class OwnRows:
    source: Measurements
    labels: Host
    features: dict[int, OwnFeatures]
    passes: list[list[ClusterBatch]]
    """The batches that are read together."""
    _held: dict[ClusterBatch, list[HostMatrix]] = field(default_factory=dict)

    def _read(
        self, backend: ApplicationBackend, clusters: ClusterBatch, use: Callable[[Host, Device], R]
    ) -> list[R]:
        """Return `use(items, rows)` for each block of some clusters' items."""
        items = np.flatnonzero(np.isin(self.labels, clusters))
        numbers = np.array([self.features[cluster].numbers for cluster in clusters])
        places = np.full((len(numbers), len(self.source.usable)), -1, np.int32)
        np.put_along_axis(places, numbers, np.arange(numbers.shape[1], dtype=np.int32), axis=1)

        def of_block(part: slice) -> R:
            block = self.source.block(backend, items[part])
            own = backend.to_device(np.searchsorted(clusters, self.labels[items[part]]).astype(np.int32))
            if is_sparse(block):
                rows = backend.own_columns(block, own, backend.resident(places), numbers.shape[1])
            elif len(clusters) == 1:
                rows = block.take(backend.resident(numbers)[0], axis=1)
            else:
                rows = backend.xp.take_along_axis(block, backend.resident(numbers)[own], axis=1)
            return use(items[part], rows)

        return backend.each(of_block, self.source.blocks(backend, items))

    def of(self, backend: ApplicationBackend, batch: ClusterBatch) -> list[Device]:
        """Return the rows of each cluster of a batch, in ascending order."""
        if backend.keeps(self.source.values):
            return backend.each(lambda cluster: self._stacked(backend, (cluster,)), batch)
        rows, labels = self._of_pass(backend, batch), self.labels[np.isin(self.labels, batch)]
        return backend.each(lambda cluster: take_rows(rows, np.flatnonzero(labels == cluster)), batch)

    def _stacked(self, backend: ApplicationBackend, clusters: ClusterBatch) -> Device:
        return backend.stacked(self._read(backend, clusters, lambda items, rows: rows))

    def _of_pass(self, backend: ApplicationBackend, batch: ClusterBatch) -> Device:
        in_this_pass = next(batches for batches in self.passes if batch in batches)
        if len(in_this_pass) == 1:
            return self._stacked(backend, batch)

        def by_batch(items: Host, rows: Device) -> list[HostMatrix]:
            fetched = fetch(rows)
            parts = [fetched[np.flatnonzero(np.isin(self.labels[items], own))] for own in in_this_pass]
            return list(map(_Packed.of, parts)) if is_sparse(rows) else parts

        if batch not in self._held:
            self._held.clear()
            blocks = self._read(backend, sum(in_this_pass, ()), by_batch)
            self._held.update(zip(in_this_pass, map(list, zip(*blocks, strict=True)), strict=True))
        held, width = self._held[batch], len(self.features[batch[0]].numbers)
        return backend.to_device(
            _unpacked(held, width) if isinstance(held[0], _Packed) else stacked_rows(held)
        )
