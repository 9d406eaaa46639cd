"""Launch the search of probed cells."""

from typing import Any

import numpy as np

from gpucluster_backends.arrays import Host, HostMatrix, entry_rows
from gpucluster_backends.cuda.launch import BLOCK, Kernels

_DIFFERENCES_PER_LAUNCH = 2e10
"""For each multiprocessor: a fraction of a second, so no display's watchdog is tripped.

One limit for all cards would leave most of a large one idle.
"""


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
    # The launches are of equal work, since a short last one would take as long as a full one.
    n_launches = np.ceil(work[-1] / (_DIFFERENCES_PER_LAUNCH * kernels.processors))
    launch_of_task = np.floor(work * n_launches / (work[-1] + 1))
    starts = np.unique(launch_of_task, return_index=True)[1].tolist()
    for start, stop in zip(starts, [*starts[1:], len(tasks)], strict=True):
        given = (points, np.int32(n_features), own_tasks[start:stop], stop - start, *plan, np.int32(width))
        kernels.launch("neighbors.search_cells", BLOCK, *given, *lists, rows=stop - start)
    return lists
