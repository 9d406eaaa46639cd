"""Memberships for any number of clusters, at a cost in proportion to that number.

The papers' linear program has m² variables. Here the clusters' indicators diffuse until little but
slow modes is left in them, and the same program then mixes them a few neighbours at a time.
"""

import numpy as np
from scipy import sparse

from gpucluster.graph.edges import nearby_order
from gpucluster.graph.partitions import dense_indicator, indicator
from gpucluster.macrostate.refinement import Refined, refine_mixture
from gpucluster.spectrum.modes import Chain
from gpucluster_backends.arrays import Host, densified, row_sums
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import sum_down

_MOST_STEPS = 16
_HALF_GONE = 0.6
"""Diffusion ends before any cluster's items keep less than this share of their membership."""
_AT_ONCE = 6
_PURE = 0.99
"""Mixing cannot sharpen clusters that each hold some item this purely."""


def _diffused(backend: Backend, chain: Chain, labels: Host) -> Host:
    """Let the indicators of the clusters diffuse. Rows stay non-negative and keep their sums."""
    flows, masses = backend.to_device(chain.flows), backend.to_device(chain.masses)
    leaving = row_sums(flows)[:, None]
    # Steps this short keep every weight positive, whatever the masses are.
    shares = 1 / backend.xp.maximum(1.25 * leaving, masses[:, None])
    memberships = dense_indicator(backend, backend.to_device(labels))
    weights = memberships * masses[:, None]
    weights /= sum_down(weights)
    for step in range(_MOST_STEPS):
        moved = memberships + shares * (backend.product(flows, memberships) - leaving * memberships)
        if step and float(sum_down(weights * moved).min()) < _HALF_GONE:
            break
        memberships = backend.xp.maximum(moved, 0.0)
    return backend.to_host(memberships)


def _neighboring(chain: Chain, labels: Host) -> list[Host]:
    """Sort the clusters so that coupled ones are near each other, and take them a few at a time."""
    members = indicator(labels)
    flows = densified(members.T @ chain.flows @ members)
    np.fill_diagonal(flows, 0)
    strong = sparse.csr_array(flows > 0.2 * flows.max(axis=1, keepdims=True))
    order = nearby_order(strong)
    order = order[flows.any(axis=1)[order]]
    return np.array_split(order, -(-len(order) // _AT_ONCE)) if len(order) else []


def sharpened(backend: Backend, chain: Chain, labels: Host) -> Refined:
    """Return memberships for the states of a host chain, given their clusters."""
    require_memory(
        48 * len(labels) * (labels.max() + 1), "The table of memberships", "Raise min_cluster_size."
    )
    memberships = _diffused(backend, chain, labels)
    with backend.on_host("linear programs"):
        return _mixed(chain, labels, memberships)


def _mixed(chain: Chain, labels: Host, memberships: Host) -> Refined:
    n_programs = 0
    for clusters in _neighboring(chain, labels):
        place = np.ix_(np.flatnonzero(np.isin(labels, clusters)), clusters)
        totals = np.maximum(memberships[place].sum(axis=1, keepdims=True), 1e-300)
        shares = memberships[place] / totals
        if shares.max(axis=0).min() < _PURE:
            refined = refine_mixture(shares, chain.masses[place[0].ravel()])
            memberships[place], n_programs = totals * refined.memberships, n_programs + refined.n_programs
    return Refined(memberships, n_programs)
