"""Memberships for any number of clusters, at a cost in proportion to that number.

The papers' linear program has m² variables. Here the clusters' indicators diffuse until little but
slow modes is left in them, and the same program then mixes them a few neighbours at a time.
"""

import numpy as np
from scipy import sparse

from gpucluster.graph.edges import nearby_order
from gpucluster.graph.partitions import dense_indicator
from gpucluster.macrostate.refinement import Refined, refine_mixture
from gpucluster_backends.arrays import Anywhere, Device, Host, entry_rows, fetch, row_sums, with_entries
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

_MOST_STEPS = 16
_HALF_GONE = 0.6
"""Diffusion ends before any cluster's items keep less than this share of their membership."""
_AT_ONCE = 6
_PURE = 0.99
"""Mixing cannot sharpen clusters that each hold some item this purely."""


def _lazy_walk(backend: Backend, graph: Device, masses: Device) -> tuple[Device, Device]:
    """Return a step's matrix, and the share of each state that stays. Steps this short keep that positive."""
    xp, rows = backend.xp, entry_rows(graph)
    flows = xp.where(rows == graph.indices, 0.0, graph.data)
    leaving = row_sums(with_entries(graph, flows))
    shares = 1 / xp.maximum(1.25 * leaving, masses)
    return with_entries(graph, flows * shares[rows]), (1 - shares * leaving)[:, None]


def _diffused(backend: Backend, graph: Device, masses: Device, labels: Host) -> Host:
    """Let the indicators of the clusters diffuse. Rows stay non-negative and keep their sums."""
    xp, count = backend.xp, int(labels.max()) + 1
    walk, staying = _lazy_walk(backend, graph, masses)
    clusters = backend.to_device(labels.astype(np.int32))
    memberships = dense_indicator(backend, clusters)
    (inside,) = xp.nonzero(clusters >= 0)
    own = clusters[inside]
    weights = masses[inside] / backend.totals(own, masses[inside], count)[own]
    for step in range(_MOST_STEPS):
        moved = backend.product(walk, memberships)
        moved += staying * memberships
        if step and float(backend.totals(own, weights * moved[inside, own], count).min()) < _HALF_GONE:
            break
        memberships = moved
    return backend.to_host(memberships)


def _neighboring(flows: Host) -> list[Host]:
    """Sort the clusters so that coupled ones are near each other, and take them a few at a time."""
    np.fill_diagonal(flows, 0)
    strong = sparse.csr_array(flows > 0.2 * flows.max(axis=1, keepdims=True))
    order = nearby_order(strong)
    coupled = np.asarray(flows.any(axis=1))
    order = order[coupled[order]]
    return np.array_split(order, -(-len(order) // _AT_ONCE)) if len(order) else []


def sharpened(backend: Backend, graph: Anywhere, labels: Host) -> Refined:
    """Return memberships for the states of a CSR graph, whose diagonal is the flow that stays."""
    count = int(labels.max()) + 1
    require_memory(48 * len(labels) * count, "The table of memberships", "Raise min_cluster_size.")
    graph = backend.resident(graph)
    masses = backend.xp.maximum(row_sums(graph), 1e-300)
    memberships = _diffused(backend, graph, masses, labels)
    between = fetch(backend.contract(graph, backend.to_device((labels + 1).astype(np.int32)), count + 1))
    with backend.on_host("linear programs"):
        return _mixed(between.toarray()[1:, 1:], backend.to_host(masses), labels, memberships)


def _mixed(between: Host, masses: Host, labels: Host, memberships: Host) -> Refined:
    n_programs = 0
    for clusters in _neighboring(between):
        place = np.ix_(np.flatnonzero(np.isin(labels, clusters)), clusters)
        totals = np.maximum(memberships[place].sum(axis=1, keepdims=True), 1e-300)
        shares = memberships[place] / totals
        if shares.max(axis=0).min() < _PURE:
            refined = refine_mixture(shares, masses[place[0].ravel()])
            memberships[place], n_programs = totals * refined.memberships, n_programs + refined.n_programs
    return Refined(memberships, n_programs)
