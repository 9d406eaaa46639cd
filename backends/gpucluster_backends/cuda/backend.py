"""The CUDA backend."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import sparse

from gpucluster_backends.application import ApplicationBackend, CountRanks, RankTable
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    HostMatrix,
    as_cupy,
    fetch,
    fetch_all,
    is_on_device,
    is_sparse,
    places_among,
)
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.cpu.threads import cut
from gpucluster_backends.cuda import WARP
from gpucluster_backends.cuda.cells import search_cells
from gpucluster_backends.cuda.context import is_allocation_failure, on_device, quick_compiles
from gpucluster_backends.cuda.launch import Kernels, as_bytes
from gpucluster_backends.cuda.memory import Memory
from gpucluster_backends.cuda.potts import run_sweeps
from gpucluster_backends.cuda.sources import DIRECT_FEATURES, DISTANCES_AT_ONCE, PROBED_FEATURES
from gpucluster_backends.cuda.sparse import DeviceCsr, segment_sums
from gpucluster_backends.cuda.sums import Terms, add_by_group
from gpucluster_backends.cuda.uploads import host_bytes, is_large, narrowed_bytes, upload_in_blocks
from gpucluster_backends.findings import Findings
from gpucluster_backends.formulas import single_norms, single_products
from gpucluster_backends.matrices import RowSource, Selection
from gpucluster_backends.protocol import (
    Backend,
    Chains,
    Chebyshev,
    Clusterings,
    Curves,
    LanczosStep,
    Logs,
    Moves,
    Points,
    R,
    Sampler,
    SpinGraph,
    Sweeps,
    T,
)

_INPUT_SHARE = 0.7
"""Of the free memory. The rest is for the tiles and the results."""
_LARGEST_TILE = 1 << 30
_TILE_COLUMNS, _PROBED_COLUMNS = 1 << 14, 1 << 18
_LANCZOS_STRETCH = 2
"""Entries of a vector for each thread. With one, the parts of the dot products would be twice as many."""
_FLOAT64_RATE = 4e11
"""Operations a second on a card with few float64 units, from makers' figures. It has not been measured."""
_LONGEST_LAUNCH = 0.1
"""Seconds at that rate. A display's watchdog ends a launch after two."""


def _floats(rows: Device) -> Device:
    """Kernels tell a type by its size, so dense whole numbers must become floats."""
    return rows if is_sparse(rows) or rows.dtype.kind == "f" else rows.astype(np.float64)


def direct_search_seconds(n_items: int, n_features: int) -> float:
    if n_features > DIRECT_FEATURES:
        return float("inf")
    return n_items**2 * (3 * n_features + 1) / _FLOAT64_RATE


