import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from gpucluster.execution.run import Run
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.weights import neighbor_graph
from gpucluster.spectrum.modes import Chain, all_rates, slow_modes
from gpucluster.structure.evidence import candidates, mode_partition, most_evidence
from gpucluster.structure.global_spectrum import walk_on
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.selection import select_backend


@pytest.mark.parametrize("seed", range(12))
def test_the_best_candidate_is_found_however_weak_the_evidence(seed):
    run, n_items = Run(select_backend("cpu")), 60
    chain = walk_on(
        neighbor_graph(run, DenseSpace(np.random.default_rng(seed).normal(size=(n_items, 9)))).local_weights()
    )
    modes, shares = (
        slow_modes(run.backend, chain, np.zeros(n_items, int), 14),
        chain.masses / chain.masses.sum(),
    )

    def evidence(m):  # the formula of docs/rules.md, with the fit by least squares
        members = np.eye(m)[mode_partition(modes.vectors[:, :m], shares)] * np.sqrt(shares)[:, None]
        missed = np.linalg.lstsq(modes.vectors[:, :m] * np.sqrt(shares)[:, None], members)[1].sum()
        gap = (modes.rates[m] + 0.1 / n_items) / (modes.rates[m - 1] + 0.1 / n_items)
        return (m - 1) * np.log(gap) / (0.02 + missed) / (1 + 10 * m / n_items) ** 2

    best, expected = candidates(modes, chain.masses, n_items)[0], max(range(2, 14), key=evidence)
    assert (best.n_clusters, best.evidence) == (expected, pytest.approx(evidence(expected)))


@pytest.mark.parametrize("seed", range(6))
def test_the_rates_alone_bound_the_evidence(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(120, 2 + seed)) + seed * rng.normal(size=(3, 2 + seed))[np.arange(120) % 3]
    flows = squareform(np.exp(-pdist(points)))
    chain = Chain(sparse.csr_array(flows), flows.sum(axis=1))
    modes, rates = slow_modes(CpuBackend(1), chain, np.zeros(120, int), 20), all_rates(chain)[:20]
    np.testing.assert_allclose(rates, modes.rates, atol=1e-12)
    assert 0 < candidates(modes, chain.masses, 120)[0].evidence <= most_evidence(rates, 120) * (1 + 1e-6)
