"""Rough costs of work on a CPU, by which `backend="auto"` decides whether a GPU would pay."""

import math

from gpucluster_backends.arrays import Anywhere, is_on_device

SECONDS_PER_ITEM = 6e-5
SECONDS_PER_ENTRY = 1e-7


def stored_entries(values: Anywhere) -> int:
    return int(values.nnz if hasattr(values, "nnz") else values.size)


def cpu_seconds_to_cluster(values: Anywhere) -> float:
    """Input that is on a device already stays there, whatever its size."""
    if is_on_device(values):
        return math.inf
    return values.shape[0] * SECONDS_PER_ITEM + stored_entries(values) * SECONDS_PER_ENTRY
