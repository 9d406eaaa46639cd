"""Colours for clusters, shared by those that match across methods and levels."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from scipy.optimize import linear_sum_assignment

from gpucluster.graph.partitions import indicator
from gpucluster_backends.arrays import Host

_GREY = (0.6, 0.6, 0.6)
_PALETTE = np.vstack(
    [
        colormaps["tab20"]([*range(0, 14, 2), 16, 18, *range(1, 14, 2), 17, 19]),  # without greys
        colormaps["tab20b"]([*range(0, 20, 4), *range(2, 20, 4)]),
        colormaps["Dark2"]([0, 3, 5]),
    ]
)[:, :3]


def colors(numbers: Any) -> Host:
    """Return the colour of each number; −1 is grey."""
    numbers = np.asarray(numbers)
    return np.where(numbers[..., None] < 0, _GREY, _PALETTE[numbers % len(_PALETTE)])


def color_code(number: int) -> str:
    return to_hex(tuple(colors(number)))


def matched_numbers(labels: Host, reference: Host) -> Host:
    """Give each cluster the number of the reference cluster that it matches, or else an unused one."""
    shared = (indicator(labels).T @ indicator(reference)).toarray()
    own, theirs = linear_sum_assignment(shared, maximize=True)
    overlapping = shared[own, theirs] > 0
    numbers = np.full(len(shared), -1)
    numbers[own[overlapping]] = theirs[overlapping]
    numbers[numbers < 0] = shared.shape[1] + np.arange((numbers < 0).sum())
    return numbers
