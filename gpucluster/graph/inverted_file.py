"""Approximate shortlists for very many items: each k-means cell meets only the cells near it.

The cells are found from coordinates on a grid so coarse that every float32 product of them is exact.
They are therefore the same on every backend, and so are the pairs of items that are compared.
"""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpucluster.execution.run import Run
from gpucluster.graph.lloyd import advance_runs, start_runs
from gpucluster.graph.search import search_tiles
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import Anywhere, Csr, Device, Host, entry_rows, fetch, with_entries
from gpucluster_backends.protocol import Backend, Clusterings

_CELL = 400
"""Items in a cell, on average: enough for a matrix product to run at full speed."""
_LEARNT_FROM = 24
"""Items for each cell that place the centres."""
_LLOYD_STEPS = 6
_TRIALS = 384
_LISTED = 128
"""Cells that each lists at first as its nearest."""
_RECALL = 0.94
"""Of the trial items' true neighbours. The margin over 0.9 covers the trial's sampling error."""


def _grid_steps(n_features: int) -> int:
    """Return the steps from 0 to 1 for which half a squared distance still has at most 24 bits."""
    return int(2 ** min(9, np.floor(np.log2(2**24 / (3 * n_features)) / 2)))


def _on_grid(backend: Backend, values: Device, steps: int) -> Device:
    xp = backend.xp
    return (xp.rint(xp.minimum(xp.maximum(values, -1.0), 1.0) * steps) / steps).astype(np.float32, copy=False)


def _one_run(backend: Backend, points: Device, centres: Device) -> Clusterings:
    return start_runs(backend, centres, np.array([len(centres)]), backend.xp.full((1, len(points)), True))


