"""Approximate shortlists for very many items: each k-means cell meets only the cells near it.

The cells are found from coordinates on a grid so coarse that every float32 product of them is exact.
They are therefore the same on every backend, and so are the pairs of items that are compared.
"""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import cdist

from gpucluster.graph.search import search_tiles
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import FIXED_POINT, Backend, Clusterings

_CELL = 400
"""Items in a cell, on average: enough for a matrix product to run at full speed."""
_LEARNT_FROM = 24
"""Items for each cell that place the centres."""
_LLOYD_STEPS = 6
_TRIALS = 384
_RECALL = 0.94
"""Of the trial items' true neighbours. The margin over 0.9 covers the trial's sampling error."""


def _grid_steps(n_features: int) -> int:
    """Return the steps from 0 to 1 for which half a squared distance still has at most 24 bits."""
    return int(2 ** min(9, np.floor(np.log2(2**24 / (3 * n_features)) / 2)))


def _on_grid(backend: Backend, values: Device, steps: int) -> Device:
    xp = backend.xp
    return (xp.rint(xp.minimum(xp.maximum(values, -1.0), 1.0) * steps) / steps).astype(np.float32, copy=False)


def _assigned(backend: Backend, points: Device, centres: Device) -> Clusterings:
    xp = backend.xp
    cells = Clusterings(
        backend.to_device(np.array([0, len(centres)], np.int32)),
        xp.full((1, len(points)), True),
        xp.full((1, len(points)), -1, np.int32),
        xp.zeros(centres.shape, np.int64),
        xp.zeros(len(centres), np.int64),
    )
    backend.lloyd_step(points, centres, cells)
    return cells


def _cells(backend: Backend, points: Device) -> tuple[Device, Host]:
    """Return each item's cell, and the cells' centres, numbered so that near cells have near numbers."""
    xp, (n_items, n_features) = backend.xp, points.shape
    n_cells, steps = max(2, n_items // _CELL, int(n_items**0.5) // 2), _grid_steps(n_features)
    chosen = backend.to_device(np.random.default_rng(0).permutation(n_items)[: _LEARNT_FROM * n_cells])
    # A few far items must not use up the grid.
    extents = xp.sort(abs(points[chosen]).max(axis=1))
    scale = 2.0 ** -int(np.frexp(float(extents[len(extents) * 99 // 100]))[1])
    coarse = _on_grid(backend, points * scale, steps)
    sample = coarse[chosen]
    centres = sample[:n_cells]
    for _ in range(_LLOYD_STEPS):
        found = _assigned(backend, sample, centres)
        means = found.sums / (xp.maximum(found.counts, 1)[:, None] * FIXED_POINT)
        centres = xp.where(found.counts[:, None] > 0, _on_grid(backend, means, steps), centres)
    with backend.on_host("cells"):
        ordered = backend.to_host(centres)
        ordered = ordered[leaves_list(linkage(ordered, "ward"))]
    return _assigned(backend, coarse, backend.to_device(ordered)).labels[0], ordered


def _probed(centres: Host, own_cells: Host, wanted_cells: Host) -> Host:
    """Pair each cell with as many of the nearest as the trial's neighbours need."""
    distances = cdist(centres, centres, "sqeuclidean")
    np.fill_diagonal(distances, -1)
    ranks = np.argsort(np.argsort(distances, axis=1, kind="stable"), axis=1)
    ranks = np.minimum(ranks, ranks.T)
    return ranks <= np.quantile(ranks[own_cells[:, None], wanted_cells], _RECALL, method="higher")


def probed_shortlists(backend: Backend, space: DenseSpace, count: int, width: int) -> tuple[Device, Device]:
    """For each item, list `width` others among which nearly all of its `count` nearest lie."""
    xp, points = backend.xp, backend.resident(space.in_float32())
    cells, centres = _cells(backend, points)
    trial = np.sort(np.random.default_rng(1).permutation(len(space))[:_TRIALS])
    wanted = search_tiles(backend, space, space.queries(trial), count, trial).indices
    own_cells, wanted_cells = (backend.to_host(cells[backend.to_device(items)]) for items in (trial, wanted))
    with backend.on_host("cells"):
        probed = _probed(centres, own_cells, wanted_cells)
    order = xp.argsort(cells, kind="stable")
    bounds = backend.to_host(xp.searchsorted(cells[order], xp.arange(len(centres) + 1, dtype=np.int32)))
    near, places = backend.shortlist_cells(points[order], bounds, probed, width)
    distances, indices = xp.empty(near.shape, np.float32), xp.empty(near.shape, np.int32)
    distances[order], indices[order] = near, order.astype(np.int32)[places]
    return distances, indices
