"""Queries against a fitted set of rows, by `nearest_neighbors` and by `NeighborsTransformer`."""

import pickle
from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN
from sklearn.manifold import TSNE, Isomap
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import make_pipeline

from gpucluster import InputError, NeighborsTransformer, get_backend, nearest_neighbors
from gpucluster.graph import index as index_module
from gpucluster_backends.arrays import fetch, is_on_device
from tests.data import blobs
from tests.emulator import emulated_cuda


def assert_exact(found, distances):
    expected = np.argsort(distances, axis=1, kind="stable")[:, : found.indices.shape[1]]
    np.testing.assert_array_equal(found.indices, expected)
    np.testing.assert_allclose(found.distances, np.take_along_axis(distances, expected, 1), 1e-7, 1e-12)


def recall_of(found, exact):
    return (found[:, :, None] == exact[:, None, :]).any(axis=2).mean()


@pytest.mark.parametrize("metric", ["euclidean", "correlation", "manhattan", "mahalanobis"])
@pytest.mark.parametrize("shape", [(25, 6), (300, 3), (600, 20)], ids=["tiles", "tree", "shortlists"])
def test_queries_get_their_exact_nearest(call, rng, metric, shape):
    X, queries = rng.normal(size=shape), rng.normal(size=(40, shape[1]))
    more = {"VI": np.linalg.inv(np.cov(X.T))} if metric == "mahalanobis" else {}
    distances = cdist(queries, X, metric.replace("manhattan", "cityblock"), **more)
    assert_exact(call(nearest_neighbors, X, 6, queries=queries, metric=metric), distances)


@pytest.mark.parametrize("kind", ["whole", "halves", "tight", "far", "huge", "one"])
def test_ties_tight_clusters_and_strangers_stay_exact(call, rng, kind):
    X = rng.integers(3, size=(400, 12)).astype(float)
    queries = X[:30] + 0
    if kind == "halves":  # the items lie on a grid, but not the queries
        queries[:, 0] += 2.0**-30
    elif kind == "tight":
        X = blobs((200, 200), 12, 1e6)[0]
        queries = X[::13] + rng.normal(size=(31, 12))
    elif kind == "far":
        X, queries = rng.normal(size=X.shape), 1e4 * rng.normal(size=(30, 12))
    elif kind == "huge":
        X, queries = 1e40 * rng.normal(size=X.shape), 1e40 * rng.normal(size=(30, 12))
    elif kind == "one":
        queries = queries[:1]
    assert_exact(call(nearest_neighbors, X, 7, queries=queries), cdist(queries, X))


def test_sparse_dense_and_precomputed_queries(call, rng):
    X, queries = (rng.normal(size=(n, 15)) * (rng.random((n, 15)) < 0.6) for n in (60, 9))
    for rows, asked in ((sparse.csr_array(X), queries), (X, sparse.coo_array(queries))):
        assert_exact(call(nearest_neighbors, rows, 60, queries=asked), cdist(queries, X))
    found = call(nearest_neighbors, cdist(X, X), 4, queries=cdist(queries, X), metric="precomputed")
    assert_exact(found, cdist(queries, X))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"queries": np.ones((2, 4))}, "3 features, but queries has 4"),
        ({"queries": [[np.nan, 1, 1]]}, "queries has 1 NaN"),
        ({"queries": [[1, 1, 1]], "metric": "correlation"}, "of queries are constant"),
        ({"queries": np.ones((2, 4)), "metric": "precomputed"}, "3 items to give distances to"),
        ({"queries": np.eye(3), "n_neighbors": 4}, "from 1 to 3"),
        ({"recall": 95}, "recall must be"),
    ],
)
def test_bad_queries_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        nearest_neighbors(1 - np.eye(3), **{"n_neighbors": 2, **settings})


@pytest.mark.parametrize("recall", [0.9, 0.99])
def test_the_recall_asked_for_is_reached_but_not_by_an_exact_search(rng, recall):
    X, queries = np.split(rng.permutation(blobs((4500, 4500), 10, 2)[0]), [8000])
    for asked in (None, queries):
        exact = nearest_neighbors(X, 10, queries=asked).indices
        found = nearest_neighbors(X, 10, queries=asked, search="approximate", recall=recall).indices
        assert recall <= recall_of(found, exact) < 1


