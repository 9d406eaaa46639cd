"""The CPU backend. Kernels are imported on first use, so that small jobs never load Numba."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpucluster_backends.application import RANK_BINS, ApplicationBackend, CountRanks, RankTable
from gpucluster_backends.arrays import HostMatrix, csr_view, places_among
from gpucluster_backends.cpu.small_moves import best_moves_by_table
from gpucluster_backends.cpu.threads import Workers, cut
from gpucluster_backends.findings import Findings
from gpucluster_backends.host import memory_limit
from gpucluster_backends.matrices import RowSource, stacked_rows
from gpucluster_backends.protocol import (
    N_LARGEST,
    Chains,
    Chebyshev,
    Clusterings,
    Curves,
    LanczosStep,
    Logs,
    Moves,
    Points,
    R,
    SpinGraph,
    Sweeps,
    T,
)

_TILE = 16 << 20
_PRODUCTS_IN_CACHE = 512**2
_SMALL = 200_000
"""Operations below which NumPy is done before a kernel is loaded or a thread wakes."""
_DENSE_KERNELS_FROM = 1_500_000
"""Entries of a dense block. Those of a large matrix have more, and a study of 60 arrays loads no kernel."""
_THIN = 4
"""Up to this many vectors, widening float32 rows for BLAS would take longer than the product."""
_TABLE = 150**2
"""Items × clusters up to which moves are chosen from a dense table, without a kernel."""
_ALL_TABLES = 10_000_000
"""Entries of such tables in all, which take as long as loading the kernel."""
_STEPS_PER_CALL = 30_000_000
"""Edge visits in one call of the Potts kernel, so that Ctrl-C is heard between calls."""


class CpuBackend(ApplicationBackend):
    """NumPy arrays, SciPy sparse matrices, and Numba kernels on a pool of threads."""

    name = "cpu"
    xp = np
    multiplies_sparse = True

    def __init__(self, threads: int, findings: Findings | None = None) -> None:
        super().__init__(findings)
        self._table_entries = 0
        # The tiles decide the order of sums, and so their last bits. A memory limit therefore takes threads
        # away, and leaves the tiles as they are.
        limit = memory_limit()
        self.tile_bytes = min(_TILE, limit // 32)
        self.threads = self.side_by_side = self.speed = min(threads, limit // (16 * self.tile_bytes))
        self._workers = Workers(self.threads)

    def active(self) -> AbstractContextManager[Any]:
        return self._workers.running()

    def keeps(self, matrix: HostMatrix) -> bool:
        return not isinstance(matrix, RowSource) or matrix.held_bytes > 0

    def to_device(self, host: HostMatrix) -> HostMatrix:
        return host

    def to_host(self, device: HostMatrix) -> HostMatrix:
        return np.asarray(device)

    def each(self, function: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        return self._workers.map(function, parts)

    def _shares(self, length: int) -> list[slice]:
        return cut(0, length, max(1, -(-length // self.threads)))

    def product(self, matrix: HostMatrix, vectors: HostMatrix) -> HostMatrix:
        width = vectors.size // max(1, len(vectors))
        if vectors.shape[1:] == (1,) and sparse.issparse(matrix):
            return self.product(matrix, vectors[:, 0])[:, None]
        if matrix.size * width < _SMALL * (1 if sparse.issparse(matrix) else 10):
            return matrix @ vectors
        if sparse.issparse(matrix) and width > 1 and matrix.nnz < 2 * len(vectors):
            return matrix @ vectors  # cutting the block into strips would be the main work
        out = np.empty((matrix.shape[0], *vectors.shape[1:]), np.result_type(matrix.dtype, vectors.dtype))
        if sparse.issparse(matrix):
            from gpucluster_backends.cpu.threaded_products import multiply

            return multiply(self, matrix, vectors, out)
        if (
            width <= _THIN
            and (matrix.dtype, out.dtype) == (np.float32, np.float64)
            and matrix.size >= _DENSE_KERNELS_FROM
        ):
            alike = np.zeros(len(out), np.int32)
            columns = np.ascontiguousarray(vectors.reshape(len(vectors), -1).T)
            products = self.each(lambda own: self.group_products(matrix, alike, own[None]), columns)
            return np.column_stack(products).reshape(out.shape)
        # The cut does not depend on the number of threads, so neither does the rounding.
        parts = cut(0, len(out), max(128, len(out) // 16))
        self.each(lambda rows: np.matmul(matrix[rows], vectors, out=out[rows]), parts)
        return out

    def single_product(self, matrix: HostMatrix, vectors: HostMatrix) -> HostMatrix:
        from gpucluster_backends.cpu.threaded_products import multiply

        return multiply(self, matrix, vectors, np.empty((matrix.shape[0], vectors.shape[1]), np.float32))

    def filtered_residuals(
        self, matrix: HostMatrix, residuals: HostMatrix, recurrence: Chebyshev
    ) -> HostMatrix:
        from gpucluster_backends.cpu.threaded_products import filter_residuals

        return filter_residuals(self, matrix, residuals, recurrence)

    def group_products(self, rows: HostMatrix, groups: HostMatrix, vectors: HostMatrix) -> HostMatrix:
        if rows.size < (_SMALL // 4 if sparse.issparse(rows) else _DENSE_KERNELS_FROM):
            return super().group_products(rows, groups, vectors)
        from gpucluster_backends.cpu.groups import dense_products, sparse_products

        products = np.empty(len(groups))
        if sparse.issparse(rows):
            order = np.argsort(groups, kind="stable")  # so that a group's vector stays in cache
            sparse_products((rows.indptr, rows.indices, rows.data), order, groups, vectors, products)
        else:
            dense_products(np.ascontiguousarray(rows), groups, vectors, products)
        return products

    def row_totals(self, rows: HostMatrix) -> HostMatrix:
        if sparse.issparse(rows):
            is_worth_a_kernel = rows.size >= _SMALL
        else:
            is_worth_a_kernel = rows.size >= _DENSE_KERNELS_FROM and rows.flags.c_contiguous
        if not is_worth_a_kernel:
            return super().row_totals(rows)
        from gpucluster_backends.cpu.counts import run_totals

        if sparse.issparse(rows):
            return run_totals(rows.data, rows.indptr.astype(np.int64))
        return run_totals(rows.ravel(), np.arange(len(rows) + 1) * rows.shape[1])

    def column_moments(self, rows: HostMatrix, origin: HostMatrix, logs: Logs | None) -> HostMatrix:
        sums = np.full((3, len(origin)), np.nan)
        if sparse.issparse(rows) and logs and logs.factors is not None and rows.nnz >= _SMALL // 4:
            from gpucluster_backends.cpu.counts import logged_moments

            sums = np.zeros((len(origin), 3)).T
            logged_moments((rows.indptr, rows.indices, rows.data), logs.factors, sums.T)
        elif not sparse.issparse(rows) and logs is None and rows.size >= _DENSE_KERNELS_FROM:
            from gpucluster_backends.cpu import graph

            sums = np.vstack([*graph.column_moments(rows, origin), np.zeros(len(origin))])
        # The kernels serve only large rows without gaps.
        return super().column_moments(rows, origin, logs) if np.isnan(sums).any() else sums

    def logged_columns(self, counts: HostMatrix, factors: HostMatrix, columns: HostMatrix) -> HostMatrix:
        if counts.nnz < _SMALL // 4:
            return super().logged_columns(counts, factors, columns)
        from gpucluster_backends.cpu.counts import logged_columns

        out, places = np.empty((counts.shape[0], len(columns))), places_among(columns, counts.shape[1])
        logged_columns((counts.indptr, counts.indices, counts.data), factors, places, out)
        return out

    def logs_beside_curves(
        self, counts: HostMatrix, factors: HostMatrix, columns: HostMatrix, curves: Curves
    ) -> tuple[HostMatrix, HostMatrix]:
        from gpucluster_backends.cpu.counts import logs_beside_curves

        given, places = (counts.indptr, counts.indices, counts.data), places_among(columns, counts.shape[1])
        starts = np.empty_like(counts.indptr)
        kept, logs = np.empty(counts.nnz + 1, np.int32), np.empty(counts.nnz + 1)
        sums = np.empty((counts.shape[0], 2))
        logs_beside_curves(given, factors, places, tuple(curves), (starts, kept, logs), sums)
        return csr_view(
            logs[: starts[-1]], kept[: starts[-1]].copy(), starts, (len(sums), len(columns))
        ), sums

    def standardize_residuals(
        self, rows: HostMatrix, weights: HostMatrix, curves: HostMatrix, gains: HostMatrix
    ) -> HostMatrix:
        if rows.size < _SMALL // 2:
            return super().standardize_residuals(rows, weights, curves, gains)
        from gpucluster_backends.cpu.counts import standardize_residuals

        return standardize_residuals(rows, weights, curves, gains)

    def assemble(
        self, rows: HostMatrix, columns: HostMatrix, values: HostMatrix, shape: tuple[int, int]
    ) -> HostMatrix:
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def contract(self, graph: HostMatrix, labels: HostMatrix, count: int) -> HostMatrix:
        n_items = len(labels)
        renamed = sparse.csr_array((graph.data, labels[graph.indices], graph.indptr), (n_items, count))
        members = sparse.csc_array(
            (np.ones(n_items), labels, np.arange(n_items + 1, dtype=np.int32)), (count, n_items)
        )
        by_label = members.tocsr()
        if graph.nnz < 4 * _SMALL:
            return by_label @ renamed
        return stacked_rows(self.each(lambda part: by_label[part] @ renamed, self._shares(count)))

    def totals(self, labels: HostMatrix, values: HostMatrix, count: int) -> HostMatrix:
        return np.bincount(labels, values, count).astype(float, copy=False)

    def sparse_columns(self, matrix: HostMatrix, columns: HostMatrix) -> HostMatrix:
        if len(columns) == matrix.shape[1] or matrix.nnz < _SMALL // 4:
            return matrix[:, columns]
        places = places_among(columns, matrix.shape[1])[None]
        return self.own_columns(matrix, np.zeros(matrix.shape[0], np.int32), places, len(columns))

    def own_columns(
        self, matrix: HostMatrix, groups: HostMatrix, places: HostMatrix, width: int
    ) -> HostMatrix:
        from gpucluster_backends.cpu.groups import own_columns

        given = (matrix.indptr, matrix.indices, matrix.data)
        starts, columns, entries = moved = tuple(map(np.empty_like, given))
        own_columns(given, groups, places, moved)
        return csr_view(
            entries[: starts[-1]].copy(), columns[: starts[-1]].copy(), starts, (matrix.shape[0], width)
        )

    def add_moments(
        self, rows: HostMatrix, groups: HostMatrix, factors: HostMatrix, sums: HostMatrix
    ) -> None:
        if sparse.issparse(rows):
            is_worth_a_kernel = rows.size >= 2 * _SMALL
        else:  # NumPy's way is a product with the groups' indicators
            is_worth_a_kernel = rows.size * max(1, len(sums) // 4) >= _DENSE_KERNELS_FROM
        if not is_worth_a_kernel:
            super().add_moments(rows, groups, factors, sums)
            return
        from gpucluster_backends.cpu.groups import add_dense_moments, add_sparse_moments

        order = np.argsort(groups, kind="stable")
        if sparse.issparse(rows):
            add_sparse_moments((rows.indptr, rows.indices, rows.data), order, groups, factors, sums)
        else:
            add_dense_moments(rows, order, groups, factors, sums)

    def count_by_bin(self, rows: HostMatrix, centres: HostMatrix, factors: HostMatrix) -> HostMatrix:
        if sparse.issparse(rows):
            return super().count_by_bin(rows, centres, factors)
        from gpucluster_backends.cpu.ranks import count_by_bin

        counts = np.zeros((rows.shape[1], RANK_BINS), np.int32)
        count_by_bin(np.ascontiguousarray(rows), centres, factors, counts)
        return counts.astype(float)

    def add_binned(self, rows: HostMatrix, table: RankTable, groups: HostMatrix, sums: HostMatrix) -> None:
        from gpucluster_backends.cpu import ranks

        if sparse.issparse(rows):
            given = ((rows.indptr, rows.indices, rows.data), tuple(table))
            self.each(
                lambda group: ranks.add_sparse(*given, np.flatnonzero(groups == group), sums[group]),
                np.unique(groups),
            )
            return
        order = np.argsort(groups, kind="stable")
        by_group = (order, np.searchsorted(groups[order], np.arange(len(sums) + 1)))
        dense = (np.ascontiguousarray(rows), (table.centres, table.factors, table.ranks.ravel()), *by_group)
        self.each(
            lambda part: ranks.add_dense(*dense, (part.start, part.stop), sums), self._shares(rows.shape[1])
        )

    def add_binned_counts(
        self, counts: HostMatrix, factors: HostMatrix, table: CountRanks, groups: HostMatrix, sums: HostMatrix
    ) -> None:
        from gpucluster_backends.cpu.ranks import add_counts

        given = ((counts.indptr, counts.indices, counts.data), factors, tuple(table))
        self.each(
            lambda group: add_counts(*given, np.flatnonzero(groups == group), sums[group]), np.unique(groups)
        )

    def stacked(self, blocks: list[HostMatrix]) -> HostMatrix:
        return stacked_rows(blocks)

    def strongest_entries(self, graph: HostMatrix, factors: HostMatrix) -> HostMatrix:
        from gpucluster_backends.cpu import moves

        chosen = np.empty(graph.shape[0], np.int64)
        arrays = (graph.indptr, graph.indices, graph.data)
        self.each(
            lambda part: moves.strongest_entries(arrays, factors, part.start, part.stop, chosen),
            self._shares(len(chosen)),
        )
        return chosen

    def best_moves(
        self, graph: HostMatrix, labels: HostMatrix, masses: HostMatrix, volumes: HostMatrix, moves: Moves
    ) -> HostMatrix:
        self._table_entries += len(labels) * len(volumes)
        if len(labels) * len(volumes) <= _TABLE and self._table_entries <= _ALL_TABLES:
            return best_moves_by_table(graph, labels, masses, volumes, moves)
        from gpucluster_backends.cpu.moves import best_moves

        moved, arrays = labels.copy(), (graph.indptr, graph.indices, graph.data)
        plan = (float(moves.penalty), float(moves.heat), np.uint64(moves.key), int(moves.half))
        self.each(
            lambda part: best_moves(arrays, (labels, masses, volumes), plan, part.start, part.stop, moved),
            self._shares(len(labels)) if graph.nnz > _SMALL else [slice(0, len(labels))],
        )
        return moved

    def extend_basis(
        self, basis: HostMatrix, vector: HostMatrix, step: LanczosStep, column: HostMatrix
    ) -> None:
        step.reach[0] = max(step.reach[0], np.sqrt(vector @ vector))
        vector += (step.noise_share * step.reach[0]) * step.noise
        for span in (slice(step.near, step.last + 1), slice(step.last + 1)):
            overlaps = basis[span] @ vector
            vector -= overlaps @ basis[span]
            column[span] += overlaps
        column[step.last + 1] = length = np.sqrt(vector @ vector)
        np.divide(vector, length, out=basis[step.last + 1])

    def shortlist(
        self, points: HostMatrix, rows: slice, columns: slice, width: int
    ) -> tuple[HostMatrix, HostMatrix]:
        from gpucluster_backends.cpu.shortlists import shortlist

        return shortlist(self, points, rows, columns, width)

    def shortlist_cells(
        self, points: HostMatrix, bounds: HostMatrix, probed: HostMatrix, width: int
    ) -> tuple[HostMatrix, HostMatrix]:
        from gpucluster_backends.cpu.shortlists import shortlist_cells

        return shortlist_cells(self, points, bounds, probed, width)

    def shortlist_queries(
        self, queries: HostMatrix, items: Points, bounds: HostMatrix, visitors: HostMatrix, width: int
    ) -> tuple[HostMatrix, HostMatrix]:
        from gpucluster_backends.cpu.shortlists import shortlist_queries

        return shortlist_queries(self, queries, items, bounds, visitors, width)

    def manhattan_distances(self, left: HostMatrix, right: HostMatrix) -> HostMatrix:
        out = np.zeros((left.shape[0], right.shape[0]))
        if not sparse.issparse(left) and out.size * left.shape[1] < _SMALL:
            for own, theirs in zip(left.T, right.T, strict=True):
                out += abs(own[:, None] - theirs)
            return out
        from gpucluster_backends.cpu import manhattan

        if sparse.issparse(left):
            manhattan.fill_sparse(*((own.indptr, own.indices, own.data) for own in (left, right)), out)
        else:
            manhattan.add_dense(np.ascontiguousarray(left), np.ascontiguousarray(right.T), out)
        return out

    def pair_distances(
        self, left: HostMatrix, right: HostMatrix, first: HostMatrix, second: HostMatrix
    ) -> HostMatrix:
        if len(first) * max(left.shape[1], 20) < _SMALL:
            return np.square(left[first] - right[second]).sum(axis=1)
        from gpucluster_backends.cpu import graph

        out = np.empty(len(first))
        self.each(
            lambda part: graph.pair_distances(left, right, first[part], second[part], out[part]),
            self._shares(len(out)),
        )
        return out

    def neighbor_overlap(self, neighbors: HostMatrix) -> tuple[HostMatrix, HostMatrix]:
        items = np.arange(len(neighbors))[:, None]
        if len(neighbors) ** 2 * 3 < _SMALL:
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

    def components(self, n_items: int, first: HostMatrix, second: HostMatrix) -> HostMatrix:
        if len(first) + 3 * n_items > _SMALL // 10:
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

    def potts_sweeps(self, graph: SpinGraph, chains: Chains, sweeps: Sweeps) -> tuple[HostMatrix, HostMatrix]:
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
        for span in cut(sweeps.start, sweeps.stop, per_call):
            self.each(advance, [(chain, span) for chain in range(len(together))])
        return together, largest

    def lloyd_step(self, points: HostMatrix, centres: HostMatrix, runs: Clusterings) -> HostMatrix:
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

        self.each(assign, cut(0, len(points), max(256, _PRODUCTS_IN_CACHE // len(centres) // 64 * 64)))
        return np.concatenate(self.each(move, self._shares(len(nearest))))
