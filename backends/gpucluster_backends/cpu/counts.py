"""Kernels that prepare sparse counts a row at a time, while the row is in cache."""

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel, summing_kernel

_TABULATED = 16
"""Nearly all counts are whole numbers below this, so a row's logarithms are looked up."""


@kernel
def _tabulate(factor: float, table: Host) -> None:
    for count in range(_TABULATED):
        table[count] = np.log2(1 + factor * count)


@kernel
def _logged(value: float, factor: float, table: Host) -> float:
    if 0 <= value < _TABULATED and value == np.floor(value):
        return table[np.uint32(value)]
    return 0.0 if value < 0 else np.log2(1 + factor * value)


@kernel
def logged_columns(rows: tuple[Host, Host, Host], factors: Host, places: Host, out: Host) -> None:
    """`rows` is CSR's (starts, columns, values). Column j goes to `places[j]`, unless that is −1."""
    starts, columns, values = rows
    table, kept = np.empty(_TABULATED), np.empty(len(places) + 1, np.uint64)
    for row in range(len(out)):
        _tabulate(factors[row], table)
        count = np.uint64(0)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            kept[count] = entry
            count += np.uint64(places[np.uint32(columns[entry])] >= 0)  # a branch would often be mispredicted
        out[row] = 0.0
        for entry in kept[:count]:
            out[row, np.uint32(places[np.uint32(columns[entry])])] = _logged(
                values[entry], factors[row], table
            )


@kernel
def logged_moments(rows: tuple[Host, Host, Host], factors: Host, sums: Host) -> None:
    """Add to the (columns, 3) `sums` each entry's logarithm, its square, and the entry itself."""
    starts, columns, values = rows
    table = np.empty(_TABULATED)
    for row in range(len(factors)):
        _tabulate(factors[row], table)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column, log = np.uint32(columns[entry]), _logged(values[entry], factors[row], table)
            sums[column, 0] += log
            sums[column, 1] += log * log
            sums[column, 2] += values[entry]


@summing_kernel
def standardize_residuals(rows: Host, weights: Host, curves: Host) -> None:
    width = rows.shape[1]
    for row in range(len(rows)):
        for curve in range(len(curves)):
            weight = weights[row, curve]
            if weight != 0:
                for column in range(width):
                    rows[row, column] -= weight * curves[curve, column]
        total = squares = 0.0
        for column in range(width):
            total += rows[row, column]
        mean = total / width
        for column in range(width):
            rows[row, column] -= mean
            squares += rows[row, column] * rows[row, column]
        scale = 1 / np.sqrt(squares) if squares > 0 else 1.0
        for column in range(width):
            rows[row, column] *= scale
