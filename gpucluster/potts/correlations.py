"""Memberships from the spin correlations of parallel chains that start in the clusters."""

import numpy as np

from gpucluster.estimator.prediction import memberships_from_votes
from gpucluster.potts.sampling import bond_thresholds
from gpucluster_backends.arrays import Anywhere, Host, entry_rows, row_sums
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import DECAY_BITS, Backend, Chains, Sampler, SpinGraph, Sweeps

_N_STATES = 20
_TEMPERATURES = (0.05, 0.07, 0.09, 0.11)
"""As shares of an item's total coupling. Borders loosen at the first, and cores melt soon after the last."""
_BURN_IN, _SWEEPS = 2, 14


def memberships_from_chains(backend: Backend, weights: Anywhere, labels: Host, seed: int) -> tuple[Host]:
    """Share each item among the clusters by its couplings to their items, times P(same spin)."""
    xp, weights, count = backend.xp, backend.resident(weights), int(labels.max()) + 1
    require_memory(24 * len(labels) * count, "The table of memberships", "Raise min_cluster_size.")
    spins, rows, roots = backend.to_device(labels), entry_rows(weights), xp.sqrt(row_sums(weights))
    (once,) = xp.nonzero((rows < weights.indices) & (spins[rows] >= 0) & (spins[weights.indices] >= 0))
    first, second = rows[once], weights.indices[once].astype(np.int32)
    couplings = weights.data[once] / (roots[first] * roots[second])
    chains = Chains(
        backend.to_device(np.random.SeedSequence(seed).generate_state(len(_TEMPERATURES), np.uint64)),
        xp.concatenate([bond_thresholds(couplings, temperature)[None] for temperature in _TEMPERATURES]),
        xp.zeros((len(_TEMPERATURES), DECAY_BITS), np.uint64),
        xp.concatenate([(spins % _N_STATES).astype(np.uint32)[None]] * len(_TEMPERATURES)),
    )
    graph = SpinGraph(first, second, xp.zeros(len(labels) + 1, np.int64), xp.zeros(0, np.int32))
    together, _ = backend.potts_sweeps(
        graph, chains, Sweeps(Sampler.SWENDSEN_WANG, _N_STATES, 0, _BURN_IN, _SWEEPS)
    )
    shares = together.sum(axis=0, dtype=np.float64) / (len(_TEMPERATURES) * (_SWEEPS - _BURN_IN))
    pulls = couplings * ((_N_STATES - 1) * shares + 1)
    votes = xp.zeros(len(labels) * count)
    for item, other in ((first, second), (second, first)):
        votes += backend.totals(item.astype(np.int64) * count + spins[other], pulls, len(votes))
    return (backend.to_host(memberships_from_votes(votes.reshape(len(labels), count), spins)),)
