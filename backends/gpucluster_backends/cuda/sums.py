"""Launch the kernels of sums.cu, which sum every column over groups of rows."""

from typing import Any, NamedTuple

import numpy as np

from gpucluster_backends.cuda.launch import BLOCK, Kernels, as_bytes
from gpucluster_backends.cuda.sparse import DeviceCsr

_TASKS = 512
"""Parts in all, which fill a large device."""
_MOST_TABLE_BYTES = 1 << 27
_FEWEST_ROWS = 16


class Terms(NamedTuple):
    """What the terms are made from. The last axis of the sums says which terms they are."""

    factors: Any = None
    floor: float | None = None
    """None if no logarithm is taken."""
    centres: Any = None
    spreads: Any = None
    ranks: Any = None
    bins_per_log: float = 0.0
    """Given if the `ranks` are those of counts, whose bins serve all columns."""


def add_by_group(kernels: Kernels, rows: Any, groups: Any, terms: Terms, sums: Any, tile_bytes: int) -> None:
    """Add to the (groups, columns, terms) `sums`. `groups` may be None if there is only one."""
    xp, (n_groups, width, n_terms), n_rows = kernels.cupy, sums.shape, rows.shape[0]
    if n_groups == 1:
        order, bounds = xp.arange(n_rows), xp.arange(2) * n_rows
    else:
        order = xp.argsort(groups)
        bounds = xp.searchsorted(groups[order], xp.arange(n_groups + 1, dtype=groups.dtype))
    # The parts' tables must stay small beside the entries, or clearing them would be the main work.
    room = min(tile_bytes, _MOST_TABLE_BYTES, 8 * rows.size) // sums.nbytes
    n_parts = max(1, min(room, _TASKS // n_groups, n_rows // n_groups // _FEWEST_ROWS))
    tables = sums if n_parts == 1 else xp.zeros((n_groups, n_parts, width, n_terms))
    options = (terms.floor is not None) + 2 * (terms.factors is not None)
    arrays = [
        kernels.nothing if own is None else xp.ascontiguousarray(own)
        for own in (terms.factors, terms.centres, terms.spreads)
    ]
    ranks = kernels.nothing.view(np.float32) if terms.ranks is None else terms.ranks
    tasks = (width, order, bounds, n_groups * n_parts, n_parts)
    plan = (
        np.int32(n_terms),
        np.int32(options),
        float(terms.floor or 0),
        *arrays,
        ranks,
        float(terms.bins_per_log),
        tables,
    )
    if isinstance(rows, DeviceCsr):
        matrix = (rows.indptr, rows.indices, *as_bytes(rows.stored))
        kernels.launch("sums.sum_sparse", BLOCK, *matrix, *tasks, *plan, rows=n_groups * n_parts)
    else:
        values = as_bytes(xp.ascontiguousarray(rows))
        kernels.launch("sums.sum_dense", width, *values, *tasks, *plan, rows=n_groups * n_parts)
    if n_parts > 1:
        sums += tables.sum(axis=1)
