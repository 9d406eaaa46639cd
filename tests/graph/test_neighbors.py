import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gpucluster.execution.run import Run
from gpucluster.graph import neighbors
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster.graph.metrics import fit_metric
from gpucluster.graph.outliers import find_outliers
from gpucluster.graph.radius import radius_graph
from gpucluster.graph.search import search_tiles
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import (
    fetch,
    fetch_all,
)
from gpucluster_backends.selection import select_backend
from tests.data import blobs


def nearest_neighbors(*arguments):
    return fetch_all(neighbors.nearest_neighbors(*arguments))


def space_of(values, metric="euclidean", parameters=None):
    return fit_metric(values, metric, parameters).embed(values)


def assert_exact(found, distances):
    distances = distances + np.diag(np.full(len(distances), np.inf))
    expected = np.argsort(distances, axis=1, kind="stable")[:, : found.indices.shape[1]]
    np.testing.assert_array_equal(found.indices, expected)
    np.testing.assert_allclose(found.distances, np.take_along_axis(distances, expected, axis=1), rtol=1e-7)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("n_features", [3, 30])
@pytest.mark.parametrize("metric", ["euclidean", "correlation", "cosine", "mahalanobis", "tensor"])
def test_every_metric_matches_scipy(run, rng, metric, n_features, is_sparse):
    values = rng.normal(size=(300, n_features)) * (rng.random((300, n_features)) < 12 / n_features)
    root = rng.normal(size=(n_features, n_features))
    name, parameters = ("mahalanobis", {"VI": root @ root.T}) if metric == "tensor" else (metric, None)
    tensor = parameters or ({"VI": np.linalg.inv(np.cov(values.T))} if name == "mahalanobis" else {})
    distances = cdist(values, values, name, **tensor)
    distances = np.sqrt(2 * distances) if name in ("correlation", "cosine") else distances
    np.fill_diagonal(distances, 0)
    space = space_of(sparse.csr_array(values) if is_sparse else values, name, parameters)
    run.backend.tile_bytes = 1 << 17
    found = nearest_neighbors(run, space, 7)
    np.testing.assert_allclose(found.distances, np.sort(distances)[:, 1:8], atol=1e-7)
    np.testing.assert_allclose(
        np.take_along_axis(distances, found.indices, axis=1), found.distances, atol=1e-7
    )
    np.testing.assert_allclose(fetch(run.stage("", distance_matrix, space)), distances, atol=1e-7)
    radius = np.quantile(distances, 0.05) * (1 + 1e-6)
    np.testing.assert_allclose(
        fetch_all(run.stage("", radius_graph, space, radius)).matrix().toarray(),
        distances * (distances <= radius),
        atol=1e-7,
    )


@pytest.mark.parametrize("n_features", [2, 12])
def test_ties_and_duplicates_go_to_the_smaller_index(run, rng, n_features):
    values = rng.integers(3 if n_features > 2 else 9, size=(400, n_features)).astype(float)
    assert_exact(nearest_neighbors(run, space_of(values), 9), cdist(values, values))


@pytest.mark.parametrize("apart", [1e3, 1e9])
def test_clusters_too_tight_for_float32(run, apart):
    values = blobs((150, 150), 20, apart)[0]
    assert_exact(nearest_neighbors(run, space_of(values), 5), cdist(values, values))


@pytest.mark.parametrize("count", [1, 40])
def test_groups_and_ragged_tiles_change_nothing(run, rng, monkeypatch, count):
    monkeypatch.setattr(neighbors, "_GROUP", 300)
    monkeypatch.setattr(Run, "in_steps", True)
    values = rng.normal(size=(1111 if run.backend.name == "cpu" else 611, 21))
    run.backend.tile_bytes = 1 << 16
    assert_exact(nearest_neighbors(run, space_of(values), count), cdist(values, values))


def test_several_blocks_on_several_threads(rng):
    values = rng.normal(size=(2100, 20))
    assert_exact(nearest_neighbors(Run(select_backend("cpu", 3)), space_of(values), 6), cdist(values, values))


