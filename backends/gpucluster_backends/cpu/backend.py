"""The CPU backend. Kernels are imported on first use, so that small jobs never load Numba."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpucluster_backends.cpu.threads import Workers
from gpucluster_backends.host import memory_limit
from gpucluster_backends.protocol import (
    N_LARGEST,
    Array,
    Backend,
    Chains,
    Clusterings,
    R,
    SpinGraph,
    Sweeps,
    T,
)

_BLOCK = 512
"""Items on each side of a distance tile: 1 MB, selected from while it is in cache."""
_SMALL = 200_000
"""Operations below which NumPy is done before a kernel is loaded or a thread wakes."""
_STEPS_PER_CALL = 30_000_000
"""Edge visits in one call of the Potts kernel, so that Ctrl-C is heard between calls."""


def _cut(start: int, stop: int, step: int) -> list[slice]:
    return [slice(at, min(at + step, stop)) for at in range(start, stop, step)]


def _rounds(rows: list[slice], columns: list[slice]) -> Iterator[list[tuple[slice, slice]]]:
    """Order all tiles in rounds within which no two share a block, so that threads need no locks."""
    count = max(len(rows), len(columns))
    for turn in range(count):
        pairs = ((i, (turn - i) % count) for i in range(len(rows)))
        yield [(rows[i], columns[j]) for i, j in pairs if j < len(columns) and (rows != columns or i <= j)]


class CpuBackend(Backend):
    """NumPy arrays, SciPy sparse matrices, and Numba kernels on a pool of threads."""

    name = "cpu"
    xp = np

    def __init__(self, threads: int) -> None:
        super().__init__()
        self.threads = self.side_by_side = self.speed = threads
        self.tile_bytes = min(16 << 20, memory_limit() // (32 * threads))
        self._workers = Workers(threads)

    def active(self) -> AbstractContextManager[Any]:
        return self._workers.running()

    def to_device(self, host: Array) -> Array:
        return host

    def to_host(self, device: Array) -> Array:
        return np.asarray(device)

    def each(self, function: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        return self._workers.map(function, parts)

    def _shares(self, length: int) -> list[slice]:
        return _cut(0, length, max(1, -(-length // self.threads)))

    def product(self, matrix: Array, vectors: Array) -> Array:
        width = vectors.size // max(1, len(vectors))
        if matrix.size * width < _SMALL * (1 if sparse.issparse(matrix) else 10):
            return matrix @ vectors
        out = np.empty((matrix.shape[0], *vectors.shape[1:]), np.result_type(matrix.dtype, vectors.dtype))
        if not sparse.issparse(matrix):
            # The cut does not depend on the number of threads, so neither does the rounding.
            parts = _cut(0, len(out), max(128, len(out) // 16))
            self.each(lambda rows: np.matmul(matrix[rows], vectors, out=out[rows]), parts)
            return out
        from gpucluster_backends.cpu import graph

        kernel = graph.sparse_product if vectors.ndim == 1 else graph.sparse_block_product
        operands = (
            matrix.indices,
            None if matrix.dtype == bool else matrix.data,
            np.ascontiguousarray(vectors),
        )
        cuts = np.searchsorted(matrix.indptr, np.arange(1, self.threads) * (matrix.nnz // self.threads))
        spans = pairwise([0, *cuts, len(out)])
        self.each(
            lambda rows: kernel(matrix.indptr[rows[0] : rows[1] + 1], *operands, out[slice(*rows)]), spans
        )
        return out

    def shortlist(self, points: Array, rows: slice, columns: slice, width: int) -> tuple[Array, Array]:
        from gpucluster_backends.cpu import graph

        n_rows = rows.stop - rows.start
        column_shift = columns.start - (0 if rows == columns else n_rows)
        lists = np.full((columns.stop - column_shift, width), np.inf)
        norms = np.einsum("ij,ij->i", points, points)

        def side(block: slice, shift: int) -> tuple[Array, Array]:
            return norms[block], lists[block.start - shift : block.stop - shift]

        def select(tile: tuple[slice, slice]) -> None:
            a, b = tile
            dots = points[a] @ points[b].T
            graph.select_from_tile(dots, side(a, rows.start), side(b, column_shift), (a.start, b.start))

        for tiles in _rounds(_cut(rows.start, rows.stop, _BLOCK), _cut(columns.start, columns.stop, _BLOCK)):
            self.each(select, tiles)
        bits = lists.view(np.int64)
        distances = (bits & ~graph.INDEX_BITS).view(float)
        return distances.astype(np.float32), (bits & graph.INDEX_BITS).astype(np.int32)

    def pair_distances(self, left: Array, right: Array, first: Array, second: Array) -> Array:
        if len(first) * max(left.shape[1], 200) < 10 * _SMALL:
            return np.square(left[first] - right[second]).sum(axis=1)
        from gpucluster_backends.cpu import graph

        out = np.empty(len(first))
        self.each(
            lambda part: graph.pair_distances(left, right, first[part], second[part], out[part]),
            self._shares(len(out)),
        )
        return out

    def neighbor_overlap(self, neighbors: Array) -> tuple[Array, Array]:
        items = np.arange(len(neighbors))[:, None]
        if len(neighbors) ** 2 * 5 < _SMALL:
            listed = np.eye(len(neighbors), dtype=np.float32)
            listed[items, neighbors] = 1
            return (listed @ listed.T)[items, neighbors].astype(np.int32), listed[neighbors, items] > 0
        from gpucluster_backends.cpu import graph

        shared, mutual = np.empty(neighbors.shape, np.int32), np.empty(neighbors.shape, bool)
        self.each(
            lambda part: graph.neighbor_overlap(neighbors, part.start, part.stop, shared, mutual),
            self._shares(len(neighbors)),
        )
        return shared, mutual

    def components(self, n_items: int, first: Array, second: Array) -> Array:
        if len(first) > _SMALL // 10:
            from gpucluster_backends.cpu.union_find import unite

            roots = np.empty(n_items, np.uint32)
            unite(np.minimum(first, second).view(np.uint32), np.maximum(first, second).view(np.uint32), roots)
            return roots.view(np.int32)
        # Duplicates and order do not matter here, and SciPy is told so to save it a sort.
        links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(n_items, n_items))
        links.has_canonical_format = True
        count, labels = connected_components(links.tocsr(), directed=False)
        smallest = np.full(count, n_items, np.int32)
        np.minimum.at(smallest, labels, np.arange(n_items, dtype=np.int32))
        return smallest[labels]

    def potts_sweeps(self, graph: SpinGraph, chains: Chains, sweeps: Sweeps) -> tuple[Array, Array]:
        from gpucluster_backends.cpu import potts

        together = np.zeros(chains.thresholds.shape, np.uint32)
        largest = np.zeros((len(together), sweeps.stop - sweeps.measure_from, N_LARGEST), np.int32)
        arrays = (graph.first.view(np.uint32), graph.second.view(np.uint32), graph.starts, graph.adjacent)

        def advance(work: tuple[int, slice]) -> None:
            chain, span = work
            plan = (int(sweeps.sampler), sweeps.n_states, span.start, sweeps.measure_from, span.stop)
            row = tuple(field[chain] for field in chains)
            potts.sweep_chain(arrays, row, plan, together[chain], largest[chain])

        per_call = max(4, _STEPS_PER_CALL // (len(graph.first) + chains.states.shape[1]))
        for span in _cut(sweeps.start, sweeps.stop, per_call):
            self.each(advance, [(chain, span) for chain in range(len(together))])
        return together, largest

    def lloyd_step(self, points: Array, centres: Array, runs: Clusterings) -> Array:
        from gpucluster_backends.cpu import kmeans

        half_norms = np.einsum("ij,ij->i", centres, centres) / np.float32(2)
        nearest = np.empty_like(runs.labels)

        def assign(items: slice) -> None:
            kmeans.nearest_centres(centres @ points[items].T, half_norms, runs.offsets, items.start, nearest)

        def move(group: slice) -> list[int]:
            return [
                kmeans.move_items(
                    points,
                    nearest[run],
                    (runs.labels[run], runs.sampled[run]),
                    runs.sums[a:b],
                    runs.counts[a:b],
                )
                for run, (a, b) in enumerate(
                    pairwise(runs.offsets[group.start : group.stop + 1]), group.start
                )
            ]

        self.each(assign, _cut(0, len(points), max(256, _BLOCK**2 // len(centres) // 64 * 64)))
        return np.concatenate(self.each(move, self._shares(len(nearest))))
