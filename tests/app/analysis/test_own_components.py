"""A cluster's own components, against an SVD of its residuals."""

import numpy as np
import pytest
from scipy import sparse

from gpucluster.app.subclusters import components
from gpucluster.app.subclusters.components import OwnCluster, OwnFeatures
from gpucluster_backends.arrays import fetch


def scores_of(run, counts, depths, wrap, without_offsets):
    """Return the second look's scores, and those of an SVD."""
    means = counts.sum(axis=0) / depths.sum()
    residuals = (counts - depths[:, None] * means) / np.sqrt(depths)[:, None]
    factors = 1 / residuals.std(axis=0)
    residuals *= factors
    if without_offsets:
        residuals -= np.outer(residuals @ factors, factors) / (factors @ factors)
    left, lengths, _ = np.linalg.svd(residuals, full_matrices=False)
    backend, features = run.backend, OwnFeatures(np.arange(len(means)), means, factors)
    with backend.active():
        cluster = OwnCluster(backend.to_device(wrap(counts)), depths, features, without_offsets)
        signals = components.find_signals(cluster, components.own_gram(backend, cluster))
        found = signals and fetch(components.own_scores(backend, cluster, signals))
    return found, left * lengths / np.sqrt(depths)[:, None]


@pytest.mark.parametrize("without_offsets", [False, True])
@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
@pytest.mark.parametrize("n_items", [70, 300])
def test_scores_of_fewer_items_than_features_and_of_more(run, rng, n_items, wrap, without_offsets):
    depths, rates = rng.lognormal(0, 0.3, n_items), np.full((n_items, 100), 2.0)
    rates[:20, :30] = 5
    counts = rng.poisson(depths[:, None] * rates).astype(float)
    found, expected = scores_of(run, counts, depths, wrap, without_offsets)
    np.testing.assert_allclose(abs(found), abs(expected[:, :5]) * [1, 0.5, 0.5, 0.5, 0.5], atol=1e-8)


@pytest.mark.parametrize("n_items", [70, 300])
def test_noise_is_ruled_out_without_an_eigenproblem(run, rng, monkeypatch, n_items):
    monkeypatch.setattr(components, "leading_eigenpairs", None)
    counts = rng.poisson(2.0, (n_items, 100)).astype(float)
    assert scores_of(run, counts, np.ones(n_items), np.array, without_offsets=False)[0] is None
