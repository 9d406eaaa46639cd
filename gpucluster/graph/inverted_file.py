"""Approximate shortlists for very many items: each k-means cell meets only the cells near it.

The cells are found from coordinates on a grid so coarse that every float32 product of them is exact.
They are therefore the same on every backend, and so are the pairs of items that are compared.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpucluster.execution.run import Run
from gpucluster.graph.lloyd import advance_runs, start_runs
from gpucluster.graph.search import Neighbors, search_tiles
from gpucluster.graph.shortlists import Shortlists, in_units_of, list_width, prove, query_exactly, with_norms
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import (
    Anywhere,
    Csr,
    Device,
    Host,
    entry_rows,
    fetch,
    transposed,
    with_entries,
)
from gpucluster_backends.protocol import Backend, Clusterings, Points

_CELL = 400
"""Items in a cell, on average: enough for a matrix product to run at full speed."""
_LEARNT_FROM = 24
"""Items for each cell that place the centres."""
_LLOYD_STEPS = 6
_LISTED = 128
"""Cells that each lists at first as its nearest."""
_TRIAL_MISSES = 0.6
"""The share of the allowed misses that the trial items may have. The rest covers their sampling error."""
_FEWEST_TRIALS, _MOST_TRIALS = 384, 4096


class Effort(NamedTuple):
    recall: float = 0.9
    """The share of the true neighbours to find, at least."""
    most_cells: int | None = None
    """A cell probes no more than these, whatever is then missed."""


USUAL_EFFORT = Effort()


class Quantizer(NamedTuple):
    """What gives any point its cell."""

    centres: Host
    scale: float
    """Points are multiplied by this before they are put on the grid."""


class InvertedFile(NamedTuple):
    quantizer: Quantizer
    cells: Anywhere
    """Of each item."""
    order: Anywhere
    """The items, cell by cell."""
    points: Anywhere
    """Theirs, in float32."""
    bounds: Host
    """Cell a runs from `bounds[a]` in that order."""


def _grid_steps(n_features: int) -> int:
    """Return the steps from 0 to 1 for which half a squared distance still has at most 24 bits."""
    return int(2 ** min(9, np.floor(np.log2(2**24 / (3 * n_features)) / 2)))


def _on_grid(backend: Backend, values: Device, steps: int) -> Device:
    xp = backend.xp
    return (xp.rint(xp.minimum(xp.maximum(values, -1.0), 1.0) * steps) / steps).astype(np.float32, copy=False)


def _one_run(backend: Backend, points: Device, centres: Device) -> Clusterings:
    return start_runs(backend, centres, np.array([len(centres)]), backend.xp.full((1, len(points)), True))


def _learn_quantizer(backend: Backend, points: Device) -> Quantizer:
    n_items, n_features = points.shape
    n_cells = max(2, n_items // _CELL, int(n_items**0.5) // 2)
    chosen = points[
        backend.to_device(np.random.default_rng(0).permutation(n_items)[: _LEARNT_FROM * n_cells])
    ]
    # A few far items must not use up the grid.
    extents = backend.xp.sort(abs(chosen).max(axis=1))
    scale = 2.0 ** -int(np.frexp(float(extents[len(extents) * 99 // 100]))[1])
    on_grid = partial(_on_grid, backend, steps=_grid_steps(n_features))
    sample = on_grid(chosen * scale)
    seeds = sample[:n_cells]
    centres, _ = advance_runs(backend, sample, seeds, _one_run(backend, sample, seeds), _LLOYD_STEPS, on_grid)
    return Quantizer(backend.to_host(centres), scale)


def _cells_of(backend: Backend, quantizer: Quantizer, points: Device) -> Device:
    coarse = _on_grid(backend, points * quantizer.scale, _grid_steps(points.shape[1]))
    centres = backend.resident(quantizer.centres)
    cells = _one_run(backend, coarse, centres)
    backend.lloyd_step(coarse, centres, cells)
    return cells.labels[0]


def build_inverted_file(backend: Backend, space: DenseSpace) -> InvertedFile:
    xp, points = backend.xp, backend.resident(space.in_float32())
    quantizer = _learn_quantizer(backend, points)
    cells = _cells_of(backend, quantizer, points)
    order = xp.argsort(cells, kind="stable")
    bounds = xp.searchsorted(cells[order], xp.arange(len(quantizer.centres) + 1, dtype=np.int32))
    return InvertedFile(quantizer, cells, order, points[order], backend.to_host(bounds))


def _trial(backend: Backend, space: DenseSpace, count: int, n_trials: int) -> tuple[Host, Host]:
    """Return some items, and the `count` others that are truly nearest to each."""
    items = np.sort(np.random.default_rng(1).permutation(len(space))[:n_trials])
    single = with_norms(backend.resident(space.in_float32()))
    found = fetch(query_exactly(backend, space, single, space.queries(items), count + 1).indices)
    itself_last = np.argsort(found == items[:, None], axis=1, kind="stable")
    return items, np.take_along_axis(found, itself_last[:, :count], axis=1)


def probed_cells(backend: Backend, space: DenseSpace, file: InvertedFile, count: int, effort: Effort) -> Csr:
    """Pair each cell with as many of the nearest as the true neighbours of some trial items need."""
    allowed = 1 - effort.recall
    # The fewer misses are allowed, the more trials it takes to count them.
    n_trials = round(_FEWEST_TRIALS * (1 - USUAL_EFFORT.recall) / allowed)
    items, wanted = _trial(backend, space, count, min(max(n_trials, _FEWEST_TRIALS), _MOST_TRIALS))
    centres, listed = DenseSpace(file.quantizer.centres.astype(float)), _LISTED
    n_cells = len(centres)
    cells = np.arange(n_cells)
    met = backend.to_host(backend.resident(file.cells)[backend.to_device(np.column_stack([items, wanted]))])
    own_cells, wanted_cells = np.repeat(met[:, 0], count), met[:, 1:].ravel()
    while True:
        listed = min(listed, n_cells - 1)
        near = np.column_stack([cells, fetch(search_tiles(backend, centres, centres, listed, cells).indices)])
        with backend.on_host("cells"):
            closeness = np.tile(np.arange(listed + 1, 0, -1, dtype=np.int32), n_cells)
            lists = sparse.csr_array(
                (closeness, near.ravel(), np.arange(n_cells + 1) * (listed + 1)), (n_cells, n_cells)
            )
            lists = lists.maximum(lists.T)
            needed = np.quantile(lists[own_cells, wanted_cells], _TRIAL_MISSES * allowed, method="lower")
            if effort.most_cells is not None:
                needed = max(needed, listed + 1 - effort.most_cells, 1)
            if needed:
                return lists >= needed
        listed *= 4


def query_inverted_file(
    backend: Backend,
    space: DenseSpace,
    file: InvertedFile,
    single: Points,
    probed: Csr,
    queries: DenseSpace,
    count: int,
) -> Neighbors:
    """A query meets the cells that the items of its own cell meet. `single` has the file's points."""
    asking = in_units_of(backend, space, queries)
    visitors = transposed(probed[backend.to_host(_cells_of(backend, file.quantizer, asking))])
    squares, places = backend.shortlist_queries(
        asking, single, file.bounds, visitors, list_width(space, count)
    )
    lists = Shortlists(squares, backend.resident(file.order)[places].astype(np.int32))
    return prove(backend, space, lists, count, queries=queries, is_probed=True)


