"""Kernels that sum each group's values and their ranks, for the markers."""

import numpy as np

from gpucluster_backends.application import RANK_BINS
from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel
from gpucluster_backends.cpu.counts import TABULATED, longest_row, take_logs

_STRIP = 1024
"""Columns whose ranks and sums stay in cache."""


@kernel
def _bin(score: float) -> np.int32:
    single, one = np.float32(score), np.float32(1)
    return np.int32((single / (one + abs(single)) + one) * np.float32(RANK_BINS / 2 - 1e-3))


@kernel
def count_by_bin(rows: Host, centres: Host, spreads: Host, counts: Host) -> None:
    bins = np.empty(len(centres), np.uint32)
    for row in range(len(rows)):
        given = rows[row]
        for at in range(len(given)):
            bins[at] = _bin((given[at] - centres[at]) * spreads[at] if given[at] == given[at] else 0.0)
        for at in range(len(given)):
            counts[at, bins[at]] += given[at] == given[at]


@kernel
def _add_row(columns: Host, values: Host, ranks: Host, sums: Host) -> None:
    for at in range(len(columns)):
        column, value, rank = np.uint32(columns[at]), values[at], np.float64(ranks[at])
        sums[column, 0] += value
        sums[column, 1] += value * value
        sums[column, 2] += rank
        sums[column, 3] += rank * rank
        sums[column, 4] += value != 0


@kernel
def add_counts(
    rows: tuple[Host, Host, Host], factors: Host, table: tuple[float, Host], members: Host, sums: Host
) -> None:
    """Add the logs of the CSR rows `members` to one group's `sums`."""
    (starts, columns, counts), (bins_per_log, ranks) = rows, table
    room = longest_row(starts)
    known, logs = np.empty(TABULATED), np.empty(room)
    bins, found = np.empty(room, np.uint32), np.empty(room, np.float32)
    for row in members:
        own = columns[starts[row] : starts[row + 1]]
        take_logs(counts[starts[row] : starts[row + 1]], factors[row], known, logs)
        # Short loops, so that the arithmetic shares vector lanes and many ranks are fetched at once.
        for at in range(len(own)):
            logs[at] = logs[at] if logs[at] == logs[at] else 0.0
            bins[at] = np.int32(min(np.ceil(logs[at] * bins_per_log), RANK_BINS - 1.0))
        for at in range(len(own)):
            found[at] = ranks[bins[at], np.uint32(own[at])]
        _add_row(own, logs, found, sums)


@kernel
def add_sparse(
    rows: tuple[Host, Host, Host], table: tuple[Host, Host, Host], members: Host, sums: Host
) -> None:
    """Add the CSR rows `members` to one group's `sums`."""
    (starts, columns, entries), (centres, spreads, ranks) = rows, table
    room = longest_row(starts)
    values, scores = np.empty(room), np.empty(room)
    bins, found = np.empty(room, np.uint32), np.empty(room, np.float32)
    for row in members:
        own, given = columns[starts[row] : starts[row + 1]], entries[starts[row] : starts[row + 1]]
        for at in range(len(own)):
            column = np.uint32(own[at])
            values[at] = given[at] if given[at] == given[at] else 0.0
            scores[at] = (values[at] - centres[column]) * spreads[column]
        for at in range(len(own)):
            bins[at] = _bin(scores[at])
        for at in range(len(own)):
            found[at] = ranks[np.uint32(own[at]), bins[at]]
        _add_row(own, values, found, sums)


@kernel
def add_dense(
    rows: Host, table: tuple[Host, Host, Host], order: Host, bounds: Host, ends: tuple[int, int], sums: Host
) -> None:
    """Add some columns of the rows. Those of group g are `order[bounds[g] : bounds[g + 1]]`."""
    cells, found = np.empty(_STRIP, np.uint32), np.empty(_STRIP, np.float32)
    own = np.empty((5, _STRIP))  # each sum has a row to itself, so that it fills vector lanes
    values, squares, ranks, rank_squares, detected = own[0], own[1], own[2], own[3], own[4]
    for left in range(ends[0], ends[1], _STRIP):
        right = min(left + _STRIP, ends[1])
        centres, spreads = table[0][left:right], table[1][left:right]
        of_cells = table[2][left * RANK_BINS : right * RANK_BINS]
        for group in range(len(bounds) - 1):
            if bounds[group] == bounds[group + 1]:
                continue
            for at in range(right - left):
                for term in range(5):
                    own[term, at] = sums[group, left + at, term]
            for row in order[bounds[group] : bounds[group + 1]]:
                given = rows[row, left:right]
                for at in range(len(given)):
                    value = np.float64(given[at]) if given[at] == given[at] else 0.0
                    cells[at] = _bin((value - centres[at]) * spreads[at]) + np.int32(at * RANK_BINS)
                    values[at] += value
                    squares[at] += value * value
                    detected[at] += 1.0 if value != 0 else 0.0
                for at in range(len(given)):
                    found[at] = of_cells[cells[at]]
                for at in range(len(given)):
                    rank = np.float64(found[at])
                    ranks[at] += rank
                    rank_squares[at] += rank * rank
            for at in range(right - left):
                for term in range(5):
                    sums[group, left + at, term] = own[term, at]
