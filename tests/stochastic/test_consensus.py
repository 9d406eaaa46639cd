import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from gpucluster import StochasticClustering
from tests.data import blobs


def noisy_labelings(rng, n_items, n_runs, reducible=False):
    truth = np.sort(rng.choice(3, n_items, p=[0.5, 0.3, 0.2]))
    chance = rng.integers(3, size=(n_items, n_runs)) + 3 * truth[:, None] * reducible
    return np.where(rng.random((n_items, n_runs)) < 0.8, truth[:, None] * (1 + 2 * reducible), chance), truth


def sinkhorn_knopp(matrix):
    for _ in range(3000):
        matrix = matrix / matrix.sum(axis=0)
        matrix = matrix / matrix.sum(axis=1, keepdims=True)
    return matrix


@pytest.mark.parametrize("reducible", [False, True])
@pytest.mark.parametrize("n_items", [40, 200])
def test_factored_form_equals_the_dense_computation(backend, rng, n_items, reducible):
    runs, truth = noisy_labelings(rng, n_items, 20, reducible)
    runs[rng.random(runs.shape) < 0.1] = -1
    s = ((runs[:, None] == runs) & (runs >= 0)).sum(axis=2).astype(float)
    p = sinkhorn_knopp(s)
    same = truth[:, None] == truth
    for affinity, given in [("labelings", runs), ("precomputed", s), ("precomputed", sparse.csr_array(s))]:
        model = StochasticClustering(affinity=affinity, backend=backend).fit(given)
        np.testing.assert_array_equal(model.labels_, truth)
        np.testing.assert_array_equal(model.consensus_block([3, 1], range(9)), s[[3, 1], :9])
        np.testing.assert_allclose(model.consensus_block(scaled=True), p, atol=1e-10)
        np.testing.assert_allclose(
            model.eigenvalues_, np.linalg.eigvalsh(p)[::-1][: len(model.eigenvalues_)], atol=1e-10
        )
        np.testing.assert_allclose(model.memberships_, p @ np.eye(3)[truth], atol=1e-10)
        assert model.uncoupling() == pytest.approx(s[~same].sum() / s.sum(), abs=1e-10)
        assert model.uncoupling(truth == 0, scaled=True) == pytest.approx(
            2 * p[truth == 0][:, truth > 0].sum() / n_items, abs=1e-10
        )
        shares = np.ma.array(
            s / np.sqrt(np.outer(s.diagonal(), s.diagonal())), mask=~same | np.eye(n_items, dtype=bool)
        )
        np.testing.assert_allclose(model.item_consensus_, shares.mean(axis=1))
        np.testing.assert_allclose(
            model.cluster_consensus_, [shares[truth == cluster].mean() for cluster in range(3)]
        )
        complement, own = model.stochastic_complement(1), truth == 1
        np.testing.assert_allclose([complement.sum(axis=0), complement.sum(axis=1)], 1, atol=1e-9)
        returns = (
            p[own][:, ~own]
            @ np.linalg.pinv(np.eye((~own).sum()) - p[~own][:, ~own], rtol=1e-9)
            @ p[~own][:, own]
        )
        np.testing.assert_allclose(complement, p[own][:, own] + returns, atol=1e-6)


def test_labels_of_any_type_with_gaps(backend, rng):
    runs, truth = noisy_labelings(rng, 60, 12)
    table = pd.DataFrame(runs).astype(object)
    table[0], table[1], table[2] = table[0].map("abc".__getitem__), table[1] + 0.5, pd.Categorical(table[2])
    table.iloc[0, 0], table.iloc[1, 1], table.iloc[2, 3] = None, np.nan, -1
    table.iloc[59] = None
    model = StochasticClustering(affinity="labelings", backend=backend).fit(table)
    assert model.labels_.tolist() == [*truth[:59], -1]
    assert model.consensus_block(range(4)).diagonal().tolist() == [11, 11, 11, 12]
    assert model.predict([["c", 2.5, *[2] * 9, "unseen"], ["unseen"] * 12]).tolist() == [2, -1]


def test_random_labelings_are_one_cluster(backend, rng):
    model = StochasticClustering(affinity="labelings", backend=backend).fit(rng.integers(4, size=(200, 30)))
    assert model.n_clusters_ == 1
    assert "runner-up" in model.explanation_


def test_shared_neighbours_count_the_intersection(backend):
    values = blobs()[0]
    listed = (cdist(values, values).argsort().argsort() <= 8).astype(int)
    model = StochasticClustering(affinity="shared_neighbors", n_neighbors=8, backend=backend).fit(values)
    np.testing.assert_array_equal(model.consensus_block(), listed @ listed.T)


def test_a_block_separates_clusters_that_one_vector_puts_at_one_level(backend):
    truth = np.repeat([0, 1, 2], 10)
    s, start = 20.0 * (truth[:, None] == truth) + 1, np.array([1.0, 1.0, 2.0])[truth]
    model = StochasticClustering(affinity="precomputed", backend=backend)
    assert np.ptp(model.fit(s, start_vector=start).trajectory_[-1, :20]) < 1e-12
    assert model.fit_predict(s).tolist() == truth.tolist()
    assert model.set_params(n_vectors=1).fit(s).trajectory_.sum(axis=1) == pytest.approx(1)


def test_a_matrix_that_cannot_be_balanced_warns(backend):
    star = np.zeros((5, 5))
    star[0, 1:] = star[1:, 0] = 1
    with pytest.warns(ConvergenceWarning, match="residual"):
        StochasticClustering(affinity="precomputed", backend=backend).fit(star)


def test_memory_is_linear(rng):
    runs = noisy_labelings(rng, 20_000, 20)[0]
    model = StochasticClustering(affinity="labelings").fit(runs[::5])
    tracemalloc.start()
    model.fit(runs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000**2 / 30