def test_precomputed_need_not_be_a_metric(run, rng):
    given = np.triu(rng.random((80, 80)) ** 4, 1)
    given += given.T
    assert_exact(nearest_neighbors(run, space_of(given, "precomputed"), 6), given)
    known = np.where(given < 1e-4, given, 0)
    found = nearest_neighbors(run, space_of(sparse.csr_array(known), "precomputed"), 6)
    np.testing.assert_allclose(found.distances, np.sort(np.where(known > 0, known, np.inf))[:, :6])


@pytest.mark.parametrize("is_sparse", [False, True])
def test_memory_stays_far_below_all_pairs_and_dense_rows(rng, is_sparse):
    values = (
        sparse.random_array((5000, 50_000), density=4e-4, format="csr", random_state=rng)
        if is_sparse
        else rng.normal(size=(5000, 20))
    )
    run, space = Run(select_backend("cpu")), space_of(values)
    nearest_neighbors(run, space.subset(np.arange(300)), 5)
    tracemalloc.start()
    nearest_neighbors(run, space, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 5


@pytest.mark.parametrize(("size", "apart"), [(500, 4), (1500, 4), (1500, 400)])
def test_approximate_search_finds_nearly_all_on_any_number_of_threads(size, apart):
    space = space_of(blobs((size,) * 4, 13, apart)[0])
    exact = nearest_neighbors(Run(select_backend("cpu")), space, 10).indices
    one, two = (
        nearest_neighbors(Run(select_backend("cpu", threads)), space, 10, "approximate").indices
        for threads in (1, 2)
    )
    assert 0.9 < (one[:, :, None] == exact[:, None, :]).any(axis=2).mean() < 1
    assert np.array_equal(one, two)


@pytest.mark.parametrize(("n_features", "by_tree"), [(5, True), (8, False)])
def test_a_large_set_is_probed_unless_it_has_very_few_features(monkeypatch, n_features, by_tree):
    values, run = blobs((1500,) * 4, n_features, 3)[0], Run(select_backend("cpu"))
    monkeypatch.setattr("gpucluster.graph.neighbors._PROBE_FROM", len(values))
    monkeypatch.setattr("gpucluster.graph.neighbors.suits_tree", lambda space: True)  # as for a million items
    found = nearest_neighbors(run, space_of(values), 10, "auto").indices
    exact = KDTree(values).query(values, 11)[1][:, 1:]
    assert (found[:, :, None] == exact[:, None, :]).any(axis=2).mean() > 0.9
    # Only the shortlists of probed cells are ranked afterwards.
    assert ("ranking" in [stage["stage"] for stage in run.stages]) != by_tree


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"VI": np.eye(2)}, "3 × 3"), ({"VI": -np.eye(3)}, "semi-definite"), ({"p": 2}, "does not take")],
)
def test_bad_metric_tensors(rng, parameters, message):
    with pytest.raises(ValueError, match=message):
        fit_metric(rng.random((9, 3)), "mahalanobis", parameters)


@pytest.mark.parametrize("excludes_own", [True, False])
def test_a_search_in_spans_gives_the_lists_of_a_whole_one(run, rng, monkeypatch, excludes_own):
    points = rng.integers(0, 3, (500, 6)).astype(float)  # with ties and copies
    points[7] += 100
    space, asked = DenseSpace(points), np.arange(0, 500, 7)
    distances = cdist(points[asked], points)
    if excludes_own:
        distances[np.arange(len(asked)), asked] = np.inf
    monkeypatch.setattr("gpucluster.graph.spaces._SPAN", 60)
    found = run.stage("search", search_tiles, space, space.queries(asked), 5, asked if excludes_own else None)
    np.testing.assert_array_equal(found.indices, np.argsort(distances, axis=1, kind="stable")[:, :5])
    assert np.flatnonzero(run.stage("outliers", find_outliers, space)).tolist() == [7]
