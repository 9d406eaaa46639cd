"""What a backend must offer, and the records that cross its boundary."""

import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

Array = Any
"""A dense or sparse array of the backend's own kind, unless it is said to be on the host."""

T = TypeVar("T")
R = TypeVar("R")

SPIN_BITS = 8
"""A Potts state is one uint32: the item's bond cluster above these bits, its spin in them."""
N_LARGEST = 6
"""How many of the largest bond clusters are measured at each sweep."""
DECAY_BITS = 48
"""Enough bits for any count of item pairs."""
FIXED_POINT = 2.0**30
"""k-means sums coordinates in [-1, 1] as integers of this scale, so their order cannot matter."""

_SMALLEST_TILE = 1 << 14


class Sampler(IntEnum):
    """How a sweep gives new spins to the bond clusters."""

    SWENDSEN_WANG = 0
    WOLFF = 1
    PENALIZED_WOLFF = 2


class SpinGraph(NamedTuple):
    """Each edge once, and the same edges by item (needed by the penalised sampler alone)."""

    first: Array  # int32 (edges,)
    second: Array  # int32 (edges,)
    starts: Array  # int64 (items + 1,)
    adjacent: Array  # int32 (2 * edges,)


class Chains(NamedTuple):
    """Markov chains that advance together. Sweeps update `states` in place."""

    keys: Array  # uint64 (chains,): the random stream of each chain
    thresholds: Array  # uint32 (chains, edges): bond probability times 2**31
    decay: Array  # uint64 (chains, DECAY_BITS): exp(-penalty * 2**bit / T) times 2**31
    states: Array  # uint32 (chains, items)


class Sweeps(NamedTuple):
    """Sweeps `start` to `stop`, of which those from `measure_from` on are measured."""

    sampler: Sampler
    n_states: int
    start: int
    measure_from: int
    stop: int


class Clusterings(NamedTuple):
    """k-means runs that advance together. A Lloyd step updates `labels`, `sums` and `counts` in place."""

    offsets: Array  # int32 (runs + 1,): run r owns centres offsets[r] to offsets[r + 1]
    sampled: Array  # bool (runs, items): the items that move a run's centres
    labels: Array  # int32 (runs, items): -1 before the first step
    sums: Array  # int64 (centres, features), in units of 1 / FIXED_POINT
    counts: Array  # int64 (centres,)


class Backend(ABC):
    """An array namespace, transfers, a memory budget, and what array operations do badly."""

    name: str
    xp: Any
    threads: int
    """Host threads to use."""
    tile_bytes: int
    """The size that one working array should keep to."""
    side_by_side: int = 1
    """How many parts `each` works on at once, each with a tile of its own."""
    speed: float = 1.0
    """Roughly how many CPU cores the backend is worth, to size batches by their time."""
    gemm_rounding: float = 0.0
    """Relative error of a float32 matrix product beyond that of IEEE arithmetic."""

    def __init__(self) -> None:
        self._resident: dict[int, tuple[weakref.ref[Any], Array]] = {}
        self.host_steps: dict[str, float] = {}

    @contextmanager
    def on_host(self, step: str) -> Iterator[None]:
        """Time, in `host_steps`, a part of a stage that runs on the host whatever the backend."""
        started = time.perf_counter()
        yield
        self.host_steps[step] = self.host_steps.get(step, 0.0) + time.perf_counter() - started

    def resident(self, host: Array) -> Array:
        """Return a read-only device copy that is made once and lives as long as `host`."""
        key, kept = id(host), self._resident
        if key not in kept:
            device = self.to_device(host)
            if device is host:
                return host
            kept[key] = (weakref.ref(host, lambda _: kept.pop(key, None)), device)
        return kept[key][1]

    def shrink(self) -> bool:
        """Free what can be freed and halve the tile. False when tiles are as small as they get."""
        self._resident.clear()
        if self.tile_bytes <= _SMALLEST_TILE:
            return False
        self.tile_bytes //= 2
        return True

    def tiles(self, length: int, bytes_each: int) -> list[slice]:
        """Cut `length` rows of `bytes_each` into slices that keep to the tile size."""
        step = max(1, self.tile_bytes // max(1, bytes_each))
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    @abstractmethod
    def active(self) -> AbstractContextManager[Any]:
        """Return the context in which this backend's work runs."""

    @abstractmethod
    def to_device(self, host: Array) -> Array:
        """Move a NumPy array or a CSR matrix to the backend. The result may share memory with it."""

    @abstractmethod
    def to_host(self, device: Array) -> Array:
        """Return a dense array as a NumPy array."""

    @abstractmethod
    def each(self, function: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        """Apply `function` to independent parts, side by side where that helps."""

    @abstractmethod
    def product(self, matrix: Array, vectors: Array) -> Array:
        """Return `matrix @ vectors` for a dense or CSR matrix and one or several dense columns.

        A boolean CSR matrix stands for ones at all its stored entries.
        """

    @abstractmethod
    def shortlist(self, points: Array, rows: slice, columns: slice, width: int) -> tuple[Array, Array]:
        """Find the `width` nearest by float32 squared distance: (distances, int32 indices), ascending.

        The lists hold each row's nearest columns and then, unless the two slices are the same,
        each column's nearest rows. No item lists itself, and unfilled places are at infinity.
        """

    @abstractmethod
    def pair_distances(self, left: Array, right: Array, first: Array, second: Array) -> Array:
        """Return float64 |left[first] - right[second]|² from direct differences. Indices are int32."""

    @abstractmethod
    def neighbor_overlap(self, neighbors: Array) -> tuple[Array, Array]:
        """For each entry j of each list i: how many items both lists hold, and whether j lists i.

        An item counts as a member of its own list.
        """

    @abstractmethod
    def components(self, n_items: int, first: Array, second: Array) -> Array:
        """Name each item's connected component by its smallest item (int32)."""

    @abstractmethod
    def potts_sweeps(self, graph: SpinGraph, chains: Chains, sweeps: Sweeps) -> tuple[Array, Array]:
        """Advance the chains and return two measurements.

        uint32 (chains, edges): sweeps in which an edge's ends shared a bond cluster or, under the
        penalty, a spin. int32 (chains, measured sweeps, N_LARGEST): the largest cluster sizes.
        """

    @abstractmethod
    def lloyd_step(self, points: Array, centres: Array, runs: Clusterings) -> Array:
        """Move every item to its nearest float32 centre in each run; return the moves per run."""
