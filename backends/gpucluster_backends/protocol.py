"""What a backend must offer to the library, and the records that cross its boundary."""

import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    HostMatrix,
    fetch,
    is_on_device,
    is_sparse,
    logged_entries,
    row_sums,
    standardize_rows,
    take_rows,
    with_entries,
)
from gpucluster_backends.findings import Findings
from gpucluster_backends.formulas import diffusion_rate, from_squares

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

    first: Device  # int32 (edges,)
    second: Device  # int32 (edges,)
    starts: Device  # int64 (items + 1,)
    adjacent: Device  # int32 (2 * edges,)


class Chains(NamedTuple):
    """Markov chains that advance together. Sweeps update `states` in place."""

    keys: Device  # uint64 (chains,): the random stream of each chain
    thresholds: Device  # uint32 (chains, edges): bond probability times 2**31
    decay: Device  # uint64 (chains, DECAY_BITS): exp(-penalty * 2**bit / T) times 2**31
    states: Device  # uint32 (chains, items)


class Sweeps(NamedTuple):
    """Sweeps `start` to `stop`, of which those from `measure_from` on are measured."""

    sampler: Sampler
    n_states: int
    start: int
    measure_from: int
    stop: int


class Clusterings(NamedTuple):
    """k-means runs that advance together. A Lloyd step updates `labels`, `sums` and `counts` in place."""

    offsets: Device  # int32 (runs + 1,): run r owns centres offsets[r] to offsets[r + 1]
    sampled: Device  # bool (runs, items): the items that move a run's centres
    labels: Device  # int32 (runs, items): -1 before the first step
    sums: Device  # int64 (centres, features), in units of 1 / FIXED_POINT
    counts: Device  # int64 (centres,)


class Moves(NamedTuple):
    """Half a sweep of single moves.

    Item i scores a cluster by its ties to it, less penalty × mass_i × the mass of the others in it.
    """

    penalty: float
    heat: float
    """The temperature, as a share of each item's mass. At 0 an item takes its best cluster."""
    key: int
    """Splits the items into two halves, and seeds the draws."""
    half: int


class LanczosStep(NamedTuple):
    """Where a new vector goes in a Lanczos basis."""

    last: int
    """The basis's last row so far."""
    near: int
    """The first row that the vector overlaps with by more than rounding."""
    noise: Device
    """A trace of it takes over when the Krylov space is exhausted, so that breakdown needs no branch."""
    noise_share: float
    reach: Device
    """One number: the longest vector so far, which the noise is scaled by."""


class Chebyshev(NamedTuple):
    """The recurrence z₀ = 0, z₁ = factor / 2 × w₀ r, and zₖ₊₁ = factor × ((A − centre) zₖ + wₖ r) − zₖ₋₁."""

    centre: float
    factor: float
    weights: Host  # (steps, columns)
    found: Device | None = None
    """Float32 eigenvectors, as columns, which rounding would let grow back into z."""
    period: int = 1
    """They are taken out of it after every so many steps."""

    def deflate(self, step: int, *terms: Anywhere) -> None:
        if self.found is not None and step % self.period == 0:
            for term in terms:
                term -= self.found @ (self.found.T @ term)


class Points(NamedTuple):
    """Dense rows, with their squared lengths."""

    rows: Device
    norms: Device


class Logs(NamedTuple):
    """log2(1 + factor × value), with the values raised first to `floor`."""

    factors: Device | None  # (rows,)
    floor: float


