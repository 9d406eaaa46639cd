"""Kernels that treat each row by the group that it is in."""

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel, summing_kernel


@kernel
def add_sparse_moments(
    rows: tuple[Host, Host, Host], order: Host, groups: Host, factors: Host, sums: Host
) -> None:
    """`rows` is CSR's (starts, columns, values). In `order`, one group's sums stay in cache for a while."""
    starts, columns, values = rows
    for row in order:
        own, factor = sums[groups[row]], factors[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column, value = np.uint32(columns[entry]), np.float64(values[entry])
            own[column, 0] += value
            own[column, 1] += value * value * factor


@kernel
def add_dense_moments(rows: Host, order: Host, groups: Host, factors: Host, sums: Host) -> None:
    for row in order:
        own, factor = sums[groups[row]], factors[row]
        for column in range(rows.shape[1]):
            value = np.float64(rows[row, column])
            own[column, 0] += value
            own[column, 1] += value * value * factor


@summing_kernel
def sparse_products(
    rows: tuple[Host, Host, Host], order: Host, groups: Host, vectors: Host, products: Host
) -> None:
    starts, columns, values = rows
    for row in order:
        own, total = vectors[groups[row]], 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[entry] * own[np.uint32(columns[entry])]
        products[row] = total


@summing_kernel
def dense_products(rows: Host, groups: Host, vectors: Host, products: Host) -> None:
    for row in range(len(groups)):
        own, total = vectors[groups[row]], 0.0
        for column in range(len(own)):
            total += rows[row, column] * own[column]
        products[row] = total


@kernel
def own_columns(rows: tuple[Host, Host, Host], groups: Host, places: Host, out: tuple[Host, ...]) -> None:
    """Move each CSR row's entries to the columns `places[group]`, or drop them at −1."""
    starts, columns, values = rows
    new_starts, new_columns, new_values = out
    new_starts[0] = 0
    count = np.uint64(0)
    for row in range(len(starts) - 1):
        own = places[groups[row]]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            place = own[np.uint32(columns[entry])]
            new_values[count], new_columns[count] = values[entry], place
            count += np.uint64(place >= 0)  # without a branch, which would often be mispredicted
        new_starts[row + 1] = count
