"""Kernels for neighbour search, and for a pass over a dense matrix.

Indices are unsigned in the inner loops: Numba then drops its check for negative ones.
"""

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel, summing_kernel

INDEX_BITS = (1 << 29) - 1
"""A list entry is a float32 distance, widened, with the item's number in the bits that this leaves empty."""
_SCREENED = np.uint64(64)


@kernel
def _insert(lists: Host, row: int, distance: float, index: int) -> np.float32:
    """Put an entry in its place in a sorted row, without a branch, and return the row's new last distance."""
    entry = np.int64(np.float64(distance).view(np.int64) | index).view(np.float64)
    above = -np.inf
    for place in range(lists.shape[1]):
        held = lists[row, place]
        nearer = held if held < entry else entry
        lists[row, place] = above if above > nearer else nearer
        above = held
    return np.float32(lists[row, lists.shape[1] - 1])


@kernel
def select_from_tile(
    dots: Host, row_side: tuple[Host, ...], column_side: tuple[Host, ...], corner: tuple[int, int]
) -> None:
    """Offer each pair of a tile to the lists of both its items; on the diagonal, the upper half only.

    A side is (squared norms, lists), and `corner` the tile's first items. Ties go to the smaller index.
    """
    row_norms, row_lists = row_side
    column_norms, column_lists = column_side
    n_rows, n_columns = dots.shape
    last = row_lists.shape[1] - 1
    diagonal = corner[0] == corner[1]
    bounds = np.empty(n_columns, np.float32)
    for j in range(n_columns):
        bounds[j] = column_lists[j, last]
    words = np.zeros((n_columns + 7) // 8, np.uint64)
    flags = words.view(np.uint8)
    hits = np.empty(len(words) + 1, np.uint32)
    two = np.float32(2)
    for i in range(n_rows):
        line, norm, bound = dots[i], row_norms[i], np.float32(row_lists[i, last])
        # Few pairs pass, so flag them in a vectorised pass and then visit eight flags at a time.
        for j in range(n_columns):
            distance = norm + column_norms[j] - two * line[j]
            flags[j] = (distance <= bound) | (distance <= bounds[j])
        n_hits = np.uint64(0)
        for word in range(len(words)):
            hits[n_hits] = word
            n_hits += np.uint64(words[word] != 0)
        for hit in range(n_hits):
            bits = words[hits[hit]]
            while bits:
                lowest = bits & (~bits + np.uint64(1))
                bits ^= lowest
                byte = (lowest * np.uint64(0x0001020304050607)) >> np.uint64(56)
                at = np.uint64(hits[hit]) * np.uint64(8) + byte
                if diagonal and at <= np.uint64(i):
                    continue
                distance = norm + column_norms[at] - two * line[at]
                if distance <= bound:
                    bound = _insert(row_lists, i, distance, corner[1] + np.int64(at))
                if distance <= bounds[at]:
                    bounds[at] = _insert(column_lists, at, distance, corner[0] + i)


@kernel
def select_for_queries(
    dots: Host, asked: Host, query_side: tuple[Host, ...], item_norms: Host, first_item: int
) -> None:
    """Offer the items of a tile to the lists of the queries that are `asked`, one for each row."""
    query_norms, lists = query_side
    n_items, two = np.uint64(len(item_norms)), np.float32(2)
    for row in range(len(asked)):
        query, line = asked[row], dots[row]
        norm, bound = query_norms[query], np.float32(lists[query, lists.shape[1] - 1])
        for start in range(np.uint64(0), n_items, _SCREENED):
            stop = min(np.uint64(start) + _SCREENED, n_items)
            # Few items pass, so a whole stretch is first screened in vector lanes.
            if stop - np.uint64(start) == _SCREENED:
                n_passing = np.int32(0)
                for step in range(_SCREENED):
                    at = np.uint64(start) + np.uint64(step)
                    n_passing = np.int32(n_passing + (norm + item_norms[at] - two * line[at] <= bound))
                if not n_passing:
                    continue
            for item in range(np.uint64(start), stop):
                distance = norm + item_norms[item] - two * line[item]
                if distance <= bound:
                    bound = _insert(lists, query, distance, first_item + np.int64(item))


def unpacked(lists: Host) -> tuple[Host, Host]:
    """Return the float32 distances of some lists, and their int32 indices."""
    bits = lists.view(np.int64)
    distances = (bits & ~INDEX_BITS).view(float)
    return distances.astype(np.float32), (bits & INDEX_BITS).astype(np.int32)


@summing_kernel
def pair_distances(left: Host, right: Host, first: Host, second: Host, out: Host) -> None:
    for pair in range(len(out)):
        a, b = left[first[pair]], right[second[pair]]
        total = 0.0
        for feature in range(len(a)):
            difference = a[feature] - b[feature]
            total += difference * difference
        out[pair] = total


@kernel
def neighbor_overlap(neighbors: Host, start: int, stop: int, shared: Host, mutual: Host) -> None:
    n_items, width = neighbors.shape
    listed = np.zeros(n_items, np.uint8)
    for item in range(start, stop):
        own = neighbors[item]
        listed[item] = 1
        for place in range(width):
            listed[np.uint32(own[place])] = 1
        for place in range(width):
            theirs = neighbors[np.uint32(own[place])]
            count, returned = 1, False
            for other in range(width):
                count += listed[np.uint32(theirs[other])]
                returned |= theirs[other] == item
            shared[item, place] = count
            mutual[item, place] = returned
        listed[item] = 0
        for place in range(width):
            listed[np.uint32(own[place])] = 0


@kernel
def column_moments(rows: Host, origin: Host) -> tuple[Host, Host]:
    sums, squares = np.zeros(len(origin)), np.zeros(len(origin))
    for row in range(len(rows)):
        for column in range(len(origin)):
            difference = rows[row, column] - origin[column]
            sums[column] += difference
            squares[column] += difference * difference
    return sums, squares