class Curves(NamedTuple):
    """What each row of counts would be at its depth, once it is logged and scaled by the columns' `gains`."""

    values: Device  # (knots, columns)
    positions: Device  # (rows,): 2.5 is halfway from the curve of knot 2 to that of knot 3
    gains: Device  # (columns,)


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
    multiplies_sparse: bool = False
    """Whether two sparse matrices can be multiplied without making either dense."""
    passed_over: str | None = None
    """Why `auto` chose this backend on a machine with a GPU."""
    selection_bytes: int = 16
    """What each distance of a tile takes while the nearest are selected from it."""
    distances_need_tiles: bool = True
    """False if `distances` holds nothing beside its result, and gains nothing from a cache."""
    gemm_rounding: float = 0.0
    """Relative error of a float32 matrix product beyond that of IEEE arithmetic."""

    def __init__(self, findings: Findings | None) -> None:
        self.findings = findings or Findings()
        """Where a stage leaves its caveats. A run shares it with all the backends that it uses."""
        self._resident: dict[int, tuple[weakref.ref[Any], Device]] = {}
        self.host_steps: dict[str, float] = {}
        self._timing = False

    @property
    def setting(self) -> str:
        """What selects this very backend again."""
        return self.name

    @property
    def host(self) -> "Backend":
        """The CPU backend, for small steps on NumPy arrays. Its threads run while this one is active."""
        return self

    @contextmanager
    def on_host(self, step: str) -> Iterator[None]:
        """Time, in `host_steps`, a part of a stage that runs on the host whatever the backend."""
        if self._timing:  # within another such step, which counts this one too
            yield
            return
        self.synchronize()  # else the step would be billed for the device's work before it
        started, self._timing = time.perf_counter(), True
        try:
            yield
        finally:
            self._timing = False
        self.host_steps[step] = self.host_steps.get(step, 0.0) + time.perf_counter() - started

    def synchronize(self) -> None:  # noqa: B027
        """Wait until all work that has been queued is done. A CPU queues none."""

    def resident(self, array: Anywhere) -> Device:
        """Return `array` on this backend, read-only. A copy is made once, and lives as long as `array`."""
        key, kept = id(array), self._resident
        if key not in kept:
            own = self.adopt(array) if is_on_device(array) else self.to_device(array)
            if own is array:
                return own
            kept[key] = (weakref.ref(array, lambda _: kept.pop(key, None)), own)
        return kept[key][1]

    @abstractmethod
    def keeps(self, matrix: Anywhere) -> bool:
        """Tell whether an input matrix is to be `resident`. Else its rows come anew for every pass."""

    def resident_input(self, matrix: Anywhere) -> Device:
        """Return an input matrix that the backend `keeps`. It may take the place of an earlier one."""
        return self.resident(matrix)

    def upload_rows(self, matrix: HostMatrix, rows: slice | Host) -> Device:
        """Return some rows of a matrix that the backend does not keep."""
        return self.to_device(take_rows(matrix, rows))

    def adopt(self, array: Anywhere) -> Device:
        """Take over an array that lives on some device."""
        return self.to_device(fetch(array))

    def is_out_of_memory(self, error: Exception) -> bool:
        return isinstance(error, MemoryError)

    def release(self) -> None:
        """Give back the memory that this backend took, and that no array holds."""
        self._resident.clear()

    def shrink(self) -> bool:
        """Free what can be freed and cut the tile to a sixteenth.

        False when tiles are as small as they get.
        """
        self.release()
        if self.tile_bytes <= _SMALLEST_TILE:
            return False
        self.tile_bytes = max(self.tile_bytes // 16, _SMALLEST_TILE)
        return True

    def tiles(self, length: int, bytes_each: int) -> list[slice]:
        """Cut `length` rows of `bytes_each` into slices that keep to the tile size."""
        step = max(1, self.tile_bytes // max(1, bytes_each))
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    @abstractmethod
    def active(self) -> AbstractContextManager[Any]:
        """Return the context in which this backend's work runs."""

    @abstractmethod
    def to_device(self, host: HostMatrix) -> Device:
        """Move a NumPy array or a CSR matrix to the backend. The result may share memory with it."""

    @abstractmethod
    def to_host(self, device: Device) -> Host:
        """Return a dense array as a NumPy array."""

    @abstractmethod
    def each(self, function: Callable[[T], R], parts: Iterable[T]) -> list[R]:
        """Apply `function` to independent parts, side by side where that helps."""

    def summed(self, term: Callable[[T], Device], parts: list[T]) -> Device:
        """Add up a term for each part, in one order on any number of threads, holding a few at a time."""
        total = None
        for at in range(0, len(parts), 2 * self.side_by_side):
            for value in self.each(term, parts[at : at + 2 * self.side_by_side]):
                if total is None:
                    total = value
                else:
                    total += value
        assert total is not None
        return total

    @abstractmethod
    def product(self, matrix: Device, vectors: Device) -> Device:
        """Return `matrix @ vectors` for a dense or CSR matrix and one or several dense columns.

        A boolean CSR matrix stands for ones at all its stored entries.
        """

    @abstractmethod
    def single_product(self, matrix: Device, vectors: Device) -> Device:
        """Multiply a float32 CSR matrix by a float32 block, with the very same bits on every backend."""

    def scaled_product(
        self, matrix: Device, vectors: Device, before: Device | None = None, after: Device | None = None
    ) -> Device:
        """Return diag(after) @ matrix @ diag(before) @ vectors."""
        shape = (-1,) if vectors.ndim == 1 else (-1, 1)
        if before is not None:
            vectors = before.reshape(shape) * vectors
        product = self.product(matrix, vectors)
        if after is not None:
            product *= after.reshape(shape)
        return product

    @abstractmethod
    def filtered_residuals(self, matrix: Device, residuals: Device, recurrence: Chebyshev) -> Device:
        """Run a recurrence in a square CSR matrix, both in float32. Return its last term in float64."""

    def row_totals(self, rows: Device) -> Device:
        """Sum each dense or CSR row in float64."""
        return row_sums(rows)

    def column_moments(self, rows: Device, origin: Device, logs: Logs | None) -> Device:
        """Return (3, columns) sums: the differences from `origin`, their squares, and the entries as given.

        The differences are those of the `logged_entries` if there are `logs`. A gap adds nothing, and sparse
        rows have the origin 0. The third sum is needed only where `logs` has factors.
        """
        xp, sums = self.xp, self.xp.zeros((3, len(origin)))
        for part in self.tiles(rows.shape[0], 48 * max(1, rows.size // rows.shape[0])):
            block = take_rows(rows, part)
            entries = given = (block.data if is_sparse(block) else block).astype("float64")
            if logs is not None:
                entries = logged_entries(
                    block, None if logs.factors is None else logs.factors[part], logs.floor
                )
            differences = entries if is_sparse(block) else entries - origin
            for at, term in enumerate((differences, differences * differences, given)):
                term = xp.where(xp.isnan(term), 0.0, term)
                sums[at] += (
                    self.totals(block.indices, term, len(origin)) if is_sparse(block) else term.sum(axis=0)
                )
        return sums

    def logged_columns(self, counts: Device, factors: Device, columns: Host) -> Device:
        """Return the `logged_entries` of some ascending columns of a CSR matrix, as a dense block."""
        kept = self.sparse_columns(counts, columns)
        return with_entries(kept, logged_entries(kept, factors)).toarray()

    @abstractmethod
    def logs_beside_curves(
        self, counts: Device, factors: Device, columns: Host, curves: Curves
    ) -> tuple[Device, Device]:
        """Return the same as a CSR matrix x, scaled by the gains, and two sums for each row.

        They are Σ x and Σ x (x − 2 c), where c is the row's curve. The distance from c follows from them.
        """

    def standardize_residuals(self, rows: Device, weights: Device, curves: Device, gains: Device) -> Device:
        """Take `weights @ curves` from dense rows, scale the columns by `gains`, and `standardize_rows`.

        A row's weights interpolate between two curves in a row. Return the rows' lengths.
        """
        rows -= weights @ curves
        rows *= gains
        return standardize_rows(rows)

    @abstractmethod
    def stacked(self, blocks: list[Device]) -> Device:
        """Put dense or CSR blocks of rows one below another."""

    @abstractmethod
    def assemble(self, rows: Device, columns: Device, values: Device, shape: tuple[int, int]) -> Device:
        """Return the CSR matrix of float64 entries given in any order; those at one place are summed."""

    @abstractmethod
    def contract(self, graph: Device, labels: Device, count: int) -> Device:
        """Sum a square CSR matrix over the blocks that int32 `labels` make.

        Inner weights go to the diagonal.
        """

    @abstractmethod
    def totals(self, labels: Device, values: Device, count: int) -> Device:
        """Sum float64 `values` by their labels, in an order that never changes."""

    @abstractmethod
    def sparse_columns(self, matrix: Device, columns: Host) -> Device:
        """Return some ascending columns of a CSR matrix."""

    @abstractmethod
    def strongest_entries(self, graph: Device, factors: Device) -> Device:
        """Name each row's largest positive entry off the diagonal, with columns scaled by `factors`.

        Ties go to the smaller column, and a row without such an entry gets −1.
        """

    @abstractmethod
    def best_moves(
        self, graph: Device, labels: Device, masses: Device, volumes: Device, moves: Moves
    ) -> Device:
        """Return int32 labels after half the items have chosen among their own and adjacent clusters.

        `volumes` is each cluster's mass. At a tie an item stays, or else takes the smaller label.
        """

    @abstractmethod
    def extend_basis(self, basis: Device, vector: Device, step: LanczosStep, column: Device) -> None:
        """Make `vector` the next orthonormal row of `basis`, and add to `column` what was taken from it."""

    def distances(self, left: Points, right: Points, doubtful: Device, *, halved_squares: bool) -> Device:
        """Return the distance from each row of `left` to each of `right`, or else half its square.

        Squares come from one matrix product. Those up to their row's `doubtful` come from direct differences.
        If `left is right`, the result is exactly symmetric.
        """
        xp = self.xp
        squares = (-2 * left.rows) @ right.rows.T
        squares += left.norms[:, None]
        squares += right.norms
        if bool(squares.min() <= doubtful.max()):
            first, second = xp.nonzero(squares <= doubtful[:, None])
            pairs = first.astype("int32"), second.astype("int32")
            squares[first, second] = self.pair_distances(left.rows, right.rows, *pairs)
        if left is right:  # the two orders of a pair may have rounded differently
            squares = xp.minimum(squares, squares.T)
        return from_squares(squares, halved_squares=halved_squares)

    @abstractmethod
    def manhattan_distances(self, left: Device, right: Device) -> Device:
        """Return the Manhattan distance from each float64 row of `left` to each of `right`.

        Both are CSR, or both dense; `right` is then best stored by columns. Terms are added in the order of
        the features, so all backends give the same bits.
        """

    def diffusion_rates(self, distances: Device, variance: float, highest: float, radius: float) -> None:
        """Turn a dense matrix of distances into their `diffusion_rate`, or beyond `radius` into 0."""

        def convert(rows: slice) -> None:
            rates = diffusion_rate(distances[rows], variance, highest)
            distances[rows] = self.xp.where(distances[rows] <= radius, rates, 0.0)

        self.each(convert, self.tiles(len(distances), 32 * distances.shape[1]))

    def direct_search_seconds(self, n_items: int, n_features: int) -> float:
        """Estimate the time of `nearest_directly`; infinite where it is not offered."""
        return float("inf")

    def nearest_directly(self, points: Device, count: int) -> tuple[Device, Device]:
        """Compare all pairs in float64: (distances, int32 indices), by distance and then index."""
        raise NotImplementedError

    @abstractmethod
    def shortlist(self, points: Device, rows: slice, columns: slice, width: int) -> tuple[Device, Device]:
        """Find the `width` nearest by float32 squared distance: (distances, int32 indices), ascending.

        The lists hold each row's nearest columns and then, unless the two slices are the same,
        each column's nearest rows. No item lists itself, and unfilled places are at infinity.
        Ties go to the smaller index.
        """

    @abstractmethod
    def shortlist_cells(
        self, points: Device, bounds: Host, probed: HostMatrix, width: int
    ) -> tuple[Device, Device]:
        """The same for all items. Cell a runs from `bounds[a]`, and meets cell b if `probed[a, b]`.

        `probed` is a symmetric CSR matrix.
        """

    @abstractmethod
    def shortlist_queries(
        self, queries: Device, items: Points, bounds: Host, visitors: HostMatrix, width: int
    ) -> tuple[Device, Device]:
        """The same for float32 queries. Query q meets the items of cell a if the CSR `visitors[a, q]`."""

    @abstractmethod
    def pair_distances(self, left: Device, right: Device, first: Device, second: Device) -> Device:
        """Return float64 |left[first] - right[second]|² from direct differences. Indices are int32."""

    @abstractmethod
    def neighbor_overlap(self, neighbors: Device) -> tuple[Device, Device]:
        """For each entry j of each list i: how many items both lists hold, and whether j lists i.

        An item counts as a member of its own list.
        """

    @abstractmethod
    def components(self, n_items: int, first: Device, second: Device) -> Device:
        """Name each item's connected component by its smallest item (int32)."""

    @abstractmethod
    def potts_sweeps(self, graph: SpinGraph, chains: Chains, sweeps: Sweeps) -> tuple[Device, Device]:
        """Advance the chains and return two measurements.

        uint32 (chains, edges): sweeps in which an edge's ends shared a bond cluster or, under the
        penalty, a spin. int32 (chains, measured sweeps, N_LARGEST): the largest cluster sizes.
        """

    @abstractmethod
    def lloyd_step(self, points: Device, centres: Device, runs: Clusterings) -> Device:
        """Move every item to its nearest float32 centre in each run; return the moves per run."""
