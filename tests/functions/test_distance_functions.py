"""`pairwise_distances` and `nearest_neighbors`, against SciPy and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

from gpucluster import InputError, JobTooLargeError, get_backend, nearest_neighbors, pairwise_distances
from gpucluster_backends.arrays import fetch

METRICS = ("euclidean", "correlation", "cosine", "mahalanobis")


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_distances_are_those_of_scipy(call, rng, metric, stored):
    X, Y = (rng.normal(size=(n, 12)) * (rng.random((n, 12)) < 0.7) for n in (40, 7))
    more = {"VI": np.linalg.inv(np.cov(X.T))} if metric == "mahalanobis" else {}
    between = call(pairwise_distances, stored(X), Y, metric=metric)
    np.testing.assert_allclose(between, cdist(X, Y, metric, **more), atol=1e-9)
    within = call(pairwise_distances, stored(X), metric=metric)
    np.testing.assert_allclose(within, cdist(X, X, metric, **more), atol=1e-9)
    assert not within.diagonal().any()


@pytest.mark.parametrize("seed", range(4))
def test_near_items_keep_their_digits_at_any_scale_and_type(call, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=rng.integers(2, 30, 2)) * 10.0 ** rng.integers(-6, 7) + 10.0 ** rng.integers(6)
    X[1] = X[0] * (1 + 1e-6)
    X = X.astype([np.float64, np.float32, np.int64][seed % 3])
    np.testing.assert_allclose(call(pairwise_distances, X), cdist(X, X), rtol=1e-7)


@pytest.mark.parametrize("metric", METRICS[:3])
@pytest.mark.parametrize("shape", [(30, 3), (400, 3), (400, 20)])
def test_neighbours_are_those_of_scikit_learn(call, rng, metric, shape):
    X = rng.normal(size=shape)
    distances, indices = NearestNeighbors(n_neighbors=6, metric=metric, algorithm="brute").fit(X).kneighbors()
    found = call(nearest_neighbors, X, 6, metric=metric)
    np.testing.assert_array_equal(found.indices, indices)
    np.testing.assert_allclose(found.distances, distances, atol=1e-9)


def test_copies_list_each_other_and_never_themselves(call):
    found = call(nearest_neighbors, np.repeat([[0.0, 0], [5, 0]], 3, axis=0), 2)
    assert found.indices.tolist() == [[1, 2], [0, 2], [0, 1], [4, 5], [3, 5], [3, 4]]


def test_neighbours_come_from_given_distances_and_from_frames(rng):
    X = rng.normal(size=(30, 4))
    expected = nearest_neighbors(pd.DataFrame(X), 3).indices
    np.testing.assert_array_equal(nearest_neighbors(cdist(X, X), 3, metric="precomputed").indices, expected)


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        (([[1, np.nan], [0, 1]],), {}, "row 0, column 1"),
        (([1, 2, 3],), {}, "rows and columns"),
        (([["a", "b"]],), {}, "real numbers"),
        ((np.eye(3), np.eye(2)), {}, "3 features, but Y has 2"),
        ((np.eye(3), np.ones((1, 3))), {"metric": "correlation"}, "of Y are constant"),
        ((np.eye(3),), {"metric": "cityblock"}, "metric must be one of"),
        ((np.eye(3),), {"backend": "gpu"}, "backend must be"),
        ((np.eye(3),), {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_named(arguments, settings, message):
    with pytest.raises(InputError, match=message):
        pairwise_distances(*arguments, **settings)


def test_too_much_is_refused():
    with pytest.raises(InputError, match="from 1 to 2"):
        nearest_neighbors(np.eye(3), 3)
    with pytest.raises(JobTooLargeError, match="nearest_neighbors"):
        pairwise_distances(np.zeros((3_000_000, 1)))


@pytest.mark.parametrize(("metric", "in_scipy"), [("manhattan", "cityblock"), ("sqeuclidean",) * 2])
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(90, 2), (300, 13)])
def test_manhattan_and_squared_distances(call, rng, metric, in_scipy, stored, shape):
    X, Y = (rng.normal(size=(n, shape[1])) * (rng.random((n, shape[1])) < 0.8) for n in (shape[0], 7))
    expected = cdist(X, X, in_scipy)
    np.testing.assert_allclose(call(pairwise_distances, stored(X), metric=metric), expected, rtol=1e-8)
    between = call(pairwise_distances, stored(X), Y, metric=metric)
    np.testing.assert_allclose(between, cdist(X, Y, in_scipy), rtol=1e-8)
    found = call(nearest_neighbors, stored(X), 4, metric=metric)
    np.testing.assert_allclose(found.distances, np.sort(expected)[:, 1:5], rtol=1e-8)
    np.testing.assert_allclose(np.take_along_axis(expected, found.indices, 1), found.distances, rtol=1e-8)


def test_manhattan_distances_have_the_same_bits_however_they_are_found(call, rng):
    X = rng.integers(-3, 4, (270, 9)) / 10  # many sums tie, but for their rounding
    in_order = sum(abs(column[:, None] - column) for column in X.T)
    for given in (X, sparse.csr_array(X), X[:20]):
        n_items = given.shape[0]
        assert (call(pairwise_distances, given, metric="manhattan") == in_order[:n_items, :n_items]).all()


@pytest.mark.parametrize("metric", [*METRICS, "manhattan", "sqeuclidean"])
def test_float32_results_are_the_rounded_float64_ones(call, rng, metric):
    X, Y = rng.normal(size=(40, 6)) + 1e4, rng.normal(size=(9, 6)) + 1e4
    for work in (
        lambda **more: call(pairwise_distances, X, metric=metric, **more),
        lambda **more: call(pairwise_distances, X, Y, metric=metric, **more),
        lambda **more: call(nearest_neighbors, X, 3, metric=metric, **more).distances,
    ):
        narrow = work(dtype=np.float32)
        assert narrow.dtype == np.float32
        np.testing.assert_array_equal(narrow, work().astype(np.float32))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_squares_of_extreme_rows_keep_their_size(call, rng, scale):
    X = rng.normal(size=(12, 3))
    found = call(pairwise_distances, X * scale, metric="sqeuclidean")
    np.testing.assert_allclose(found, cdist(X, X, "sqeuclidean") * scale**2, rtol=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dtype": np.float32}, "may not fit in float32"),
        ({"metric": "sqeuclidean"}, "may not fit in float64"),
        ({"dtype": int}, "dtype must be"),
        ({"dtype": "nonsense"}, "dtype must be"),
    ],
)
def test_a_type_that_cannot_hold_the_distances_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        pairwise_distances([[0.0], [1e200]], **settings)


@pytest.mark.parametrize("metric", [*METRICS, "manhattan"])
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_distances_of_rows_to_themselves_are_exactly_symmetric(backend, rng, metric, stored):
    X = rng.normal(size=(150, 7))
    X[75:] = X[:75] * (1 + np.geomspace(1e-4, 0.1, 75)[:, None] * rng.random((75, 7)))  # products cancel here
    given = get_backend(backend).to_device(stored(X))
    for found in (pairwise_distances(given, metric=metric), pairwise_distances(given, given, metric=metric)):
        assert (fetch(found) == fetch(found).T).all() and not fetch(found).diagonal().any()
