"""Cut a float32 neighbour search into tiles, and share those out among threads."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import Host, HostMatrix
from gpucluster_backends.cpu.graph import select_for_queries, select_from_tile, unpacked
from gpucluster_backends.cpu.threads import cut
from gpucluster_backends.formulas import single_norms, single_products
from gpucluster_backends.protocol import Backend, Points

_BLOCK = 512
"""Items on each side of a distance tile: 1 MB, selected from while it is in cache."""
_MOST_QUERIES = 16384
"""In one task. Their rows and lists then stay in cache while the cells pass by."""


def _rounds(rows: list[slice], columns: list[slice]) -> Iterator[list[tuple[slice, slice]]]:
    """Order all tiles in rounds within which no two share a block, so that threads need no locks."""
    count = max(len(rows), len(columns))
    for turn in range(count):
        pairs = ((i, (turn - i) % count) for i in range(len(rows)))
        yield [(rows[i], columns[j]) for i, j in pairs if j < len(columns) and (rows != columns or i <= j)]


def _select(
    backend: Backend,
    points: HostMatrix,
    rounds: Iterable[list[tuple[slice, slice]]],
    shifts: tuple[int, int],
    shape: tuple[int, int],
) -> tuple[Host, Host]:
    """Fill lists from tiles. An item's list lies `shifts` before it, as a row and as a column."""
    lists, norms = np.full(shape, np.inf), single_norms(points)

    def side(block: slice, shift: int) -> tuple[HostMatrix, HostMatrix]:
        return norms[block], lists[block.start - shift : block.stop - shift]

    def select(tile: tuple[slice, slice]) -> None:
        a, b = tile
        dots = single_products(points[a], points[b])
        select_from_tile(dots, side(a, shifts[0]), side(b, shifts[1]), (a.start, b.start))

    for tiles in rounds:
        backend.each(select, tiles)
    return unpacked(lists)


def shortlist(backend: Backend, points: Host, rows: slice, columns: slice, width: int) -> tuple[Host, Host]:
    n_rows = rows.stop - rows.start
    column_shift = columns.start - (0 if rows == columns else n_rows)
    rounds = _rounds(cut(rows.start, rows.stop, _BLOCK), cut(columns.start, columns.stop, _BLOCK))
    return _select(backend, points, rounds, (rows.start, column_shift), (columns.stop - column_shift, width))


def shortlist_cells(
    backend: Backend, points: Host, bounds: Host, probed: HostMatrix, width: int
) -> tuple[Host, Host]:
    cells = [cut(start, stop, 3 * _BLOCK // 2) for start, stop in pairwise(bounds.tolist())]
    blocks = [block for cell in cells for block in cell]
    owners = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])
    first, second = sparse.triu(probed[owners][:, owners]).coords
    # Each block meets itself first, which fills its lists with items that few others will displace.
    turns = np.where(first == second, -1, (first + second) % len(blocks))
    order = np.argsort(turns, kind="stable")
    rounds = (
        [(blocks[first[pair]], blocks[second[pair]]) for pair in pairs]
        for pairs in np.split(order, np.flatnonzero(np.diff(turns[order])) + 1)
    )
    return _select(backend, points, rounds, (0, 0), (len(points), width))


def shortlist_queries(
    backend: Backend, queries: HostMatrix, items: Points, bounds: Host, visitors: HostMatrix, width: int
) -> tuple[Host, Host]:
    """Each thread takes some queries through all the cells, so that no two write to one list."""
    lists, norms = np.full((len(queries), width), np.inf), single_norms(queries)

    def visit(asked: Host, cell: int) -> None:
        own = queries[asked]
        for block in cut(int(bounds[cell]), int(bounds[cell + 1]), _BLOCK**2 // len(asked)):
            dots = single_products(own, items.rows[block])
            select_for_queries(dots, asked, (norms, lists), items.norms[block], block.start)

    def search(share: slice) -> None:
        own = visitors[:, share]
        for cell in np.flatnonzero(np.diff(own.indptr)).tolist():
            for part in cut(own.indptr[cell], own.indptr[cell + 1], _BLOCK):
                visit(own.indices[part].astype(np.int64) + share.start, cell)

    n_shares = backend.threads * -(-len(queries) // (backend.threads * _MOST_QUERIES))
    backend.each(search, cut(0, len(queries), -(-len(queries) // n_shares)))
    return unpacked(lists)
