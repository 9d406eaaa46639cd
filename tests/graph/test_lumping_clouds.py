import numpy as np
from scipy import sparse

from gpucluster.graph.lumping import lumped, state_of_items
from gpucluster_backends.arrays import fetch


def test_lumping_does_not_stall_where_every_link_is_weak(run, rng):
    """Each state has 149 even links, as the lumps of a cloud of 100,000 items have."""
    side = np.arange(300) % 2
    weights = np.triu(rng.uniform(1, 1.2, (300, 300)) * np.where(side[:, None] == side, 1, 1e-3), 1)
    graph, rounds = run.stage("lumping", lumped, sparse.csr_array(weights + weights.T), 20)
    states = fetch(run.stage("lumping", state_of_items, rounds, 300))
    assert graph.shape[0] <= 30 and not set(states[side == 0]) & set(states[side == 1])
