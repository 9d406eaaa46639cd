"""Lump the items of a large chain into microstates, as Markov state models do, and come back.

Each state joins its strongest neighbour, so lumps seldom cross a bottleneck, and the slow processes
survive in a chain that is small enough to solve exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.graph.edges import Edges, components
from gpucluster.graph.partitions import indicator
from gpucluster.spectrum.modes import Chain
from gpucluster_backends.protocol import Array, Backend

_WEAKEST_JOIN = 0.01
"""A state that sends less than this share of its mass to any neighbour is a cluster in the making."""
_RELAXATIONS = 3


class Level(NamedTuple):
    chain: Chain
    lumps: Array
    """Each state's number in the next, coarser chain."""


def lumped(backend: Backend, chain: Chain, most_states: int) -> tuple[Chain, list[Level]]:
    """Return a chain of at most about `most_states`, and the finer ones that lead to it."""
    levels: list[Level] = []
    while len(chain) > most_states and chain.flows.nnz:
        roots = components(backend, _strongest_links(chain))
        lumps = (np.cumsum(roots == np.arange(len(roots)), dtype=np.int32) - 1)[roots]
        if (n_lumps := lumps.max() + 1) > 0.9 * len(chain):
            break
        levels.append(Level(chain, lumps))
        renamed = sparse.csr_array(
            (chain.flows.data, lumps[chain.flows.indices], chain.flows.indptr), (len(chain), n_lumps)
        )
        flows = sparse.csr_array(indicator(lumps).T) @ renamed
        flows.data[flows.indices == np.repeat(np.arange(n_lumps), np.diff(flows.indptr))] = 0
        flows.eliminate_zeros()
        chain = Chain(flows, np.bincount(lumps, chain.masses))
    return chain, levels


def _strongest_links(chain: Chain) -> Edges:
    flows, counts = chain.flows, np.diff(chain.flows.indptr)
    linked = np.flatnonzero(counts)
    # Measured against the neighbour's mass, so that large lumps do not swallow all around them.
    pull = flows.data / np.sqrt(chain.masses)[flows.indices]
    best = np.flatnonzero(pull == np.repeat(np.maximum.reduceat(pull, flows.indptr[linked]), counts[linked]))
    best = best[np.searchsorted(best, flows.indptr[linked])]
    links = Edges(len(chain), linked.astype(np.int32), flows.indices[best].astype(np.int32), flows.data[best])
    return links.where(links.values >= _WEAKEST_JOIN * chain.masses[linked])


def spread_back(backend: Backend, levels: list[Level], memberships: Array, relax: bool) -> Array:
    """Carry memberships from microstates to items, letting them diffuse a little at every level.

    Each step takes weighted means, so rows stay non-negative and keep their sums.
    """
    values = backend.to_device(memberships)
    for chain, lumps in reversed(levels):
        values, flows = values[backend.to_device(lumps)], backend.to_device(chain.flows)
        leaving = chain.flows.sum(axis=1)
        staying = np.maximum(chain.masses - leaving, 0)
        stays, totals = backend.to_device(staying[:, None]), backend.to_device((staying + leaving)[:, None])
        for _ in range(_RELAXATIONS * relax):
            values = (backend.product(flows, values) + stays * values) / totals
    return backend.to_host(values)
