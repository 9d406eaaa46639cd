import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from gpucluster import MacrostateClustering


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n_items", "noise"), [(200, 0.05), (400, 0.05), (600, 0.1), (1500, 0.1)])
def test_moons_are_two(n_items, noise, seed):
    values, truth = make_moons(n_items, noise=noise, random_state=seed)
    assert adjusted_rand_score(truth, MacrostateClustering().fit_predict(values)) > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_sparse_spirals_are_three(seed):
    truth, along = np.repeat(range(3), 100), np.tile(np.linspace(0.15, 1, 100) ** 0.5, 3)
    angles = 2 * np.pi * (1.3 * along + truth / 3)
    values = along[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    values += np.random.default_rng(seed).normal(0, 0.005, values.shape)
    assert adjusted_rand_score(truth, MacrostateClustering().fit_predict(values)) > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_a_line_or_a_ring_is_one_cluster(seed):
    along = np.random.default_rng(seed).uniform(0, 2 * np.pi, 600)
    ring = np.column_stack([np.cos(along), np.sin(along)]) + np.random.default_rng(seed).normal(
        0, 0.02, (600, 2)
    )
    assert [MacrostateClustering().fit(values).n_clusters_ for values in (along[:, None], ring)] == [1, 1]