class CudaBackend(ApplicationBackend):
    """CuPy arrays, our own CSR matrices, and the kernels in kernels/."""

    name = "cuda"
    speed = 100.0
    selection_bytes = 56  # CuPy's partition takes 40 of them
    distances_need_tiles = False

    def __init__(self, device: int, threads: int, findings: Findings | None = None) -> None:
        import cupy

        super().__init__(findings)
        self.xp, self.threads, self._number = cupy, threads, device
        self._host = CpuBackend(threads, self.findings)
        with on_device(cupy, device) as card:
            self._kernels = Kernels(cupy, card.attributes["MultiProcessorCount"])
            self._memory = Memory.of(cupy, card)
        # A stage holds several working arrays beside its data.
        self.tile_bytes = min(_LARGEST_TILE, self._memory.total // 8)
        self._room = int(_INPUT_SHARE * self._memory.free)
        self._inputs: dict[int, int] = {}  # the bytes of each resident input, by its id
        if os.environ.get("CUPY_TF32", "0") != "0":
            self.gemm_rounding = 2.0**-9

    @property
    def setting(self) -> str:
        return f"cuda:{self._number}"

    @property
    def host(self) -> Backend:
        return self._host

    @contextmanager
    def active(self) -> Iterator[None]:
        with on_device(self.xp, self._number), quick_compiles, self.host.active():
            yield

    def is_out_of_memory(self, error: Exception) -> bool:
        return is_allocation_failure(error)

    def synchronize(self) -> None:
        self.xp.cuda.get_current_stream().synchronize()

    def release(self) -> None:
        super().release()
        if not self._memory.pool_is_in_use:
            self._empty_pool()

    def _empty_pool(self) -> None:
        with on_device(self.xp, self._number):
            self.xp.get_default_memory_pool().free_all_blocks()

    def shrink(self) -> bool:
        self._room //= 4
        has_shrunk = super().shrink()
        self._empty_pool()  # whoever filled it, since cuBLAS and the driver cannot draw on it
        return has_shrunk

    def keeps(self, matrix: Anywhere) -> bool:
        return (
            is_on_device(matrix) or host_bytes(matrix) <= self._room or narrowed_bytes(matrix) <= self._room
        )

    def resident_input(self, matrix: Anywhere) -> Device:
        if id(matrix) not in self._resident and not is_on_device(matrix):
            # A job that drops some items goes on with another matrix. The earlier one must make room.
            self._inputs = {key: size for key, size in self._inputs.items() if key in self._resident}
            if sum(self._inputs.values()) + host_bytes(matrix) > self._room:
                for key in self._inputs:
                    del self._resident[key]
                self._inputs = {}
            self._inputs[id(matrix)] = host_bytes(matrix)
        return self.resident(matrix)

    def to_device(self, host: HostMatrix) -> Device:
        if is_large(host):
            return upload_in_blocks(self._kernels, self.host, host)
        if sparse.issparse(host):
            return cast(Device, DeviceCsr.uploaded(self._kernels, host))
        return self._kernels.upload(host)

    def upload_rows(self, matrix: HostMatrix, rows: slice | Host) -> Device:
        # A tile of the device may be far more than the host should hold, so it comes in pieces.
        if not isinstance(matrix, RowSource):
            return super().upload_rows(matrix, rows)
        wanted = np.arange(*rows.indices(matrix.shape[0])) if isinstance(rows, slice) else rows
        return self.to_device(Selection(matrix, wanted) if len(wanted) else matrix[wanted])

    def adopt(self, array: Anywhere) -> Device:
        array = as_cupy(array.tocsr() if hasattr(array, "tocsr") else array)
        dense = hasattr(array, "__cuda_array_interface__")
        if (array if dense else array.indices).device.id != self._number:
            return super().adopt(array)
        if dense or isinstance(array, DeviceCsr):
            return array
        given = array  # one of cupyx's matrices
        indices, indptr = given.indices.astype(np.int32), given.indptr.astype(np.int64)
        matrix = DeviceCsr(self._kernels, given.data, indices, indptr, given.shape)
        if given.has_canonical_format:
            return cast(Device, matrix)
        return self.assemble(matrix.entry_rows(), indices, given.data.astype(np.float64), given.shape)

    def to_host(self, device: Device) -> Host:
        return fetch(device)

    def each(self, function: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        return [function(part) for part in parts]

    def product(self, matrix: Device, vectors: Device) -> Device:
        return matrix @ vectors

    def single_product(self, matrix: Device, vectors: Device) -> Device:
        out = self.xp.empty((matrix.shape[0], vectors.shape[1]), np.float32)
        rows = (matrix.indptr, matrix.indices, matrix.data, len(out))
        block = (self.xp.ascontiguousarray(vectors), vectors.shape[1])
        self._kernels.launch("sparse.single_product", out.size, *rows, *block, out)
        return out

    def scaled_product(
        self, matrix: Device, vectors: Device, before: Device | None = None, after: Device | None = None
    ) -> Device:
        if isinstance(matrix, DeviceCsr):
            return matrix.times(vectors, before, after)
        return super().scaled_product(matrix, vectors, before, after)

    def filtered_residuals(self, matrix: Device, residuals: Device, recurrence: Chebyshev) -> Device:
        weights = self.to_device(recurrence.weights.astype(np.float32))
        forcing = residuals.astype(np.float32)
        current = forcing * (weights[0] * float(recurrence.factor / 2))
        earlier = self.xp.zeros(forcing.shape, np.float32)
        rows = (matrix.indptr, matrix.indices, matrix.data, *forcing.shape)
        for step in range(1, len(weights)):
            plan = (np.float32(recurrence.centre), np.float32(recurrence.factor), weights[step])
            self._kernels.launch(
                "sparse.chebyshev_step", forcing.size, *rows, *plan, forcing, current, earlier
            )
            current, earlier = earlier, current
            recurrence.deflate(step, current, earlier)
        return current.astype(np.float64)

    def assemble(self, rows: Device, columns: Device, values: Device, shape: tuple[int, int]) -> Device:
        return cast(Device, DeviceCsr.assembled(self._kernels, rows, columns, values, shape))

    def contract(self, graph: Device, labels: Device, count: int) -> Device:
        return self.assemble(labels[graph.entry_rows()], labels[graph.indices], graph.data, (count, count))

    def totals(self, labels: Device, values: Device, count: int) -> Device:
        order = self.xp.argsort(labels)
        starts = self.xp.searchsorted(labels[order], self.xp.arange(count + 1, dtype=labels.dtype))
        return segment_sums(self._kernels, starts, order, values)

    def sparse_columns(self, matrix: Device, columns: Host) -> Device:
        places = places_among(columns, matrix.shape[1])
        return matrix.with_columns(
            self.xp.zeros(matrix.shape[0], np.int32), self.to_device(places), len(columns)
        )

    def own_columns(self, matrix: Device, groups: Device, places: Device, width: int) -> Device:
        return matrix.with_columns(groups, places, width)

    def stacked(self, blocks: list[Device]) -> Device:
        if isinstance(blocks[0], DeviceCsr):
            return cast(Device, DeviceCsr.stacked(cast(list[DeviceCsr], blocks)))
        return blocks[0] if len(blocks) == 1 else self.xp.concatenate(blocks)

    def group_products(self, rows: Device, groups: Device, vectors: Device) -> Device:
        if not isinstance(rows, DeviceCsr):
            return super().group_products(rows, groups, vectors)
        products = self.xp.empty(len(groups), np.float64)
        matrix = (*as_bytes(rows.stored), rows.indptr, rows.indices, len(groups))
        self._kernels.launch(
            "rows.group_products", len(groups) * WARP, *matrix, groups, vectors, rows.shape[1], products
        )
        return products

    def row_totals(self, rows: Device) -> Device:
        totals = self.xp.empty(rows.shape[0], np.float64)
        if isinstance(rows, DeviceCsr):
            layout = (*as_bytes(rows.stored), rows.indptr, 0)
        else:
            layout = (
                *as_bytes(self.xp.ascontiguousarray(_floats(rows))),
                self._kernels.nothing.view(np.int64),
                rows.shape[1],
            )
        self._kernels.launch("rows.row_totals", len(totals) * WARP, *layout, len(totals), totals)
        return totals

    def column_moments(self, rows: Device, origin: Device, logs: Logs | None) -> Device:
        sums = self.xp.zeros((1, len(origin), 3))
        terms = Terms(centres=origin) if logs is None else Terms(logs.factors, logs.floor, origin)
        add_by_group(self._kernels, _floats(rows), None, terms, sums, self.tile_bytes)
        return sums[0].T

    def add_moments(self, rows: Device, groups: Device, factors: Device, sums: Device) -> None:
        add_by_group(self._kernels, _floats(rows), groups, Terms(factors), sums, self.tile_bytes)

    def add_binned(self, rows: Device, table: RankTable, groups: Device, sums: Device) -> None:
        terms = Terms(centres=table.centres, spreads=table.factors, ranks=table.ranks)
        add_by_group(self._kernels, _floats(rows), groups, terms, sums, self.tile_bytes)

    def add_binned_counts(
        self, counts: Device, factors: Device, table: CountRanks, groups: Device, sums: Device
    ) -> None:
        terms = Terms(factors, floor=0.0, ranks=table.ranks, bins_per_log=table.bins_per_log)
        add_by_group(self._kernels, counts, groups, terms, sums, self.tile_bytes)

    def logged_columns(self, counts: Device, factors: Device, columns: Host) -> Device:
        out, places = self.xp.zeros((counts.shape[0], len(columns))), places_among(columns, counts.shape[1])
        matrix = (*as_bytes(counts.stored), counts.indptr, counts.indices, len(out))
        self._kernels.launch(
            "rows.logged_columns",
            len(out) * WARP,
            *matrix,
            factors,
            self.to_device(places),
            len(columns),
            out,
        )
        return out

    def logs_beside_curves(
        self, counts: Device, factors: Device, columns: Host, curves: Curves
    ) -> tuple[Device, Device]:
        kept = self.sparse_columns(counts, columns)
        logs, sums = self.xp.empty(kept.nnz, np.float64), self.xp.empty((kept.shape[0], 2), np.float64)
        matrix = (*as_bytes(kept.stored), kept.indptr, kept.indices, len(sums))
        given = (factors, curves.values, *curves.values.shape, curves.positions, curves.gains)
        self._kernels.launch("rows.logs_beside_curves", len(sums) * WARP, *matrix, *given, logs, sums)
        return kept.with_entries(logs), sums

    def standardize_residuals(self, rows: Device, weights: Device, curves: Device, gains: Device) -> Device:
        lengths = self.xp.empty(len(rows), np.float64)
        given = (rows, *rows.shape, weights, curves, len(curves), gains, lengths)
        self._kernels.launch("rows.standardize_residuals", len(rows) * WARP, *given)
        return lengths

    def strongest_entries(self, graph: Device, factors: Device) -> Device:
        chosen = self.xp.empty(graph.shape[0], np.int64)
        arguments = (graph.indptr, graph.indices, graph.data, factors, len(chosen), chosen)
        self._kernels.launch("moves.strongest_entries", len(chosen), *arguments)
        return chosen

    def best_moves(
        self, graph: Device, labels: Device, masses: Device, volumes: Device, moves: Moves
    ) -> Device:
        moved = self.xp.empty(len(labels), np.int32)
        state = (graph.indptr, graph.indices, graph.data, len(labels), labels, masses, volumes)
        plan = (float(moves.penalty), float(moves.heat), np.uint64(moves.key), np.int32(moves.half))
        self._kernels.launch("moves.best_moves", len(labels), *state, *plan, moved)
        return moved

    def extend_basis(self, basis: Device, vector: Device, step: LanczosStep, column: Device) -> None:
        length, none = len(vector), step.last + 1
        threads = -(-length // _LANCZOS_STRETCH)
        parts = self.xp.empty((step.last + 2, self._kernels.blocks_for(threads)), np.float64)
        overlaps, new_overlaps = (self.xp.empty(step.last + 2, np.float64) for _ in range(2))
        passes = ((none, step.near, 0.0), (step.near, 0, step.noise_share), (0, none, 0.0))
        for take_from, measure_from, share in passes:
            rows = (basis, length, step.last, take_from, measure_from, overlaps)
            noise = (step.noise, share, step.reach)
            sums = (parts, self._kernels.n_finished, new_overlaps)
            self._kernels.launch("lanczos.lanczos_pass", threads, *rows, *noise, vector, column, *sums)
            overlaps, new_overlaps = new_overlaps, overlaps
        self._kernels.launch(
            "lanczos.lanczos_finish", length, basis, length, step.last, overlaps, vector, column
        )

    def distances(self, left: Points, right: Points, doubtful: Device, *, halved_squares: bool) -> Device:
        rows, others = (self.xp.ascontiguousarray(side.rows) for side in (left, right))
        out = rows @ others.T
        given = (rows, others, rows.shape[1], left.norms, right.norms, doubtful)
        ways = (np.int32(halved_squares), np.int32(left is right))
        threads = -(-len(others) // DISTANCES_AT_ONCE)
        self._kernels.launch(
            "distances.finish_distances", threads, out, *out.shape, *given, *ways, rows=len(out)
        )
        return out

    def manhattan_distances(self, left: Device, right: Device) -> Device:
        n_rows, n_others = left.shape[0], right.shape[0]
        out = self.xp.empty((n_rows, n_others), np.float64)
        if isinstance(left, DeviceCsr):
            rows = (left.indptr, left.indices, left.data, n_rows)
            others = (right.indptr, right.indices, right.data, n_others)
            self._kernels.launch("distances.manhattan_sparse", n_others, *rows, *others, out, rows=n_rows)
            return out
        given = (self.xp.ascontiguousarray(left), n_rows, self.xp.ascontiguousarray(right.T), n_others)
        n_groups = -(-n_rows // DISTANCES_AT_ONCE)
        self._kernels.launch("distances.manhattan_dense", n_others, *given, left.shape[1], out, rows=n_groups)
        return out

    def diffusion_rates(self, distances: Device, variance: float, highest: float, radius: float) -> None:
        law = (float(variance), float(highest), float(radius))
        self._kernels.launch("distances.diffusion_rates", distances.size, distances, distances.size, *law)

    def direct_search_seconds(self, n_items: int, n_features: int) -> float:
        return direct_search_seconds(n_items, n_features)

    def nearest_directly(self, points: Device, count: int) -> tuple[Device, Device]:
        n_items, n_features = points.shape
        lists = self.xp.full((n_items, count), np.inf), self.xp.zeros((n_items, count), np.int32)
        step = math.ceil(n_items * _LONGEST_LAUNCH / direct_search_seconds(n_items, n_features))
        for first in range(0, n_items, step):
            arguments = (points, n_items, np.int32(n_features), first, min(first + step, n_items))
            self._kernels.launch("neighbors.nearest_directly", n_items, *arguments, np.int32(count), *lists)
        return lists

    def shortlist(self, points: Device, rows: slice, columns: slice, width: int) -> tuple[Device, Device]:
        # Each direction has its own product: that costs less here than selecting down columns.
        directions = [(rows, [columns])] if rows == columns else [(rows, [columns]), (columns, [rows])]
        return self._select(points, directions, width)

    def shortlist_cells(
        self, points: Device, bounds: Host, probed: HostMatrix, width: int
    ) -> tuple[Device, Device]:
        if points.shape[1] <= PROBED_FEATURES:
            return search_cells(self._kernels, self.xp.ascontiguousarray(points), bounds, probed, width)
        xp, cells = self.xp, [slice(*ends) for ends in pairwise(bounds.tolist())]
        if probed.nnz == len(cells) == probed.diagonal().sum():
            return self._select(points, [(cell, [cell]) for cell in cells], width)
        distances = xp.full((len(points), width), np.inf, np.float32)
        indices = xp.zeros((len(points), width), np.int32)
        for at, cell in enumerate(cells):
            met, size = probed.indices[probed.indptr[at] : probed.indptr[at + 1]], cell.stop - cell.start
            if not size or not len(met):
                continue
            # The cell and those that it meets are gathered, so that one product serves them all.
            others = np.append(at, met[met != at])
            ends = np.cumsum(bounds[others + 1] - bounds[others])
            runs = self.to_device(np.array([ends, bounds[others + 1] - ends]))
            places = xp.arange(int(ends[-1]))
            items = places + runs[1][xp.searchsorted(runs[0], places + 1)]
            columns = slice(0 if at in met else size, len(items))
            distances[cell], found = self._select(
                points[items], [(slice(0, size), [columns])], width, _PROBED_COLUMNS
            )
            indices[cell] = items[found]
        return distances, indices

    def _select(
        self,
        points: Device,
        directions: list[tuple[slice, list[slice]]],
        width: int,
        n_columns: int = _TILE_COLUMNS,
    ) -> tuple[Device, Device]:
        """For each stretch of items in turn, list the nearest in the stretches paired with it."""
        n_lists = sum(own.stop - own.start for own, _ in directions)
        distances = self.xp.full((n_lists, width), np.inf, np.float32)
        indices = self.xp.zeros((n_lists, width), np.int32)
        norms, done = self._squared_norms(points), 0
        for own, stretches in directions:
            blocks = (
                (start, points[start : min(start + n_columns, others.stop)])
                for others in stretches
                for start in range(others.start, others.stop, n_columns)
            )
            for start, block in blocks:
                for part in self.tiles(own.stop - own.start, 4 * len(block)):
                    dots = single_products(points[own][part], block)
                    place = (own.start + part.start, len(dots), start, len(block), np.int32(width))
                    lists = (distances[done:][part], indices[done:][part])
                    self._kernels.launch(
                        "neighbors.select_nearest", len(dots) * WARP, dots, norms, *place, *lists
                    )
            done += own.stop - own.start
        return distances, indices

    def shortlist_queries(
        self, queries: Device, items: Points, bounds: Host, visitors: HostMatrix, width: int
    ) -> tuple[Device, Device]:
        lists = self.xp.full((len(queries), width), np.inf, np.float32)
        listed = self.xp.zeros((len(queries), width), np.int32)
        norms = self._squared_norms(queries)
        numbers = self.to_device(visitors.indices.astype(np.int32))
        for cell in np.flatnonzero(np.diff(visitors.indptr)).tolist():
            visiting = numbers[int(visitors.indptr[cell]) : int(visitors.indptr[cell + 1])]
            for block in cut(int(bounds[cell]), int(bounds[cell + 1]), _TILE_COLUMNS):
                rows = items.rows[block]
                for part in self.tiles(len(visiting), 4 * sum(rows.shape)):
                    asked = visiting[part]
                    dots = single_products(queries[asked], rows)
                    tile = (dots, asked, len(asked), norms, items.norms, block.start, len(rows))
                    self._kernels.launch(
                        "neighbors.select_for_queries",
                        len(asked) * WARP,
                        *tile,
                        np.int32(width),
                        lists,
                        listed,
                    )
        return lists, listed

    def _squared_norms(self, points: Device) -> Device:
        parts = self.tiles(len(points), points.nbytes // len(points))
        return self.xp.concatenate([single_norms(points[part]) for part in parts])

    def pair_distances(self, left: Device, right: Device, first: Device, second: Device) -> Device:
        out = self.xp.empty(len(first), np.float64)
        lanes = min(WARP, 1 << max(0, left.shape[1].bit_length() - 3))
        arguments = (left, right, left.shape[1], first, second, len(out), np.int32(lanes), out)
        self._kernels.launch("neighbors.pair_distances", len(out) * lanes, *arguments)
        return out

    def neighbor_overlap(self, neighbors: Device) -> tuple[Device, Device]:
        shared, mutual = self.xp.empty(neighbors.shape, np.int32), self.xp.empty(neighbors.shape, bool)
        arguments = (neighbors, len(neighbors), np.int32(neighbors.shape[1]), shared, mutual)
        self._kernels.launch("neighbors.neighbor_overlap", neighbors.size, *arguments)
        return shared, mutual

    def components(self, n_items: int, first: Device, second: Device) -> Device:
        parent, roots = self.xp.arange(n_items, dtype=np.int32), self.xp.empty(n_items, np.int32)
        self._kernels.launch("components.unite_edges", len(first), first, second, len(first), parent)
        self._kernels.launch("components.name_components", n_items, parent, n_items, roots)
        return roots

    def potts_sweeps(self, graph: SpinGraph, chains: Chains, sweeps: Sweeps) -> tuple[Device, Device]:
        if sweeps.sampler != Sampler.PENALIZED_WOLFF:
            return run_sweeps(self.xp, self._kernels, graph, chains, sweeps)
        # Under the penalty each new spin depends on the one before, so a chain could use only one warp.
        with self.on_host("penalised sampler"):
            on_host = fetch_all(chains)
            together, largest = self.host.potts_sweeps(fetch_all(graph), on_host, sweeps)
        chains.states[:] = self.to_device(on_host.states)
        return self.to_device(together), self.to_device(largest)

    def lloyd_step(self, points: Device, centres: Device, runs: Clusterings) -> Device:
        n_runs = len(runs.labels)
        half_norms = (centres * centres).sum(axis=1) / 2
        moves = self.xp.zeros(n_runs, np.int32)
        state = (runs.offsets, n_runs, runs.sampled, runs.labels, runs.sums, runs.counts, moves)
        for part in self.tiles(len(points), 4 * len(centres)):
            dots = centres @ points[part].T
            tile = (dots, half_norms, points, *points.shape, part.start, dots.shape[1])
            self._kernels.launch("kmeans.lloyd_step", dots.shape[1], *tile, *state, rows=n_runs)
        return moves
