"""Potts sweeps of one chain. kernels/potts.cu makes the same draws and gives the same bits."""

from typing import Any

import numpy as np
from numba import uint32
from numba.extending import intrinsic

from gpucluster_backends.cpu.compile import kernel
from gpucluster_backends.protocol import N_LARGEST, SPIN_BITS, Array, Sampler

_SPIN = (1 << SPIN_BITS) - 1
_BONDS, _SPINS, _SEEDS = 0, 1, 2
_PLAIN, _PENALIZED = int(Sampler.SWENDSEN_WANG), int(Sampler.PENALIZED_WOLFF)


@kernel
def _stream(key: Array, sweep: int, purpose: int) -> Array:
    """SplitMix64 at a place fixed by the sweep and by what the numbers are for."""
    z = key + np.uint64(3 * sweep + purpose + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@intrinsic
def _draw(context: Any, counter: Any, low: Any, high: Any) -> Any:
    """31 random bits for a counter and a stream's two halves.

    Written in LLVM's terms, because Numba would widen each product to 64 bits: a third of the speed.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter, low, high = arguments

        def folded(x: Any, shift: int) -> Any:
            return builder.xor(x, builder.lshr(x, x.type(shift)))

        x = builder.mul(folded(builder.add(counter, low), 16), low.type(0x7FEB352D))
        x = builder.mul(builder.xor(folded(x, 15), high), low.type(0x846CA68B))
        x = builder.mul(folded(x, 16), low.type(0x9E3779B1))
        return builder.lshr(folded(x, 15), low.type(1))

    return uint32(uint32, uint32, uint32), generate


@kernel
def _fill(stream: Array, out: Array) -> None:
    low, high = np.uint32(stream), np.uint32(stream >> np.uint64(32))
    for counter in range(len(out)):
        out[counter] = _draw(np.uint32(counter), low, high)


@kernel
def _draw_bonds(
    first: Array, second: Array, states: Array, undrawn: Array, apart: Array, bonds: Array
) -> int:
    """List without a branch the drawn edges between equal spins, and note how each edge's ends differ."""
    count = np.uint64(0)
    for edge in range(len(first)):
        difference = states[first[edge]] ^ states[second[edge]]
        apart[edge] = difference
        bonds[count] = edge
        count += np.uint64(np.uint8(np.uint8(difference) | undrawn[edge]) == 0)
    return int(count)


@kernel
def _unite(first: Array, second: Array, bonds: Array, parent: Array) -> None:
    """Rem's union-find; afterwards each item points at the smallest item of its cluster."""
    for item in range(len(parent)):
        parent[item] = item
    for bond in range(len(bonds)):
        a, b = first[bonds[bond]], second[bonds[bond]]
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
    for item in range(len(parent)):
        parent[item] = parent[parent[item]]


@kernel
def _record_largest(roots: Array, sizes: Array, largest: Array) -> None:
    for item in range(len(roots)):
        sizes[item] = 0
    for item in range(len(roots)):
        sizes[roots[item]] += 1
    least = 0
    for item in range(len(roots)):
        size = sizes[item]
        if size > least:
            for rank in range(N_LARGEST):
                size, largest[rank] = min(size, largest[rank]), max(size, largest[rank])
            least = largest[N_LARGEST - 1]


@kernel
def _respin_with_penalty(
    graph: tuple[Array, ...], clusters: tuple[Array, Array, Array], decay: Array, n_states: int, states: Array
) -> None:
    """Give each seeded cluster in turn a spin, weighted against the non-neighbour pairs it would make."""
    starts, adjacent = graph[2], graph[3]
    roots, seeded, draws = clusters
    n_items = len(states)
    totals, pairs = np.zeros(n_states, np.int64), np.zeros(n_states, np.int64)
    weights = np.zeros(n_states, np.uint64)
    following = np.empty(n_items, np.int32)
    for item in range(n_items):
        totals[states[item] & _SPIN] += 1
        following[item] = -1
        following[item], following[roots[item]] = following[roots[item]], item
        if roots[item] == item:
            following[item] = -1
    for root in range(n_items):
        if roots[root] != root or not seeded[root]:
            continue
        for spin in range(n_states):
            pairs[spin] = 0
        size, member = 0, root
        while member >= 0:
            size += 1
            for entry in range(starts[member], starts[member + 1]):
                if roots[adjacent[entry]] != root:
                    pairs[states[adjacent[entry]] & _SPIN] -= 1
            member = following[member]
        totals[states[root] & _SPIN] -= size
        fewest = n_items * n_items
        for spin in range(n_states):
            pairs[spin] += size * totals[spin]
            fewest = min(fewest, pairs[spin])
        total = np.uint64(0)
        for spin in range(n_states):
            weight, excess, bit = np.uint64(1 << 31), pairs[spin] - fewest, 0
            while excess and weight:
                if excess & 1:
                    weight = (weight * decay[bit]) >> np.uint64(31)
                excess >>= 1
                bit += 1
            total += weight >> np.uint64(7)
            weights[spin] = total
        target, chosen = (np.uint64(draws[root]) * total) >> np.uint64(31), 0
        while weights[chosen] <= target:
            chosen += 1
        totals[chosen] += size
        member = root
        while member >= 0:
            states[member] = chosen
            member = following[member]


@kernel
def sweep_chain(
    graph: tuple[Array, ...], chain: tuple[Array, ...], plan: tuple[int, ...], together: Array, largest: Array
) -> None:
    """Run one chain; the tuples hold the fields of SpinGraph, one row of Chains, and Sweeps."""
    first, second = graph[0], graph[1]
    key, thresholds, decay, states = chain
    sampler, n_states, start, measure_from, stop = plan
    n_items, n_edges = len(states), len(first)
    numbers, bonds = np.empty(n_edges, np.uint32), np.empty(n_edges + 1, np.uint32)
    undrawn = np.empty(n_edges, np.uint8)
    roots, draws = np.empty(n_items, np.uint32), np.empty(n_items, np.uint32)
    sizes, seeded = np.empty(n_items, np.int32), np.zeros(n_items, np.uint8)
    compared = np.uint32(_SPIN if sampler == _PENALIZED else 0xFFFFFFFF)
    # The pass over the edges that starts a sweep also measures the sweep before it.
    for sweep in range(start, stop + 1):
        stream = _stream(key, sweep, _BONDS)
        low, high = np.uint32(stream), np.uint32(stream >> np.uint64(32))
        for edge in range(n_edges):
            undrawn[edge] = _draw(np.uint32(edge), low, high) >= thresholds[edge]
        n_bonds = _draw_bonds(first, second, states, undrawn, numbers, bonds)
        if sweep > max(start, measure_from):
            for edge in range(n_edges):
                together[edge] += np.uint32(numbers[edge] & compared) == 0
        if sweep == stop:
            break
        _unite(first, second, bonds[:n_bonds], roots)
        if sweep >= measure_from:
            _record_largest(roots, sizes, largest[sweep - measure_from])
        if sampler != _PLAIN:
            _fill(_stream(key, sweep, _SEEDS), draws)
            for item in range(n_items):
                seeded[item] = 0
                seeded[roots[item]] |= draws[item] & 1
        _fill(_stream(key, sweep, _SPINS), draws)
        if sampler == _PENALIZED:
            _respin_with_penalty(graph, (roots, seeded, draws), decay, n_states, states)
        # First the state that each item would give its cluster if it were the root.
        for item in range(n_items):
            spin = np.uint32((np.uint64(draws[item]) * np.uint64(np.uint32(n_states))) >> np.uint64(31))
            stays = (sampler == _PENALIZED) | ((sampler != _PLAIN) & (seeded[item] == 0))
            draws[item] = (item << SPIN_BITS) | (np.uint32(states[item] & _SPIN) if stays else spin)
        for item in range(n_items):
            states[item] = draws[roots[item]]
