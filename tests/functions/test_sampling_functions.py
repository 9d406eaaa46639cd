"""`potts_chains` against exact enumeration, and the stochastic steps against their definitions."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse

from gpucluster import (
    ConvergenceWarning,
    InputError,
    PottsClustering,
    StochasticClustering,
    doubly_stochastic,
    potts_chains,
    power_iteration,
)
from gpucluster_backends.arrays import densified
from tests.data import blobs, same_clusters


def small_magnet(rng):
    upper = np.triu(rng.uniform(0.3, 1.5, (6, 6)) * (rng.random((6, 6)) < 0.6), 1)
    return upper + upper.T


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["swendsen_wang", "wolff"])
def test_correlations_are_those_of_all_states_summed(call, rng, sampler):
    couplings, temperatures = small_magnet(rng), [1.5, 0.6]
    found = call(
        potts_chains, couplings, temperatures, n_states=3, n_sweeps=6000, n_chains=2, sampler=sampler
    )
    np.testing.assert_array_equal(found.edges, np.argwhere(np.triu(couplings)))
    spins, (first, second) = np.array(list(product(range(3), repeat=6))), found.edges.T
    agree = spins[:, first] == spins[:, second]
    for temperature, correlations in zip(temperatures, found.correlations, strict=True):
        weights = np.exp(agree @ couplings[first, second] / temperature)
        np.testing.assert_allclose(correlations, weights @ agree / weights.sum(), atol=0.03)
    assert found.sizes.shape == (2, 6000, 6) and (found.sizes.sum(axis=2) == 6).all()


def test_one_seed_gives_the_estimators_samples_on_every_backend(call):
    settings = {"temperatures": [0.5], "n_sweeps": 30, "random_state": 4}
    model = PottsClustering(affinity="precomputed", backend="cpu", **settings)
    model.fit(couplings := small_magnet(np.random.default_rng(1)))
    found = call(potts_chains, sparse.csr_array(couplings), **settings)
    np.testing.assert_array_equal(found.correlations[0], model.correlations_.toarray()[*found.edges.T])
    other = potts_chains(couplings, **settings | {"random_state": 5})
    assert not np.array_equal(other.correlations, found.correlations)


def test_a_magnet_without_couplings_has_no_edges():
    found = potts_chains(np.eye(3), 1.0, n_sweeps=4)
    assert found.edges.shape == (0, 2) and found.sizes[0, 0].tolist() == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("seed", range(2))
def test_scaling_is_that_of_sinkhorn_and_knopp(call, stored, seed):
    S = small_magnet(np.random.default_rng(seed)) + np.eye(6)
    expected = S.copy()
    for _ in range(2000):
        expected = (expected / expected.sum(axis=0)).T
    found = call(doubly_stochastic, stored(S))
    assert sparse.issparse(found) == (stored is sparse.csr_array)
    np.testing.assert_allclose(densified(found), expected, atol=1e-9)


def test_a_matrix_that_cannot_be_scaled_warns():
    with pytest.warns(ConvergenceWarning, match="positive diagonal"):
        doubly_stochastic([[0, 1, 1], [1, 0, 0], [1, 0, 0]])


@pytest.mark.parametrize("leak", [0, 0.05])
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_power_iteration_finds_the_blocks_and_their_eigenvectors(call, rng, stored, leak):
    truth = blobs()[1]
    S = np.where(truth[:, None] == truth, 1, leak) * rng.uniform(0.5, 1, (120, 120))
    P = doubly_stochastic(S + S.T)
    labels, vectors = call(power_iteration, stored(P), 3)
    np.testing.assert_array_equal(labels, truth)
    leading = np.linalg.eigh(P)[1][:, -3:]
    np.testing.assert_allclose(leading @ (leading.T @ vectors), vectors, atol=1e-4)
    assert same_clusters(
        StochasticClustering(affinity="precomputed", n_clusters=3).fit_predict(S + S.T), labels
    )


def test_one_cluster_and_as_many_as_items():
    assert power_iteration(np.full((4, 4), 0.25), 1).labels.tolist() == [0] * 4
    assert power_iteration(np.eye(4), 4).labels.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (potts_chains, (-np.ones((2, 2)), 1.0), "negative"),
        (potts_chains, (np.ones((2, 2)), 0.0), "above zero"),
        (doubly_stochastic, (np.triu(np.ones((3, 3))),), "not symmetric"),
        (doubly_stochastic, (np.diag([1.0, 0, 1]),), "Row 1 of S"),
        (power_iteration, (np.ones((3, 3)), 2), "doubly_stochastic first"),
        (power_iteration, (np.eye(3), 4), "n_clusters"),
    ],
)
def test_bad_input_is_named(call, function, arguments, message):
    with pytest.raises(InputError, match=message):
        call(function, *arguments)
