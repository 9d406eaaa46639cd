"""Kernels that sum each group's values and their ranks, for the markers."""

import numpy as np

from gpucluster_backends.application import RANK_BINS
from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel
from gpucluster_backends.cpu.counts import TABULATED, longest_row, take_logs

_STRIP = 256
"""Columns whose ranks stay in cache."""


@kernel
def _bin(score: float) -> np.uint32:
    return np.uint32((score / (1 + abs(score)) + 1) * (RANK_BINS / 2 - 1e-3))


@kernel
def _add(sums: Host, column: int, value: float, rank: float) -> None:
    sums[column, 0] += value
    sums[column, 1] += value * value
    sums[column, 2] += rank
    sums[column, 3] += rank * rank
    sums[column, 4] += value != 0


@kernel
def add_sparse(
    rows: tuple[Host, Host, Host], factors: Host, table: tuple[Host, Host, Host], members: Host, sums: Host
) -> None:
    """Add the CSR rows `members` to one group's `sums`, logged unless `factors` is empty."""
    (starts, columns, values), (centres, spreads, ranks) = rows, table
    room = longest_row(starts)
    known, logs, found = np.empty(TABULATED), np.empty(room), np.empty(room, np.float32)
    scores, bins = np.empty(room), np.empty(room, np.uint32)
    for row in members:
        own, places = values[starts[row] : starts[row + 1]], columns[starts[row] : starts[row + 1]]
        if len(factors):
            take_logs(own, factors[row], known, logs)
        # Short loops, so that the divisions share vector lanes and many ranks are fetched at once.
        for at in range(len(own)):
            column, value = np.uint32(places[at]), logs[at] if len(factors) else np.float64(own[at])
            logs[at] = value if value == value else 0.0
            scores[at] = (logs[at] - centres[column]) * spreads[column]
        for at in range(len(own)):
            bins[at] = _bin(scores[at])
        for at in range(len(own)):
            found[at] = ranks[np.uint32(places[at]), bins[at]]
        for at in range(len(own)):
            _add(sums, np.uint32(places[at]), logs[at], np.float64(found[at]))


@kernel
def add_dense(
    rows: Host, table: tuple[Host, Host, Host], groups: Host, order: Host, start: int, stop: int, sums: Host
) -> None:
    values, bins = np.empty(_STRIP), np.empty(_STRIP, np.uint32)
    for left in range(start, stop, _STRIP):
        right = min(left + _STRIP, stop)
        centres, spreads, ranks = table[0][left:right], table[1][left:right], table[2][left:right]
        for row in order:
            given, own = rows[row, left:right], sums[groups[row], left:right]
            for at in range(len(given)):
                values[at] = given[at] if given[at] == given[at] else 0.0
                bins[at] = _bin((values[at] - centres[at]) * spreads[at])
            for at in range(len(given)):
                _add(own, at, values[at], np.float64(ranks[at, bins[at]]))
