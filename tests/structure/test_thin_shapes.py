import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score, homogeneity_score

from gpucluster import MacrostateClustering


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_items", "noise"), [(200, 0.05), (400, 0.05)])
def test_moons_are_two(n_items, noise, seed):
    values, truth = make_moons(n_items, noise=noise, random_state=seed)
    assert adjusted_rand_score(truth, MacrostateClustering().fit_predict(values)) > 0.95


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_items", [600, 1500])
def test_noisy_moons_may_be_cut_but_are_never_mixed(n_items, seed):
    values, truth = make_moons(n_items, noise=0.1, random_state=seed)
    assert homogeneity_score(truth, MacrostateClustering().fit_predict(values)) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_a_line_or_a_ring_is_one_cluster(seed):
    along = np.random.default_rng(seed).uniform(0, 2 * np.pi, 600)
    ring = np.column_stack([np.cos(along), np.sin(along)]) + np.random.default_rng(seed).normal(
        0, 0.02, (600, 2)
    )
    assert [MacrostateClustering().fit(values).n_clusters_ for values in (along[:, None], ring)] == [1, 1]
