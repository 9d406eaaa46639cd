"""Launch the search of probed cells."""

from typing import Any

import numpy as np

from gpucluster_backends.arrays import Host, HostMatrix, entry_rows
from gpucluster_backends.cuda.launch import BLOCK, Kernels

_DIFFERENCES_PER_LAUNCH = 2e11
"""A small card takes a fraction of a second for so many, so no display's watchdog is tripped."""


def search_cells(
    kernels: Kernels, points: Any, bounds: Host, probed: HostMatrix, width: int
) -> tuple[Any, Any]:
    """Do `Backend.shortlist_cells` for points with few enough features to stay in registers."""
    xp, (n_items, n_features), sizes = kernels.cupy, points.shape, np.diff(bounds)
    # A cell meets itself first, which fills its lists with items that few others will displace.
    owners = entry_rows(probed)
    met = probed.indices[np.lexsort((probed.indices != owners, owners))]
    n_blocks = -(-sizes // BLOCK)
    cells = np.repeat(np.arange(len(sizes)), n_blocks)
    firsts = bounds[cells] + BLOCK * (np.arange(len(cells)) - (np.cumsum(n_blocks) - n_blocks)[cells])
    tasks = np.column_stack([cells, firsts, np.minimum(firsts + BLOCK, bounds[cells + 1])])
    work = np.cumsum(np.bincount(owners, sizes[probed.indices], len(sizes))[cells]) * BLOCK * n_features
    own_tasks, *plan = (kernels.upload(own.astype(np.int64)) for own in (tasks, bounds, probed.indptr, met))
    lists = xp.full((n_items, width), np.inf, np.float32), xp.zeros((n_items, width), np.int32)
    starts = np.unique(work // _DIFFERENCES_PER_LAUNCH, return_index=True)[1].tolist()
    for start, stop in zip(starts, [*starts[1:], len(tasks)], strict=True):
        given = (points, np.int32(n_features), own_tasks[start:stop], stop - start, *plan, np.int32(width))
        kernels.launch("neighbors.search_cells", BLOCK, *given, *lists, rows=stop - start)
    return lists
