"""Every item's nearest neighbours, without an n × n array.

Dense points in many dimensions are shortlisted in float32 and ranked in float64. A rounding bound
then proves each list right, and the few that it cannot prove are searched again in float64.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.inverted_file import nearest_of_both, search_inverted_file
from gpucluster.graph.search import (
    Neighbors,
    build_tree,
    nearest_items,
    ranked,
    search_tiles,
    search_tree,
    suits_tree,
    tree_seconds,
)
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster_backends.arrays import Anywhere, Device, Host, fetch_all
from gpucluster_backends.formulas import PRODUCT_SPAN, roundings_in_products
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import any_marked

SEARCHES = ("auto", "exact", "approximate")

_SPARE = 3
"""Places on a shortlist beyond the neighbours asked for; the gap that they open is the proof."""
_SPARE_IF_WIDE = 8
"""Among thousands of features, distances lie close together."""
_FEW = 256
"""Up to this many items, one float64 tile costs less than loading the float32 kernel."""
_PROBE_FROM = 32768
"""From this many items on, `auto` probes cells. Below it an exact search takes a second or two."""
_MOST_FOR_A_TREE = 5
"""Features up to which a k-d tree is quicker than probing."""
_GROUP = 32768
_MOST_GROUPS = 8


def nearest_neighbors(
    run: Run, space: Space, count: int, search: str = "exact", most_cells: int | None = None
) -> Neighbors:
    """Find each item's `count` nearest others, or all others if there are fewer.

    `most_cells` limits the work of an approximate search.
    """
    n_items = len(space)
    count = int(min(count, n_items - 1))
    require_memory(
        100 * n_items * count, f"A graph of {count} neighbours on {n_items:,} items", "Lower n_neighbors."
    )
    is_large = n_items >= _PROBE_FROM and search != "exact"
    beats_a_tree = is_large and isinstance(space, DenseSpace) and space.n_features > _MOST_FOR_A_TREE
    if isinstance(space, DenseSpace) and not beats_a_tree:
        direct = run.backend.direct_search_seconds(n_items, space.n_features)
        if direct < tree_seconds(space, run.backend.threads):
            return Neighbors(*run.saved_stage("neighbours", _directly, space, count))
    if suits_tree(space) and not beats_a_tree:
        return Neighbors(*run.saved_stage("neighbours", _by_tree, space, count))
    if not isinstance(space, DenseSpace) or _too_few_to_shortlist(space, count):
        groups = _groups(n_items, _GROUP // 8, 64, run.n_workers)
        parts = dict(run.batches("neighbours", _by_tiles, (space, count), [(rows,) for rows in groups]))
        return Neighbors(
            *(np.concatenate([parts[at][field] for at in range(len(groups))]) for field in (0, 1))
        )
    is_probed = search == "approximate" or is_large
    if is_probed:
        rough, listed = search_inverted_file(run, space, count, _list_width(space, count), most_cells)
    else:
        rough, listed = _shortlists(run, space, _list_width(space, count))
    return run.stage("ranking", _prove, space, listed, rough[:, -1], count, is_probed)


def neighbors_of_few(backend: Backend, space: DenseSpace, count: int) -> Neighbors:
    """Search a few thousand items exactly, within the caller's stage."""
    every = slice(0, len(space))
    if _too_few_to_shortlist(space, count):
        return _by_tiles(backend, space, count, every)
    rough, listed = _shortlist(backend, space, _list_width(space, count), every, every)
    return _prove(backend, space, listed, rough[:, -1], count)


def neighbors_within(backend: Backend, space: DenseSpace, bounds: Host, count: int) -> Neighbors:
    """Search several sets of items at once, each by itself. Set a runs from `bounds[a]`."""
    if _too_few_to_shortlist(space, count):  # one more coordinate sets the sets far apart
        spacing = 4 * space.unit * space.n_features**0.5
        apart = backend.to_device(spacing * np.repeat(np.arange(len(bounds) - 1.0), np.diff(bounds))[:, None])
        together = DenseSpace(backend.xp.concatenate([backend.resident(space.points), apart], axis=1))
        return Neighbors(*map(backend.to_device, _by_tiles(backend, together, count, slice(0, len(space)))))
    points = backend.resident(space.points).astype(np.float32)
    alone = sparse.eye_array(len(bounds) - 1, dtype=bool, format="csr")
    return _rank(
        backend, space, backend.shortlist_cells(points, bounds, alone, _list_width(space, count))[1], count
    )


def _list_width(space: DenseSpace, count: int) -> int:
    return count + (_SPARE_IF_WIDE if space.n_features > PRODUCT_SPAN else _SPARE)


def _too_few_to_shortlist(space: DenseSpace, count: int) -> bool:
    return len(space) <= max(_FEW, 2 * _list_width(space, count))