def test_approximate_queries_agree_on_every_backend_and_in_any_batch(backend, rng):
    X, queries = np.split(rng.permutation(blobs((800, 800), 12, 3)[0]), [1540])
    expected = nearest_neighbors(X, 5, queries=queries, search="approximate", backend="cpu", n_jobs=1)
    index = NeighborsTransformer(5, search="approximate", backend=backend).fit(X)
    np.testing.assert_array_equal(index.kneighbors(queries).indices, expected.indices)
    np.testing.assert_array_equal(index.kneighbors(queries[3:4]).indices, expected.indices[3:4])


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("n_neighbors", [1, 6])
def test_the_graphs_are_scikit_learns_in_their_very_order(backend, rng, mode, n_neighbors):
    X, queries = rng.normal(size=(280, 9)), rng.normal(size=(20, 9))
    ours = NeighborsTransformer(n_neighbors, mode, backend=backend)
    theirs = KNeighborsTransformer(n_neighbors=n_neighbors, mode=mode)
    for work in (
        lambda own: own.fit_transform(X),
        lambda own: own.transform(queries),
        lambda own: own.transform(X[:9]),
        lambda own: own.kneighbors_graph(n_neighbors=3),
    ):
        found, expected = work(ours), work(theirs)
        assert sparse.issparse(found) and found.shape == expected.shape
        np.testing.assert_array_equal(found.indices, expected.indices)
        np.testing.assert_allclose(found.data, expected.data, atol=1e-7)
    assert (ours.kneighbors(return_distance=False) == theirs.kneighbors(return_distance=False)).all()


def test_a_copy_does_not_take_a_rows_first_place():
    graph = NeighborsTransformer(2).fit_transform(np.repeat([[0.0], [5.0]], 4, axis=0))
    assert graph.indices[::3].tolist() == list(range(8)) and graph.nnz == 24


def test_a_short_precomputed_row_gets_no_invented_edges():
    chain = sparse.diags_array([np.arange(1.0, 5)] * 2, offsets=[1, -1], format="csr")
    graph = NeighborsTransformer(3, metric="precomputed").fit_transform(chain)
    assert np.diff(graph.indptr).tolist() == [2, 3, 3, 3, 2] and (graph != chain).nnz == 0


def test_the_index_is_built_once_and_survives_a_pickle(rng):
    X, queries = rng.normal(size=(2000, 12)), rng.normal(size=(50, 12))
    with mock.patch.object(
        index_module, "build_inverted_file", wraps=index_module.build_inverted_file
    ) as built:
        index = NeighborsTransformer(search="approximate").fit(X)
        assert built.call_count == 1
        X[:] = 0  # the index holds rows of its own
        first = index.kneighbors(queries)
        index.transform(queries), index.kneighbors(queries, 9)
        assert built.call_count == 1
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(index)).kneighbors(queries), first)


@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_the_index_stays_on_its_device(rng, search):
    X, queries = rng.normal(size=(1000, 40)), rng.normal(size=(6, 40))
    with emulated_cuda() as device:
        up = get_backend("cuda").to_device
        index, asked = NeighborsTransformer(search=search).fit(up(X)), up(queries)
        index.transform(asked)
        before = device.bytes_to_host + device.bytes_to_device
        found, graph = index.kneighbors(asked), index.transform(asked)
        assert device.bytes_to_host + device.bytes_to_device - before < X.nbytes / 20
        assert all(map(is_on_device, (*found, graph))) and not is_on_device(index.transform(queries))
        expected, stored = fetch(found.indices), pickle.dumps(index)
    np.testing.assert_array_equal(pickle.loads(stored).kneighbors(queries).indices, expected)
    assert isinstance(pickle.loads(stored).kneighbors().indices, np.ndarray)


def test_too_many_neighbours_and_far_queries_are_refused():
    index = NeighborsTransformer(3).fit(np.eye(3))
    with pytest.raises(InputError, match=r"4 neighbours .* only 3"):
        index.transform(np.eye(3))
    with pytest.raises(InputError, match="far beyond"):
        index.kneighbors(1e200 * np.eye(3))


@pytest.mark.parametrize(
    ("follower", "n_neighbors"),
    [
        (DBSCAN(2.5, metric="precomputed"), 40),
        (Isomap(n_neighbors=25, metric="precomputed", eigen_solver="dense"), 25),
        (TSNE(perplexity=5, metric="precomputed", init="random", max_iter=250, random_state=0), 16),
    ],
    ids=["DBSCAN", "Isomap", "TSNE"],
)
@pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")
def test_it_serves_scikit_learns_estimators(follower, n_neighbors):
    X = blobs(apart=4)[0]
    answers = []
    for first in (NeighborsTransformer(n_neighbors), KNeighborsTransformer(n_neighbors=n_neighbors)):
        fitted = make_pipeline(first, follower).fit(X)[-1]
        answers.append(fitted.labels_ if isinstance(follower, DBSCAN) else fitted.embedding_)
    np.testing.assert_allclose(*answers, atol=1e-5)


@pytest.mark.slow
def test_it_serves_scanpy(rng):
    import scanpy

    X, graphs = rng.normal(size=(300, 20)), []
    peer = KNeighborsTransformer(
        n_neighbors=14, algorithm="kd_tree"
    )  # by brute force, some self-distances are not 0
    for transformer in (NeighborsTransformer(14), peer):
        cells = scanpy.AnnData(X)
        # UMAP's weights come from the same lists, but their code takes a minute to compile.
        scanpy.pp.neighbors(cells, use_rep="X", transformer=transformer, method="gauss")
        graphs.append(cells.obsp["connectivities"].toarray())
    np.testing.assert_allclose(*graphs, atol=1e-5)
