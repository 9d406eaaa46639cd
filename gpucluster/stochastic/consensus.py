"""The consensus matrix S and its doubly stochastic form P = D S D (chapter 3).

S from an ensemble is never formed: with H the items × clusters indicator of all runs, S = H Hᵀ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered
from gpucluster.graph.search import Neighbors
from gpucluster_backends.arrays import Device, Host, HostMatrix
from gpucluster_backends.errors import InputError
from gpucluster_backends.protocol import Backend

_BALANCED = 1e-12
_STEPS_PER_CHECK = 6
_PLAIN_STEPS = 60
"""Each halves the error of a consensus matrix, which has no negative eigenvalue."""
_MOST_STEPS = 360
_MOST_GRADIENTS = 240
_NEWTON_ACCURACY = 1e-3


def indicator_of_runs(labelings: Host, sizes: Host | None = None) -> HostMatrix:
    """Return H for (runs, items) labels."""
    sizes = labelings.max(axis=1).astype(int) + 1 if sizes is None else sizes.astype(int)
    index = np.int32 if labelings.size < 2**31 else np.int64
    present = labelings.T >= 0
    columns = np.add(labelings.T, (np.cumsum(sizes) - sizes).astype(index), order="C")
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))]).astype(index)
    columns = columns.ravel() if present.all() else columns[present]
    return sparse.csr_array(
        (np.ones(len(columns), bool), columns, starts), shape=(labelings.shape[1], max(1, sizes.sum()))
    )


def indicator_of_neighbors(neighbors: Neighbors) -> HostMatrix:
    """Return the H whose product counts shared neighbours, each item being one of its own.

    Section 6.2 writes the union of the two sets, and means their intersection.
    """
    n_items = len(neighbors.indices)
    listed = np.column_stack([np.arange(n_items, dtype=np.int32), neighbors.indices])
    known = np.column_stack([np.ones(n_items, bool), np.isfinite(neighbors.distances)])
    starts = np.concatenate([[0], np.cumsum(known.sum(axis=1))]).astype(np.int32)
    return sparse.csr_array((np.ones(starts[-1], bool), listed[known], starts), shape=(n_items, n_items))


@dataclass(frozen=True, eq=False)
class Consensus:
    """S, as H when `factored` and as itself otherwise, with D once it is balanced."""

    matrix: HostMatrix
    factored: bool
    scale: Host | None = None

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _transposed(self) -> HostMatrix:
        return sparse.csr_array(self.matrix.T)

    def diagonal(self) -> Host:
        return np.diff(self.matrix.indptr).astype(float) if self.factored else self.matrix.diagonal()

    def subset(self, items: Host) -> "Consensus":
        if len(items) == len(self):
            return self
        return Consensus(self.matrix[items] if self.factored else self.matrix[items][:, items], self.factored)

    def balanced_by(self, scale: Host) -> "Consensus":
        balanced = replace(self, scale=scale)
        vars(balanced).update({name: value for name, value in vars(self).items() if name == "_transposed"})
        return balanced

    def times(self, backend: Backend, vectors: Device) -> Device:
        """Return S @ vectors."""
        if self.factored:
            vectors = backend.product(backend.resident(self._transposed), vectors)
        return backend.product(backend.resident(self.matrix), vectors)

    def step(self, backend: Backend, vectors: Device) -> Device:
        """Return P @ vectors."""
        scale, matrix = backend.resident(self.scale), backend.resident(self.matrix)
        if not self.factored:
            return backend.scaled_product(matrix, vectors, scale, scale)
        in_clusters = backend.scaled_product(backend.resident(self._transposed), vectors, before=scale)
        return backend.scaled_product(matrix, in_clusters, after=scale)

    def block(self, rows: Host, columns: Host, *, scaled: bool) -> Host:
        """Return a dense block of S, or of P."""
        block = (
            self.matrix[rows].astype(float) @ self.matrix[columns].T
            if self.factored
            else self.matrix[rows][:, columns]
        )
        block = block.toarray() if sparse.issparse(block) else block
        if scaled and self.scale is not None:
            return block * self.scale[rows, None] * self.scale[columns]
        return block


def row_sums_of(backend: Backend, consensus: Consensus) -> Host:
    return backend.to_host(consensus.times(backend, backend.xp.full(len(consensus), 1.0)))


def linked_items(run: Run, consensus: Consensus, needed: int) -> Host:
    """List the items that S joins to some other; if they are too few, all that it holds."""
    diagonal = consensus.diagonal()
    linked = np.flatnonzero(run.stage("links", row_sums_of, consensus) > diagonal * (1 + 1e-12))
    linked = linked if len(linked) >= needed else np.flatnonzero(diagonal)
    if len(linked) < needed:
        raise InputError(
            "The consensus is empty: the runs, or the given S, put too few items in any cluster."
        )
    return linked


def separate_parts(consensus: Consensus, eigenvalues: Host) -> Host:
    """Number the groups of items that S never joins. There are several only if 1 is a repeated eigenvalue."""
    if len(eigenvalues) < 2 or eigenvalues[1] < 0.99:
        return np.zeros(len(consensus), int)
    links = sparse.csr_array(consensus.matrix != 0)
    if consensus.factored:  # items and the runs' clusters are the two sides of one graph
        links = sparse.block_array([[None, links], [sparse.csr_array(links.shape[::-1], dtype=bool), None]])
    return renumbered(connected_components(links, directed=False)[1][: len(consensus)])


def _newton_step(backend: Backend, consensus: Consensus, scale: Device, sums: Device) -> Device:
    """Solve (P + diag(sums)) step = 1 − sums by conjugate gradients, for a step in the logs of D."""
    xp = backend.xp
    step, left = xp.zeros(len(scale)), 1 - sums
    direction, squared = left, left @ left
    enough = _NEWTON_ACCURACY**2 * float(squared)
    for turn in range(1, _MOST_GRADIENTS + 1):
        image = scale * consensus.times(backend, scale * direction) + sums * direction
        length = squared / (direction @ image + 1e-300)
        step, left = step + length * direction, left - length * image
        before, squared = squared, left @ left
        direction = left + (squared / (before + 1e-300)) * direction
        if turn % _STEPS_PER_CHECK == 0 and not float(squared) > enough:
            break
    longest = float(abs(step).max())
    if not np.isfinite(longest):  # the system has no solution, as where S cannot be balanced at all
        return scale
    return scale * xp.exp(step / max(longest, 1.0))  # a long step would overshoot


def balance(backend: Backend, consensus: Consensus) -> tuple[Host]:
    """Find D. Unlike the alternating Sinkhorn-Knopp steps, this one stays quick when S is reducible.

    It is slow where the graph of S is nearly bipartite, so Newton's steps then help it on.
    """
    xp = backend.xp
    scale = xp.full(len(consensus), 1.0)
    for step in range(1, _MOST_STEPS + 1):
        sums = scale * consensus.times(backend, scale)
        if step > _PLAIN_STEPS and step % _STEPS_PER_CHECK == 1:
            scale = _newton_step(backend, consensus, scale, sums)
            continue
        scale = scale / xp.sqrt(sums)
        if step % _STEPS_PER_CHECK == 0:
            residual, widest = backend.to_host(
                xp.concatenate([abs(sums - 1).max(keepdims=True), scale.max(keepdims=True)])
            )
            if residual < _BALANCED or widest > 1e60:
                break
    if not residual <= 1e-8:
        backend.findings.add_unconverged(
            f"S could not be made doubly stochastic: the residual of its row sums is {residual:.2g}. "
            "A positive diagonal cures this."
        )
    return (backend.to_host(scale),)
