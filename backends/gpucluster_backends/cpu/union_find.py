"""Connected components of a list of edges."""

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel
from gpucluster_backends.cpu.lanes import LANES, contract

_ROUNDS = 4


@kernel
def _flatten(parent: Host) -> None:
    for item in range(len(parent)):
        parent[item] = parent[parent[item]]


@kernel
def unite(first: Host, second: Host, parent: Host) -> None:
    """Point each item at the smallest of its component, using up the edges. All arrays are uint32.

    Each edge must have `first` <= `second`.
    """
    for item in range(len(parent)):
        parent[item] = item
    count = len(first)
    # Union-find mispredicts a branch at most edges. Hooking each root to any smaller neighbour takes
    # no branch, and leaves few edges between different trees.
    for _ in range(_ROUNDS):
        if count < len(parent) // 8:
            break
        for edge in range(count):
            parent[second[edge]] = first[edge]
        _flatten(parent)
        left = contract((first[:count], second[:count], parent))
        for edge in range(count // LANES * LANES, count):
            a, b = parent[first[edge]], parent[second[edge]]
            first[left], second[left] = min(a, b), max(a, b)
            left += a != b
        count = left
    for edge in range(count):  # Rem's algorithm for the rest
        a, b = first[edge], second[edge]
        above_a, above_b = parent[a], parent[b]
        while above_a != above_b:
            swap = above_a < above_b
            a, b = (b if swap else a), (a if swap else b)
            above_a, above_b = max(above_a, above_b), min(above_a, above_b)
            parent[a] = above_b
            if a == above_a:
                break
            a = above_a
            above_a = parent[a]
    if count:
        _flatten(parent)