def _cells(backend: Backend, points: Device) -> tuple[Device, Host]:
    """Return each item's cell, and the cells' centres."""
    xp, (n_items, n_features) = backend.xp, points.shape
    n_cells, steps = max(2, n_items // _CELL, int(n_items**0.5) // 2), _grid_steps(n_features)
    chosen = backend.to_device(np.random.default_rng(0).permutation(n_items)[: _LEARNT_FROM * n_cells])
    # A few far items must not use up the grid.
    extents = xp.sort(abs(points[chosen]).max(axis=1))
    scale = 2.0 ** -int(np.frexp(float(extents[len(extents) * 99 // 100]))[1])
    coarse = _on_grid(backend, points * scale, steps)
    sample = coarse[chosen]
    seeds = sample[:n_cells]
    on_grid = partial(_on_grid, backend, steps=steps)
    centres, _ = advance_runs(backend, sample, seeds, _one_run(backend, sample, seeds), _LLOYD_STEPS, on_grid)
    cells = _one_run(backend, coarse, centres)
    backend.lloyd_step(coarse, centres, cells)
    return cells.labels[0], backend.to_host(centres)


def _probed(backend: Backend, centres: Host, own_cells: Host, wanted_cells: Host, most: int | None) -> Csr:
    """Pair each cell with as many of the nearest as the trial's neighbours need, or with `most` of them."""
    space, n_cells, listed = DenseSpace(centres.astype(float)), len(centres), _LISTED
    cells, own_cells = np.arange(n_cells), np.repeat(own_cells, wanted_cells.shape[1])
    while True:
        listed = min(listed, n_cells - 1)
        near = np.column_stack([cells, fetch(search_tiles(backend, space, space, listed, cells).indices)])
        with backend.on_host("cells"):
            closeness = np.tile(np.arange(listed + 1, 0, -1, dtype=np.int32), n_cells)
            lists = sparse.csr_array(
                (closeness, near.ravel(), np.arange(n_cells + 1) * (listed + 1)), (n_cells, n_cells)
            )
            lists = lists.maximum(lists.T)
            needed = np.quantile(lists[own_cells, wanted_cells.ravel()], 1 - _RECALL, method="lower")
            if most is not None:
                needed = max(needed, listed + 1 - most, 1)
            if needed:
                return lists >= needed
        listed *= 4


def _plan(
    backend: Backend, space: DenseSpace, count: int, most: int | None
) -> tuple[Device, Device, Host, Csr]:
    """Return the items in the order of their cells, their points, the cells' bounds, and which cells meet."""
    xp, points = backend.xp, backend.resident(space.in_float32())
    cells, centres = _cells(backend, points)
    trial = np.sort(np.random.default_rng(1).permutation(len(space))[:_TRIALS])
    wanted = search_tiles(backend, space, space.queries(trial), count, trial).indices
    own_cells, wanted_cells = (backend.to_host(cells[backend.to_device(items)]) for items in (trial, wanted))
    order = xp.argsort(cells, kind="stable")
    bounds = backend.to_host(xp.searchsorted(cells[order], xp.arange(len(centres) + 1, dtype=np.int32)))
    return order, points[order], bounds, _probed(backend, centres, own_cells, wanted_cells, most)


def _in_given_order(
    backend: Backend, order: Anywhere, near: Anywhere, places: Anywhere
) -> tuple[Device, Device]:
    xp, (order, near, places) = backend.xp, map(backend.resident, (order, near, places))
    distances, indices = xp.empty(near.shape, np.float32), xp.empty(near.shape, np.int32)
    distances[order], indices[order] = near, order.astype(np.int32)[places]
    return distances, indices


def _at_once(
    backend: Backend, space: DenseSpace, count: int, width: int, most: int | None
) -> tuple[Device, Device]:
    order, points, bounds, probed = _plan(backend, space, count, most)
    return _in_given_order(backend, order, *backend.shortlist_cells(points, bounds, probed, width))


def _of_share(
    backend: Backend, points: Anywhere, bounds: Host, owners: Csr, width: int, share: int
) -> tuple[Host, Host, Host]:
    """Compare the pairs of cells that one share owns. Return the items that got lists, and those."""
    found = backend.shortlist_cells(backend.resident(points), bounds, owners == share, width)
    near, places = map(backend.to_host, found)
    items = np.flatnonzero(np.isfinite(near[:, 0]))
    return items, near[items], places[items]


def _owners(probed: Csr, sizes: Host, n_shares: int) -> Csr:
    """Give each pair of cells a share from 1 on: equal work, with cells that meet kept together."""
    turns = np.argsort(np.argsort(connected_components(probed, directed=False)[1], kind="stable"))
    firsts = np.minimum(turns[entry_rows(probed)], turns[probed.indices])
    work = np.bincount(firsts, sizes[entry_rows(probed)] * sizes[probed.indices], len(sizes))
    return with_entries(
        probed, 1 + ((np.cumsum(work) - work) * n_shares // (work.sum() + 1)).astype(int)[firsts]
    )


def search_inverted_file(
    run: Run, space: DenseSpace, count: int, width: int, most: int | None = None
) -> tuple[Anywhere, ...]:
    """For each item, list `width` others among which nearly all of its `count` nearest lie.

    With `most`, a cell probes no more cells than that, although some of the nearest are then missed.
    """
    if not run.has_workers:
        return run.saved_stage("neighbours", _at_once, space, count, width, most)
    order, points, bounds, probed = run.stage("neighbours", _plan, space, count, most)
    n_shares = max(2, run.n_workers)
    shared = (points, bounds, _owners(probed, np.diff(bounds), n_shares), width)
    near, places = np.full((len(space), width), np.inf, np.float32), np.zeros((len(space), width), np.int32)
    for items, *lists in run.in_order(
        "neighbours", _of_share, shared, [(share + 1,) for share in range(n_shares)]
    ):
        met = np.isfinite(near[items, 0])
        merged = nearest_of_both((near[items[met]], places[items[met]]), (lists[0][met], lists[1][met]))
        near[items], places[items] = lists
        near[items[met]], places[items[met]] = merged
    return run.stage("neighbours", _in_given_order, order, near, places)


def nearest_of_both(first: tuple[Host, Host], second: tuple[Host, Host]) -> tuple[Host, Host]:
    """Merge two (distances, indices) shortlists of the same items."""
    distances, indices = (np.hstack(pair) for pair in zip(first, second, strict=True))
    order = np.lexsort((indices, distances), axis=1)[:, : first[0].shape[1]]
    return np.take_along_axis(distances, order, axis=1), np.take_along_axis(indices, order, axis=1)
