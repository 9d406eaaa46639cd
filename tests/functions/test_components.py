"""`principal_components`, against scikit-learn's exact PCA."""

import tracemalloc
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA

from gpucluster import InputError, Preparation, principal_components
from gpucluster.preparation import pca


def planted(rng, n_items, n_features):
    signal = rng.normal(size=(n_items, 5)) * [9, 7, 5, 4, 3] @ rng.normal(size=(5, n_features))
    return np.maximum(signal + rng.normal(size=signal.shape), 0)


def assert_as_scikit_learn(found, X, tolerance=1e-6):
    exact = PCA(len(found.variances), svd_solver="full").fit(X)
    np.testing.assert_allclose(found.variances, exact.explained_variance_, rtol=tolerance)
    np.testing.assert_allclose(found.axes, exact.components_, atol=tolerance)
    np.testing.assert_allclose(found.mean, exact.mean_, rtol=1e-12)
    expected = (X - exact.mean_) @ exact.components_.T
    np.testing.assert_allclose(found.scores, expected, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(200, 12), (30, 200)])
def test_all_four_results_are_scikit_learns_signs_included(call, rng, stored, shape):
    X = planted(rng, *shape)
    assert_as_scikit_learn(call(principal_components, stored(X), 4), X)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(2300, 700), (700, 2300)])
def test_large_input_too(rng, stored, shape):
    X = planted(rng, *shape)
    assert_as_scikit_learn(principal_components(stored(X), 4), X, 1e-5)


@pytest.mark.parametrize(
    ("scale", "offset", "in_float64"), [(1, 0, False), (1e-19, 0, False), (1, 1e5, True)]
)
def test_sparse_rows_go_in_float32_unless_that_hides_a_component(
    call, rng, monkeypatch, scale, offset, in_float64
):
    precise = Mock(wraps=pca.covariance_in_float64)
    monkeypatch.setattr(pca, "covariance_in_float64", precise)
    monkeypatch.setattr(pca, "_IN_FLOAT32_FROM", 0)
    X = planted(rng, 2100, 12) * scale
    X[:, 2] += offset
    assert_as_scikit_learn(call(principal_components, sparse.csr_array(X), 3), X, 1e-5)
    assert precise.called == in_float64


@pytest.mark.parametrize(("scale", "offset"), [(1e-80, 0), (1e80, 0), (1, 1e7)])
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_any_scale_and_offset(call, rng, scale, offset, stored):
    X = planted(rng, 60, 8) * scale
    X[:, 2] += offset
    assert_as_scikit_learn(call(principal_components, stored(X), 3), X)


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("shape", "rank"), [((6, 40), 2), ((40, 6), 2), ((5, 5), 0), ((300, 200), 3)])
def test_axes_beyond_the_rank_are_still_orthonormal(call, rng, stored, shape, rank):
    X, count = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1])) + 1, min(*shape, 6)
    found = call(principal_components, stored(X), count)
    np.testing.assert_allclose(found.axes @ found.axes.T, np.eye(count), atol=1e-9)
    np.testing.assert_allclose(found.scores @ found.axes + found.mean, X, atol=1e-9)
    np.testing.assert_allclose(found.variances, found.scores.var(axis=0, ddof=1), atol=1e-9)


def test_they_are_the_components_of_the_preparation(rng):
    X = planted(rng, 150, 30)
    expected = Preparation(n_components=3).fit_transform(X)
    np.testing.assert_allclose(principal_components(X, 3).scores, expected, atol=1e-9)


def test_sparse_rows_are_never_made_dense(rng):
    X = sparse.random_array((6000, 5000), density=2e-3, format="csr", rng=rng)
    principal_components(X, 3)  # loads the kernels
    tracemalloc.start()
    principal_components(X, 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000 * 5000 / 5


@pytest.mark.parametrize(
    ("X", "count", "message"),
    [(np.eye(3), 4, "from 1 to 3"), ([[1, 2]], 1, "1 item"), (1e200 * np.eye(2), 1, "too large")],
)
def test_bad_input_is_named(X, count, message):
    with pytest.raises(InputError, match=message):
        principal_components(X, count)
