"""The CUDA backend."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from gpucluster_backends.cuda.launch import WARP, Kernels
from gpucluster_backends.cuda.potts import run_sweeps
from gpucluster_backends.protocol import Array, Backend, Chains, Clusterings, R, SpinGraph, Sweeps, T

_TILE_COLUMNS = 16384


class CudaBackend(Backend):
    """CuPy arrays, cupyx sparse matrices, and the kernels in kernels/."""

    name = "cuda"
    speed = 100.0

    def __init__(self, device: int, threads: int) -> None:
        import cupy
        import cupyx.scipy.sparse

        super().__init__()
        self.xp, self._sparse = cupy, cupyx.scipy.sparse
        self.threads = threads
        self._device = cupy.cuda.Device(device)
        self._kernels = Kernels(cupy, self._device.attributes["MultiProcessorCount"])
        with self._device:
            pool = cupy.get_default_memory_pool()
            free = self._device.mem_info[0] + pool.free_bytes()
            # A stage holds several working arrays beside its data.
            self.tile_bytes = min(1 << 30, min(free, pool.get_limit() or free) // 8)
        if os.environ.get("CUPY_TF32", "0") != "0":
            self.gemm_rounding = 2.0**-9

    @contextmanager
    def active(self) -> Iterator[None]:
        with self._device:
            yield

    def to_device(self, host: Array) -> Array:
        if sparse.issparse(host):
            return self._sparse.csr_matrix(
                sparse.csr_matrix(host, dtype=float if host.dtype == bool else None)
            )
        return self.xp.asarray(host, order="C")

    def to_host(self, device: Array) -> Array:
        return self.xp.asnumpy(device)

    def each(self, function: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        return [function(part) for part in parts]

    def product(self, matrix: Array, vectors: Array) -> Array:
        return matrix @ vectors

    def shortlist(self, points: Array, rows: slice, columns: slice, width: int) -> tuple[Array, Array]:
        # Each direction has its own product: that costs less here than selecting down columns.
        directions = [(rows, columns)] if rows == columns else [(rows, columns), (columns, rows)]
        n_lists = sum(own.stop - own.start for own, _ in directions)
        distances = self.xp.full((n_lists, width), np.inf, np.float32)
        indices = self.xp.zeros((n_lists, width), np.int32)
        norms = self._squared_norms(points)
        done = 0
        for own, others in directions:
            for start in range(others.start, others.stop, _TILE_COLUMNS):
                block = points[start : min(start + _TILE_COLUMNS, others.stop)]
                for part in self.tiles(own.stop - own.start, 4 * len(block)):
                    dots = points[own][part] @ block.T
                    place = (own.start + part.start, len(dots), start, len(block), np.int32(width))
                    lists = (distances[done:][part], indices[done:][part])
                    self._kernels.launch(
                        "neighbors.select_nearest", len(dots) * WARP, dots, norms, *place, *lists
                    )
            done += own.stop - own.start
        return distances, indices

    def _squared_norms(self, points: Array) -> Array:
        parts = self.tiles(len(points), points.nbytes // len(points))
        return self.xp.concatenate([(points[part] * points[part]).sum(axis=1) for part in parts])

    def pair_distances(self, left: Array, right: Array, first: Array, second: Array) -> Array:
        out = self.xp.empty(len(first), np.float64)
        lanes = min(WARP, 1 << max(0, left.shape[1].bit_length() - 3))
        arguments = (left, right, left.shape[1], first, second, len(out), np.int32(lanes), out)
        self._kernels.launch("neighbors.pair_distances", len(out) * lanes, *arguments)
        return out

    def neighbor_overlap(self, neighbors: Array) -> tuple[Array, Array]:
        shared, mutual = self.xp.empty(neighbors.shape, np.int32), self.xp.empty(neighbors.shape, bool)
        arguments = (neighbors, len(neighbors), np.int32(neighbors.shape[1]), shared, mutual)
        self._kernels.launch("neighbors.neighbor_overlap", neighbors.size, *arguments)
        return shared, mutual

    def components(self, n_items: int, first: Array, second: Array) -> Array:
        parent, roots = self.xp.arange(n_items, dtype=np.int32), self.xp.empty(n_items, np.int32)
        self._kernels.launch("components.unite_edges", len(first), first, second, len(first), parent)
        self._kernels.launch("components.name_components", n_items, parent, n_items, roots)
        return roots

    def potts_sweeps(self, graph: SpinGraph, chains: Chains, sweeps: Sweeps) -> tuple[Array, Array]:
        return run_sweeps(self.xp, self._kernels, graph, chains, sweeps)

    def lloyd_step(self, points: Array, centres: Array, runs: Clusterings) -> Array:
        n_runs = len(runs.labels)
        half_norms = (centres * centres).sum(axis=1) / 2
        moves = self.xp.zeros(n_runs, np.int32)
        state = (runs.offsets, n_runs, runs.sampled, runs.labels, runs.sums, runs.counts, moves)
        for part in self.tiles(len(points), 4 * len(centres)):
            dots = centres @ points[part].T
            tile = (dots, half_norms, points, *points.shape, part.start, dots.shape[1])
            self._kernels.launch("kmeans.lloyd_step", dots.shape[1], *tile, *state, rows=n_runs)
        return moves
