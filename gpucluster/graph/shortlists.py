"""From float32 shortlists to neighbours.

A shortlist is ranked in float64. A rounding bound then proves it right, and the few lists that it cannot
prove are searched again in float64.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.graph.search import Neighbors, nearest_items, ranked
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import Anywhere, Device, Host, HostMatrix
from gpucluster_backends.formulas import PRODUCT_SPAN, roundings_in_products, single_norms
from gpucluster_backends.protocol import Backend, Points
from gpucluster_backends.reductions import any_marked

_SPARE = 3
"""Places on a shortlist beyond the neighbours asked for; the gap that they open is the proof."""
_SPARE_IF_WIDE = 8
"""Among thousands of features, distances lie close together."""
_FEW = 256
"""Up to this many items, one float64 tile costs less than loading the float32 kernel."""


class Shortlists(NamedTuple):
    squares: Anywhere
    """Ascending float32 squared distances, in the space's `unit`."""
    indices: Anywhere


def list_width(space: DenseSpace, count: int) -> int:
    return count + (_SPARE_IF_WIDE if space.n_features > PRODUCT_SPAN else _SPARE)


def too_few_to_shortlist(space: DenseSpace, count: int) -> bool:
    return len(space) <= max(_FEW, 2 * list_width(space, count))


def rank(backend: Backend, space: DenseSpace, queries: DenseSpace, listed: Device, count: int) -> Neighbors:
    """Keep the `count` nearest of the items that each query has `listed`."""
    xp, width = backend.xp, listed.shape[1]
    points, asking = backend.resident(space.points), backend.resident(queries.points)
    distances = xp.empty(listed.shape, np.float64)
    for rows in backend.tiles(len(listed), 16 * width):
        first = xp.arange((rows.stop - rows.start) * width, dtype=np.int32) // width
        squared = backend.pair_distances(asking[rows], points, first, listed[rows].ravel())
        distances[rows] = xp.sqrt(squared).reshape(-1, width)
    return ranked(listed.copy(), distances, count)


def _has_exact_products(backend: Backend, spaces: set[DenseSpace]) -> bool:
    """Tell whether the points lie on a grid so coarse that float32 rounds none of their distances."""
    # A squared distance is at most four times the largest norm, and must have at most 24 bits.
    largest = max(float(backend.resident(space.norms).max()) for space in spaces)
    steps = 2.0 ** ((22 - int(np.frexp(largest)[1])) // 2)
    blocks = (
        backend.resident(space.points)[rows] * steps
        for space in spaces
        for rows in backend.tiles(len(space), 64 * space.n_features)
    )
    return not backend.gemm_rounding and not any(any_marked(own != backend.xp.rint(own)) for own in blocks)


def prove(
    backend: Backend,
    space: DenseSpace,
    lists: Shortlists,
    count: int,
    *,
    queries: DenseSpace | None = None,
    is_probed: bool = False,
) -> Neighbors:
    """Without `queries`, the lists are those of the items themselves, and none may list itself."""
    asking = space if queries is None else queries
    found = rank(backend, space, asking, backend.resident(lists.indices), count)
    reach = found.distances[:, -1] ** 2
    share = (roundings_in_products(space.n_features) + 8) * 2.0**-24 + backend.gemm_rounding
    error = space.rounding(backend.resident(asking.norms), reach, share)
    # The constant covers products that fall below float32's range.
    bound = (backend.resident(lists.squares[:, -1]).astype(np.float64) - 1e-30) * space.unit**2
    (unproved,) = backend.xp.nonzero((reach + error >= bound) | backend.xp.isinf(bound))
    # A tie opens no gap. But among whole numbers, where nearly all lists end in one, the shortlist is exact.
    if len(unproved) and (is_probed or not _has_exact_products(backend, {space, asking})):
        rows = backend.to_host(unproved)
        again = nearest_items(backend, space, asking.queries(rows), count, rows if queries is None else None)
        found.indices[unproved], found.distances[unproved] = map(backend.to_device, again)
    return found


def with_norms(points: Device) -> Points:
    return Points(points, single_norms(points))


def in_units_of(backend: Backend, space: DenseSpace, queries: DenseSpace) -> Device:
    """Return queries as `space.in_float32` returns its items."""
    return (backend.resident(queries.points) * (1 / space.unit)).astype(np.float32)


def query_exactly(
    backend: Backend, space: DenseSpace, single: Points, queries: DenseSpace, count: int
) -> Neighbors:
    """Find each query's nearest items. `single` holds those `in_float32`."""
    one_cell: Host = np.array([0, len(space)])
    everyone: HostMatrix = sparse.csr_array(np.ones((1, len(queries)), bool))
    asking = in_units_of(backend, space, queries)
    lists = backend.shortlist_queries(asking, single, one_cell, everyone, list_width(space, count))
    return prove(backend, space, Shortlists(*lists), count, queries=queries)