def _groups(n_items: int, size: int, most: int, n_workers: int) -> list[slice]:
    count = min(most, n_items // 2, max(-(-n_items // size), n_workers + (n_workers > 1)))
    return [slice(a, b) for a, b in pairwise(np.linspace(0, n_items, count + 1).astype(int).tolist())]


def _directly(backend: Backend, space: DenseSpace, count: int) -> Neighbors:
    if backend.direct_search_seconds(len(space), space.n_features) == np.inf:  # the device ran out of memory
        return nearest_items(backend, space, space, count, np.arange(len(space)))
    distances, indices = backend.nearest_directly(backend.resident(space.points), count)
    return Neighbors(indices, distances)


def _by_tree(backend: Backend, space: Space, count: int) -> Neighbors:
    with backend.on_host("k-d tree"):
        tree = build_tree(space)
        # Queries in the tree's own order find their nodes in cache.
        found = search_tree(tree, tree.data[tree.indices], count, tree.indices, backend.threads)
        back = np.empty(len(space), np.intp)
        back[tree.indices] = np.arange(len(space))
        return Neighbors(found.indices[back], found.distances[back])


def _by_tiles(backend: Backend, space: Space, count: int, rows: slice) -> Neighbors:
    queries = space if rows == slice(0, len(space)) else space.queries(rows)
    return search_tiles(backend, space, queries, count, np.arange(rows.start, rows.stop))


def _shortlists(run: Run, space: DenseSpace, width: int) -> tuple[Anywhere, ...]:
    """Merge the lists from every pair of groups; a pair is a batch that can be saved or sent away."""
    whole = run.n_workers == 1 and not run.in_steps
    groups = _groups(len(space), len(space) if whole else _GROUP, _MOST_GROUPS, run.n_workers)
    tasks = [(rows, columns) for at, rows in enumerate(groups) for columns in groups[at:]]
    if len(tasks) == 1:
        return run.saved_stage("neighbours", _shortlist, space, width, *tasks[0])
    merged: dict[int, tuple[Host, Host]] = {}
    for number, found in run.batches("neighbours", _shortlist, (space, width), tasks):
        distances, indices = fetch_all(found)
        rows, columns = tasks[number]
        split = rows.stop - rows.start
        for group, part in ((rows, slice(split)), (columns, slice(split, None)))[: 1 + (rows != columns)]:
            lists = distances[part], indices[part]
            merged[group.start] = (
                nearest_of_both(merged[group.start], lists) if group.start in merged else lists
            )
    distances, indices = zip(*(merged[group.start] for group in groups), strict=True)
    return np.concatenate(distances), np.concatenate(indices)


def _shortlist(
    backend: Backend, space: DenseSpace, width: int, rows: slice, columns: slice
) -> tuple[Device, Device]:
    return backend.shortlist(backend.resident(space.single), rows, columns, width)


def _rank(backend: Backend, space: DenseSpace, listed: Device, count: int) -> Neighbors:
    xp, points, width = backend.xp, backend.resident(space.points), listed.shape[1]
    distances = xp.empty(listed.shape, np.float64)
    for rows in backend.tiles(len(listed), 16 * width):
        first = xp.arange((rows.stop - rows.start) * width, dtype=np.int32) // width
        squared = backend.pair_distances(points[rows], points, first, listed[rows].ravel())
        distances[rows] = xp.sqrt(squared).reshape(-1, width)
    return ranked(listed.copy(), distances, count)


def _has_exact_products(backend: Backend, space: DenseSpace) -> bool:
    """Tell whether the points lie on a grid so coarse that float32 rounds none of their distances."""
    # A squared distance is at most four times the largest norm, and must have at most 24 bits.
    steps = 2.0 ** ((22 - int(np.frexp(float(backend.resident(space.norms).max()))[1])) // 2)
    points = backend.resident(space.points)
    blocks = (points[rows] * steps for rows in backend.tiles(len(space), 64 * space.n_features))
    return not backend.gemm_rounding and not any(any_marked(own != backend.xp.rint(own)) for own in blocks)


def _prove(
    backend: Backend,
    space: DenseSpace,
    listed: Anywhere,
    last_listed: Anywhere,
    count: int,
    is_probed: bool = False,
) -> Neighbors:
    found = _rank(backend, space, backend.resident(listed), count)
    reach = found.distances[:, -1] ** 2
    share = (roundings_in_products(space.n_features) + 8) * 2.0**-24 + backend.gemm_rounding
    error = space.rounding(backend.resident(space.norms), reach, share)
    # The constant covers products that fall below float32's range.
    bound = (backend.resident(last_listed).astype(np.float64) - 1e-30) * space.unit**2
    (unproved,) = backend.xp.nonzero((reach + error >= bound) | backend.xp.isinf(bound))
    # A tie opens no gap. But among whole numbers, where nearly all lists end in one, the shortlist is exact.
    if len(unproved) and (is_probed or not _has_exact_products(backend, space)):
        rows = backend.to_host(unproved)
        again = nearest_items(backend, space, space.queries(rows), count, rows)
        found.indices[unproved], found.distances[unproved] = map(backend.to_device, again)
    return found
