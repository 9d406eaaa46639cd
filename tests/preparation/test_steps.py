import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from gpucluster import Preparation
from gpucluster.preparation.depth import expected_log


def test_expression_preset_on_intensities(rng):
    values = rng.lognormal(6, rng.uniform(0.2, 1.5, 2500), (20, 2500))
    before, preparation = values.copy(), Preparation(preset="expression")
    prepared, logs = preparation.fit_transform(values), np.log2(1 + values)
    kept = np.sort(logs.var(axis=0).argsort()[-2000:])
    np.testing.assert_array_equal(preparation.features_, kept)
    np.testing.assert_allclose(
        pdist(prepared, "sqeuclidean") / 2, pdist(scale(logs[:, kept], with_std=False), "correlation")
    )
    np.testing.assert_allclose(preparation.transform(values[:3]), prepared[:3])
    np.testing.assert_array_equal(values, before)
    assert [step.split()[0] for step in preparation.steps_] == ["Took", "Kept", "Centred", "Standardised"]


def test_log_ratios_are_not_logged_again(rng):
    assert "no logarithm" in Preparation(preset="expression").fit(rng.normal(size=(20, 50))).steps_[0]


def test_counts_lose_their_depth_and_sparse_stays_sparse(rng):
    counts = np.outer([1, 2, 5], rng.poisson(3, 200) * (rng.random(200) < 0.5))
    dense, still_sparse = (
        Preparation(log="auto").fit_transform(given) for given in (counts, sparse.csr_array(counts))
    )
    np.testing.assert_allclose(dense, np.log2(1 + counts[[1, 1, 1]]))
    np.testing.assert_allclose(still_sparse.toarray(), dense)


def test_missing_values(rng):
    whole = rng.normal(size=(200, 1)) + rng.normal(size=30)
    values = np.where(rng.random(whole.shape) < 0.05, np.nan, whole)
    values[:150, 4] = np.nan
    preparation = Preparation()
    np.testing.assert_allclose(preparation.fit_transform(values), np.delete(whole, 4, axis=1), atol=0.06)
    assert "Set aside 1 feature" in preparation.steps_[0]
    assert f"Filled {np.isnan(np.delete(values, 4, axis=1)).sum()} missing" in preparation.steps_[1]
    with pytest.raises(ValueError, match="max_missing"):
        Preparation().fit(np.full((3, 2), np.nan))


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_scaling_and_components_match_scikit_learn(rng, wrap):
    values = rng.gamma(1, size=(50, 12)) * np.arange(12)
    found = Preparation(center=True, scale=True, n_components=3).fit_transform(wrap(values))
    np.testing.assert_allclose(abs(found), abs(PCA(3).fit_transform(scale(values))), atol=1e-8)


def test_counts_without_zeros_are_scaled_too(rng):
    counts = np.outer([1, 2, 5], 20 + rng.poisson(9, 200))
    np.testing.assert_allclose(Preparation(log="auto").fit_transform(counts), np.log2(1 + counts[[1, 1, 1]]))


def test_the_expected_log_matches_the_poisson_sum():
    rates, factors = np.array([0.01, 0.5, 4, 30, 400]), np.array([[0.3], [1], [6]])
    counts = np.arange(3000)[:, None, None]
    expected = (stats.poisson.pmf(counts, rates / factors) * np.log2(1 + factors * counts)).sum(axis=0)
    np.testing.assert_allclose(expected_log(rates, factors), expected, atol=2e-3)


@pytest.mark.parametrize("n_components", [None, 3])
def test_sparse_and_dense_counts_are_prepared_alike_on_every_backend(backend, rng, n_components):
    counts = rng.poisson(rng.lognormal(0, 0.5, (90, 1)) * rng.lognormal(0, 1.5, 70)).astype(np.float32)
    settings = {"preset": "expression", "n_features": 40, "n_components": n_components}
    expected = Preparation(**settings, backend="cpu").fit_transform(counts)
    found = Preparation(**settings, backend=backend).fit_transform(sparse.csr_array(counts))
    assert sparse.issparse(found) == (n_components is None)
    assert found.dtype == expected.dtype == (np.float64 if n_components else np.float32)
    np.testing.assert_allclose(sparse.csr_array(found).toarray(), expected, atol=1e-6)
