"""Items in a form from which squared distances can be had tile by tile.

`queries` is always a space of the same kind whose items are measured against this one's.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    entry_rows,
    fetch,
    is_on_device,
    namespace,
    row_sums,
    squared_lengths,
    take_rows,
    transposed,
)
from gpucluster_backends.protocol import Backend

_CHUNK = 1 << 22

_SPAN = 1 << 15


@dataclass(frozen=True, eq=False)
class _Rows:
    points: Anywhere

    power: ClassVar[int] = 2
    """The p of Minkowski's distance."""

    def __len__(self) -> int:
        return int(self.points.shape[0])

    def __getstate__(self) -> dict[str, Any]:
        return {name: fetch(getattr(self, name)) for name in self.__dataclass_fields__}  # not the caches

    def fetched(self) -> Self:
        return replace(self, points=fetch(self.points)) if is_on_device(self.points) else self

    def queries(self, items: Host | slice, among: Host | None = None) -> Self:
        """Return some items, to be measured against all, or against the subset `among`."""
        return replace(self, points=take_rows(self.points, items))

    def subset(self, items: Host) -> Self:
        """Return the space of some items alone; `items` ascend."""
        return self if len(items) == len(self) else self.queries(items, items)


@dataclass(frozen=True, eq=False)
class DenseSpace(_Rows):
    """Euclidean distances between float64 rows that lie around the origin."""

    @property
    def n_features(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def norms(self) -> Anywhere:
        return squared_lengths(self.points)

    @cached_property
    def unit(self) -> float:
        """A power of two above every coordinate, so that dividing by it rounds nothing."""
        return float(2.0 ** np.frexp(max(float(self.points.max()), -float(self.points.min())))[1])

    def in_float32(self) -> Anywhere:
        """Return the points in float32, in units of `unit`."""
        return (self.points * (1 / self.unit)).astype(np.float32)

    @cached_property
    def single(self) -> Anywhere:
        """`in_float32`, kept for work that comes in several batches."""
        return self.in_float32()

    def tile(self, backend: Backend, queries: Any, rows: slice) -> Device:
        """Return the squared distances from some queries to all items, to within `rounding`."""
        tile = (-2 * backend.resident(queries.points)[rows]) @ backend.resident(self.points).T
        tile += backend.resident(queries.norms)[rows, None]
        tile += backend.resident(self.norms)
        return tile

    def in_spans(self, backend: Backend) -> list[tuple[int, "DenseSpace"]]:
        """Cut the items into spans, and give each with its first item.

        A tile against very many items has few queries, and then reads all the points for each of them.
        """
        if len(self) <= 2 * _SPAN:
            return [(0, self)]
        points, n_spans = backend.resident(self.points), len(self) // _SPAN
        bounds = [len(self) * at // n_spans for at in range(n_spans + 1)]
        return [(start, DenseSpace(points[start:stop])) for start, stop in pairwise(bounds)]

    def rounding(self, norms: Anywhere, squared: Anywhere, share: float | None = None) -> Anywhere:
        """Bound the error of a product-based distance of at most `squared` from items with these norms.

        `share` is the product's relative error, by default that of float64.
        """
        share = share or (self.n_features + 8) * 2.0**-53
        # The other item's squared norm is at most 2 * (norms + squared).
        return share * (3 * norms + 2 * abs(squared))


@dataclass(frozen=True, eq=False)
class ScoreSpace(DenseSpace):
    """Component scores that stand in for features that are too many to hold."""

    n_original: int
    """The number of those features."""


@dataclass(frozen=True, eq=False)
class SparseSpace(_Rows):
    """Distances between CSR rows x under a metric tensor, without forming the dense rows."""

    centred: bool = False
    """Whether each row's mean is taken out, as correlation needs."""
    factor: Anywhere = None
    """L, where the metric tensor is L Lᵀ; None for the identity."""

    @property
    def n_features(self) -> int:
        return int((self.points if self.factor is None else self.factor).shape[1])

    @cached_property
    def transposed(self) -> Anywhere:
        return transposed(self.points)

    @cached_property
    def offsets(self) -> Anywhere:
        """Each row's length along the direction that centring removes."""
        if not self.centred:
            return namespace(self.points).zeros(len(self))
        return row_sums(self.points) / self.points.shape[1] ** 0.5

    @cached_property
    def norms(self) -> Anywhere:
        if self.factor is None:
            return squared_lengths(self.points) - self.offsets**2
        factor = namespace(self.points).asarray(self.factor)
        step = max(1, _CHUNK // self.n_features)
        blocks = (self.points[start : start + step] @ factor for start in range(0, len(self), step))
        return namespace(self.points).concatenate([squared_lengths(block) for block in blocks])

    def tile(self, backend: Backend, queries: Any, rows: slice) -> Device:
        block = backend.resident(queries.points)[rows]
        if (
            backend.multiplies_sparse
            and self.factor is None
            and self.points.nnz * 30 < len(self) * self.n_features
        ):
            tile = (block @ backend.resident(self.transposed)).toarray()
        else:  # against rows this full, a dense block is the faster
            tile = backend.product(backend.resident(self.points), self._weighed(backend, block.toarray().T)).T
        if self.centred:
            tile -= backend.resident(queries.offsets)[rows, None] * backend.resident(self.offsets)
        tile = backend.resident(queries.norms)[rows, None] + backend.resident(self.norms) - 2 * tile
        # Where the product has cancelled to fewer than nine digits, direct differences are taken.
        sizes = backend.resident(queries.norms)[rows] + backend.resident(queries.offsets)[rows] ** 2
        first, second = backend.xp.nonzero(
            tile < (3e9 * (self.points.shape[1] + 8) * 2.0**-53) * sizes[:, None]
        )
        pairs = backend.to_host(first), backend.to_host(second)
        for part in backend.tiles(len(first), 128 * (1 + self.points.nnz // len(self))):
            tile[first[part], second[part]] = self._directly(backend, block, pairs[0][part], pairs[1][part])
        return backend.xp.maximum(tile, 0.0)

    def _directly(self, backend: Backend, block: Device, first: Host, second: Host) -> Device:
        """Return the squared distances between the rows `block[first]` and the items `second`."""
        xp, sides = backend.xp, (take_rows(block, first), take_rows(backend.resident(self.points), second))
        differences = backend.assemble(
            xp.concatenate([entry_rows(side) for side in sides]),
            xp.concatenate([side.indices for side in sides]),
            xp.concatenate([sides[0].data, -sides[1].data]),
            sides[0].shape,
        )
        return replace(self, points=differences).norms

    def _weighed(self, backend: Backend, columns: Device) -> Device:
        if self.factor is None:
            return columns
        factor = backend.resident(self.factor)
        return factor @ (factor.T @ columns)


@dataclass(frozen=True, eq=False)
class GivenSpace(_Rows):
    """Dissimilarities as given, metric or not. In a sparse matrix an absent pair is infinitely far."""

    def queries(self, items: Host | slice, among: Host | None = None) -> Self:
        return replace(self, points=self.points[items] if among is None else self.points[items][:, among])

    def tile(self, backend: Backend, queries: Any, rows: slice) -> Device:
        block = queries.points[rows]
        if sparse.issparse(block):
            entries, block = block.tocoo(), np.full(block.shape, np.inf)
            block[entries.row, entries.col] = entries.data
        return backend.to_device(np.square(block))


@dataclass(frozen=True, eq=False)
class ManhattanSpace(_Rows):
    """Manhattan distances between dense or CSR rows in float64. Dense ones are stored by columns."""

    power: ClassVar[int] = 1

    def tile(self, backend: Backend, queries: Any, rows: slice) -> Device:
        """Return squares, as the other spaces do. Their roots are the very same distances again."""
        own = take_rows(backend.resident(queries.points), rows)
        distances = backend.manhattan_distances(own, backend.resident(self.points))
        distances *= distances
        return distances


Space = DenseSpace | SparseSpace | GivenSpace
"""Those that the methods cluster in."""
Searchable = Space | ManhattanSpace


def query_tiles(backend: Backend, space: Searchable, n_queries: int) -> list[slice]:
    """Cut queries into slices whose distances to all of `space` fit in a tile."""
    return backend.tiles(n_queries, backend.selection_bytes * max(space.points.shape))
