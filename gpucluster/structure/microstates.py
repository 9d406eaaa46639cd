"""A graph that is small enough to search on the host: the items themselves, or lumps of them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.graph.lumping import Lumping, lumped, state_of_items
from gpucluster.spectrum.modes import Chain
from gpucluster.structure import constants
from gpucluster_backends.arrays import Anywhere, Csr, Host, entry_rows, fetch, is_on_device, with_entries
from gpucluster_backends.protocol import Backend


class Microstates(NamedTuple):
    chain: Chain
    overlaps: Csr | None
    """The shared-neighbour weights between states and, on the diagonal, within them; or None."""
    of_item: Host
    rounds: list[Lumping]
    """Empty if the states are the items."""

    def items_in(self, states: Host) -> Host:
        inside = np.zeros(len(self.chain), bool)
        inside[states] = True
        return np.flatnonzero(inside[self.of_item])


def chain_of(graph: Csr) -> Chain:
    """Return the random walk on a CSR graph whose diagonal is the flow that stays."""
    between = with_entries(graph, np.where(entry_rows(graph) == graph.indices, 0, graph.data)).copy()
    between.eliminate_zeros()
    return Chain(between, np.maximum(graph.sum(axis=1), 1e-300))


def graph_of(chain: Chain) -> Csr:
    staying = np.maximum(chain.masses - chain.flows.sum(axis=1), 0)
    return sparse.csr_array(sparse.csr_array(chain.flows) + sparse.diags_array(staying))


def microstates(
    backend: Backend, flows: Anywhere, overlaps: Anywhere, n_states: int | None = None
) -> Microstates:
    """Lump a graph to about `n_states`. By default a large one gets 1,200 to 3,000, and a small one stays."""
    n_items = flows.shape[0]
    if n_states is None and n_items <= constants.LUMP_FROM:
        if is_on_device(flows):  # in the fewest bytes that hold them
            columns, starts = fetch(flows.indices.astype(np.uint16)).astype(np.int32), fetch(flows.indptr)
            flows = sparse.csr_array((fetch(flows.data), columns, starts.astype(np.int32)), flows.shape)
        if overlaps is not None:
            overlaps = with_entries(flows, fetch(overlaps.data.astype(np.float32)).astype(float))
        with backend.on_host("small graph"):
            return Microstates(chain_of(flows), overlaps, np.arange(n_items), [])
    graph, rounds = lumped(backend, flows, n_states or min(max(n_items // 100, 1200), 3000))
    of_item = state_of_items(backend, rounds, n_items)
    if overlaps is not None:
        overlaps = fetch(backend.contract(backend.resident(overlaps), of_item, graph.shape[0]))
    with backend.on_host("small graph"):
        return Microstates(chain_of(fetch(graph)), overlaps, backend.to_host(of_item), rounds)
