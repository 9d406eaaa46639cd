"""Kernels that prepare sparse counts a row at a time, while the row is in cache."""

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel, summing_kernel

TABULATED = 16
"""Nearly all counts are whole numbers below this, so a row's logarithms are looked up."""


@kernel
def take_logs(values: Host, factor: float, table: Host, logs: Host) -> None:
    """Put log2(1 + factor × value) in `logs`. `table` is room to work in."""
    for count in range(TABULATED):
        table[count] = np.log2(1 + factor * count)
    for at in range(len(values)):
        if 0 <= values[at] < TABULATED and np.int32(values[at]) == values[at]:
            logs[at] = table[np.uint32(values[at])]
        elif values[at] < 0:
            logs[at] = 0.0
        else:
            logs[at] = np.log2(1 + factor * values[at])


@kernel
def longest_row(starts: Host) -> int:
    """A loop, since Numba takes seconds to compile NumPy's `diff` and `max`."""
    longest = 0
    for row in range(len(starts) - 1):
        if starts[row + 1] - starts[row] > longest:
            longest = starts[row + 1] - starts[row]
    return longest


@kernel
def _keep_entries(
    columns: Host, values: Host, ends: tuple[int, int], places: Host, out: tuple[Host, Host]
) -> int:
    """List in `out` the new column and the value of each entry that has a place, and count those."""
    targets, kept = out
    count = np.uint64(0)
    for entry in range(np.uint64(ends[0]), np.uint64(ends[1])):
        place = places[np.uint32(columns[entry])]
        targets[count] = place
        kept[count] = values[entry]
        count += np.uint64(place >= 0)  # without a branch, which would often be mispredicted
    return np.int64(count)  # type: ignore[return-value]


@kernel
def logged_columns(rows: tuple[Host, Host, Host], factors: Host, places: Host, out: Host) -> None:
    """`rows` is CSR's (starts, columns, values). Column j goes to `places[j]`, unless that is −1."""
    starts, columns, values = rows
    room = longest_row(starts) + 1
    kept, targets = np.empty(room, values.dtype), np.empty(room, np.int32)
    table, logs = np.empty(TABULATED), np.empty(room)
    for row in range(len(out)):
        count = _keep_entries(columns, values, (starts[row], starts[row + 1]), places, (targets, kept))
        take_logs(kept[:count], factors[row], table, logs)
        for column in range(out.shape[1]):
            out[row, column] = 0.0
        for at in range(count):
            out[row, np.uint32(targets[at])] = logs[at]


@kernel
def logged_moments(rows: tuple[Host, Host, Host], factors: Host, sums: Host) -> None:
    """Add to the (columns, 3) `sums` each entry's logarithm, its square, and the entry itself."""
    starts, columns, values = rows
    table, logs = np.empty(TABULATED), np.empty(longest_row(starts))
    for row in range(len(factors)):
        own, places = values[starts[row] : starts[row + 1]], columns[starts[row] : starts[row + 1]]
        take_logs(own, factors[row], table, logs)
        for at in range(len(own)):
            column = np.uint32(places[at])
            sums[column, 0] += logs[at]
            sums[column, 1] += logs[at] * logs[at]
            sums[column, 2] += own[at]


@summing_kernel
def standardize_residuals(rows: Host, weights: Host, curves: Host, gains: Host) -> Host:
    width, lengths = rows.shape[1], np.empty(len(rows))
    for row in range(len(rows)):
        for curve in range(len(curves)):
            weight = weights[row, curve]
            if weight != 0:
                for column in range(width):
                    rows[row, column] -= weight * curves[curve, column]
        total = squares = 0.0
        for column in range(width):
            rows[row, column] *= gains[column]
            total += rows[row, column]
        mean = total / width
        for column in range(width):
            rows[row, column] -= mean
            squares += rows[row, column] * rows[row, column]
        lengths[row] = np.sqrt(squares)
        scale = 1 / lengths[row] if squares > 0 else 1.0
        for column in range(width):
            rows[row, column] *= scale
    return lengths


@summing_kernel
def run_totals(values: Host, starts: Host) -> Host:
    totals = np.empty(len(starts) - 1)
    for run in range(len(totals)):
        own, total = values[starts[run] : starts[run + 1]], 0.0
        for at in range(len(own)):
            total += own[at]
        totals[run] = total
    return totals


@kernel
def logs_beside_curves(
    rows: tuple[Host, Host, Host],
    factors: Host,
    places: Host,
    curves: tuple[Host, Host, Host],
    out: tuple[Host, Host, Host],
    sums: Host,
) -> None:
    """See the protocol. `out` is CSR's (starts, columns, values), with room for every entry and one more."""
    starts, columns, values = rows
    tabulated, positions, gains = curves
    new_starts, new_columns, new_values = out
    table, kept = np.empty(TABULATED), np.empty(longest_row(starts) + 1, values.dtype)
    new_starts[0] = 0
    for row in range(len(factors)):
        targets, logs = new_columns[new_starts[row] :], new_values[new_starts[row] :]
        count = _keep_entries(columns, values, (starts[row], starts[row + 1]), places, (targets, kept))
        new_starts[row + 1] = new_starts[row] + count
        take_logs(kept[:count], factors[row], table, logs)
        knot = min(int(positions[row]), len(tabulated) - 2)
        below, above = tabulated[knot], tabulated[knot + 1]
        total = squares = on_below = on_above = 0.0
        for at in range(count):
            column = np.uint32(targets[at])
            logs[at] = value = logs[at] * gains[column]
            total += value
            squares += value * value
            on_below += value * below[column]
            on_above += value * above[column]
        share = positions[row] - knot
        sums[row, 0] = total
        sums[row, 1] = squares - 2 * ((1 - share) * on_below + share * on_above)
