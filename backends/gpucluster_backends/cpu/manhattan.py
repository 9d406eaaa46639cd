"""Manhattan distances, each summed in the order of the features."""

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel

_STRIP = 256
"""Items whose sums stay in a core's first cache."""


@kernel
def add_dense(rows: Host, columns: Host, out: Host) -> None:
    """Add each row's distances to the items in `columns`. The vector lanes run across those items."""
    n_features, n_items = columns.shape
    for start in range(0, n_items, _STRIP):
        strip = slice(start, min(start + _STRIP, n_items))
        for row in range(len(rows)):
            own, sums = rows[row], out[row, strip]
            for feature in range(0, n_features - 1, 2):  # two at once, to load and store the sums less often
                first, second = columns[feature, strip], columns[feature + 1, strip]
                for at in range(len(sums)):
                    sums[at] = sums[at] + abs(own[feature] - first[at]) + abs(own[feature + 1] - second[at])
            if n_features % 2:
                last = columns[n_features - 1, strip]
                for at in range(len(sums)):
                    sums[at] += abs(own[n_features - 1] - last[at])


@kernel
def fill_sparse(left: tuple[Host, Host, Host], right: tuple[Host, Host, Host], out: Host) -> None:
    """Merge each pair of CSR rows, which are given as (starts, columns, values)."""
    starts, columns, values = left
    other_starts, other_columns, other_values = right
    beyond = np.iinfo(np.int64).max
    for row in range(len(out)):
        for other in range(out.shape[1]):
            own, theirs, total = starts[row], other_starts[other], 0.0
            while own < starts[row + 1] or theirs < other_starts[other + 1]:
                column = columns[own] if own < starts[row + 1] else beyond
                other_column = other_columns[theirs] if theirs < other_starts[other + 1] else beyond
                value = values[own] if column <= other_column else 0.0
                other_value = other_values[theirs] if other_column <= column else 0.0
                total += abs(value - other_value)
                own += column <= other_column
                theirs += other_column <= column
            out[row, other] = total
