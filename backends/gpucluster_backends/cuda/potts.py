"""Queue Potts sweeps on the device: three launches a sweep, and no wait."""

from typing import Any

import numpy as np

from gpucluster_backends.arrays import Device
from gpucluster_backends.cuda.launch import Kernels
from gpucluster_backends.protocol import N_LARGEST, Chains, Sampler, SpinGraph, Sweeps


def run_sweeps(
    xp: Any, kernels: Kernels, graph: SpinGraph, chains: Chains, sweeps: Sweeps
) -> tuple[Device, Device]:
    """Implement `Backend.potts_sweeps` for the samplers without a penalty."""
    (n_chains, n_items), n_edges = chains.states.shape, len(graph.first)
    n_measured = sweeps.stop - sweeps.measure_from
    together = xp.zeros((n_chains, n_edges), np.uint32)
    largest = xp.zeros((n_chains, n_measured, N_LARGEST), np.int32)
    parent = xp.empty((n_chains, n_items), np.int32)
    parent[:] = xp.arange(n_items, dtype=np.int32)
    sizes = xp.zeros(parent.shape, np.int32)
    seeded = xp.full(1 if sweeps.sampler == Sampler.SWENDSEN_WANG else parent.shape, -1, np.int32)
    sampler, n_states = np.int32(sweeps.sampler), np.int32(sweeps.n_states)
    shape, states = (n_items, n_chains, chains.keys), chains.states

    for number in range(sweeps.start, sweeps.stop + 1):
        sweep = np.int32(number)
        counting = np.int32(number > max(sweeps.start, sweeps.measure_from))
        drawing = np.int32(number < sweeps.stop)
        edges = (graph.first, graph.second, n_edges, *shape, chains.thresholds, states)
        kernels.launch(
            "potts.draw_bonds", n_edges, *edges, sweep, counting, drawing, parent, together, rows=n_chains
        )
        if not drawing:
            break
        clusters = (parent, states, sizes, seeded)
        kernels.launch("potts.gather_clusters", n_items, *shape, sweep, sampler, *clusters, rows=n_chains)
        step = (sweep, sampler, n_states, max(-1, number - sweeps.measure_from), n_measured)
        kernels.launch("potts.respin", n_items, *shape, *step, *clusters, largest, rows=n_chains)
    return together, largest
