"""Potts sweeps of one chain. kernels/potts.cu makes the same draws and gives the same bits."""

import numpy as np

from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.compile import kernel
from gpucluster_backends.cpu.lanes import LANES, draw, draw_bonds
from gpucluster_backends.cpu.moves import split_mix
from gpucluster_backends.cpu.union_find import unite
from gpucluster_backends.protocol import N_LARGEST, SPIN_BITS, Sampler

_SPIN = (1 << SPIN_BITS) - 1
_GLANCE = 256
"""Sizes whose largest is found in vector lanes, to see whether any of them ranks."""
_BONDS, _SPINS, _SEEDS = 0, 1, 2
_PLAIN, _PENALIZED = int(Sampler.SWENDSEN_WANG), int(Sampler.PENALIZED_WOLFF)


@kernel
def _stream(key: Host, sweep: int, purpose: int) -> Host:
    """SplitMix64 at a place fixed by the sweep and by what the numbers are for."""
    return split_mix(key, 3 * sweep + purpose)


@kernel
def _fill(stream: Host, out: Host) -> None:
    low, high = np.uint32(stream), np.uint32(stream >> np.uint64(32))
    for counter in range(len(out)):
        out[counter] = draw(np.uint32(counter), low, high)


@kernel
def _draw_bonds(arrays: tuple[Host, ...], stream: Host, compared: int) -> int:
    """Run `draw_bonds`, and do the same for the edges after its last whole block."""
    first, second, thresholds, states, together, bond_first, bond_second = arrays
    low, high = np.uint32(stream), np.uint32(stream >> np.uint64(32))
    count = draw_bonds(arrays, low, high, compared)
    for edge in range(len(first) // LANES * LANES, len(first)):
        difference = states[first[edge]] ^ states[second[edge]]
        together[edge] += compared != 0 and difference & compared == 0
        bond_first[count], bond_second[count] = first[edge], second[edge]
        count += difference & _SPIN == 0 and draw(np.uint32(edge), low, high) < thresholds[edge]
    return count


@kernel
def _record_largest(roots: Host, sizes: Host, largest: Host) -> None:
    for item in range(len(roots)):
        sizes[item] = 0
    for item in range(len(roots)):
        sizes[roots[item]] += 1
    least = 0
    for start in range(0, len(sizes), _GLANCE):
        some, most = sizes[start : start + _GLANCE], np.int32(0)
        for item in range(len(some)):
            most = max(most, some[item])
        if most <= least:
            continue
        for size in some:
            if size > least:
                for rank in range(N_LARGEST):
                    size, largest[rank] = min(size, largest[rank]), max(size, largest[rank])
                least = largest[N_LARGEST - 1]


@kernel
def _respin_with_penalty(
    graph: tuple[Host, ...], clusters: tuple[Host, Host, Host], decay: Host, n_states: int, states: Host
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
    graph: tuple[Host, ...], chain: tuple[Host, ...], plan: tuple[int, ...], together: Host, largest: Host
) -> None:
    """Run one chain; the tuples hold the fields of SpinGraph, one row of Chains, and Sweeps."""
    first, second = graph[0], graph[1]
    key, thresholds, decay, states = chain
    sampler, n_states, start, measure_from, stop = plan
    n_items, n_edges = len(states), len(first)
    bond_first, bond_second = np.empty(n_edges + 1, np.uint32), np.empty(n_edges + 1, np.uint32)
    arrays = (first, second, thresholds, states, together, bond_first, bond_second)
    roots, draws = np.empty(n_items, np.uint32), np.empty(n_items, np.uint32)
    sizes, seeded = np.empty(n_items, np.int32), np.zeros(n_items, np.uint8)
    compared = np.uint32(_SPIN if sampler == _PENALIZED else 0xFFFFFFFF)
    # The pass over the edges that starts a sweep also measures the sweep before it.
    for sweep in range(start, stop + 1):
        counted = np.uint32(compared if sweep > max(start, measure_from) else 0)
        n_bonds = _draw_bonds(arrays, _stream(key, sweep, _BONDS), counted)
        if sweep == stop:
            break
        unite(bond_first[:n_bonds], bond_second[:n_bonds], roots)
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