def _plan(backend: Backend, space: DenseSpace, count: int, effort: Effort) -> tuple[InvertedFile, Csr]:
    file = build_inverted_file(backend, space)
    return file, probed_cells(backend, space, file, count, effort)


def _in_given_order(
    backend: Backend, order: Anywhere, near: Anywhere, places: Anywhere
) -> tuple[Device, Device]:
    xp, (order, near, places) = backend.xp, map(backend.resident, (order, near, places))
    distances, indices = xp.empty(near.shape, np.float32), xp.empty(near.shape, np.int32)
    distances[order], indices[order] = near, order.astype(np.int32)[places]
    return distances, indices


def _at_once(backend: Backend, space: DenseSpace, count: int, effort: Effort) -> tuple[Device, Device]:
    file, probed = _plan(backend, space, count, effort)
    lists = backend.shortlist_cells(file.points, file.bounds, probed, list_width(space, count))
    return _in_given_order(backend, file.order, *lists)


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


def search_inverted_file(run: Run, space: DenseSpace, count: int, effort: Effort) -> tuple[Anywhere, ...]:
    """For each item, shortlist some others among which nearly all of its `count` nearest lie."""
    if not run.has_workers:
        return run.saved_stage("neighbours", _at_once, space, count, effort)
    file, probed = run.stage("neighbours", _plan, space, count, effort)
    n_shares, width = max(2, run.n_workers), list_width(space, count)
    shared = (file.points, file.bounds, _owners(probed, np.diff(file.bounds), n_shares), width)
    near, places = np.full((len(space), width), np.inf, np.float32), np.zeros((len(space), width), np.int32)
    for items, *lists in run.in_order(
        "neighbours", _of_share, shared, [(share + 1,) for share in range(n_shares)]
    ):
        met = np.isfinite(near[items, 0])
        merged = nearest_of_both((near[items[met]], places[items[met]]), (lists[0][met], lists[1][met]))
        near[items], places[items] = lists
        near[items[met]], places[items[met]] = merged
    return run.stage("neighbours", _in_given_order, file.order, near, places)


def nearest_of_both(first: tuple[Host, Host], second: tuple[Host, Host]) -> tuple[Host, Host]:
    """Merge two (distances, indices) shortlists of the same items."""
    distances, indices = (np.hstack(pair) for pair in zip(first, second, strict=True))
    order = np.lexsort((indices, distances), axis=1)[:, : first[0].shape[1]]
    return np.take_along_axis(distances, order, axis=1), np.take_along_axis(indices, order, axis=1)
