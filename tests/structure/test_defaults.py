"""What the default rule must find, and must not."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from benchmarks import planted
from benchmarks.workloads import genes
from gpucluster import MacrostateClustering, PottsClustering, Preparation, StochasticClustering
from gpucluster.graph.spaces import DenseSpace
from gpucluster.structure.covariance import features_covary, independent_edge
from tests.data import blobs, public, public_matrix

ESTIMATORS = [MacrostateClustering, PottsClustering, StochasticClustering]


def fitted(values, raw=False, **settings):
    values = Preparation(preset="expression").fit_transform(values) if raw else values
    return [estimator(**settings).fit(values) for estimator in ESTIMATORS]


@pytest.mark.slow
def test_plain_clusters_of_any_number_and_size():
    for name, values, truth, raw in planted.obvious(seed=2):
        assert min(adjusted_rand_score(truth, model.labels_) for model in fitted(values, raw)) >= 0.95, name


@pytest.mark.slow
def test_no_clusters_from_noise_a_noisier_sample_or_depth():
    for name, values, _, raw in planted.clusterless(seed=1):
        assert [model.n_clusters_ for model in fitted(values, raw)] == [1, 1, 1], name


@pytest.mark.parametrize("sizes", [(3, 3, 3, 3), (3, 3), (60, 3)])
def test_small_designs(make, rng, sizes):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    values = rng.normal(size=(len(truth), 400)) + 1.5 * (rng.random((len(sizes), 400)) < 0.3)[truth]
    np.testing.assert_array_equal(make().fit_predict(values), truth)


def test_more_clusters_than_one_look_has_modes_for(rng):
    truth = np.arange(4000) % 64
    model = MacrostateClustering().fit(7 * np.c_[truth % 8, truth // 8] + rng.normal(size=(4000, 2)))
    assert model.n_clusters_ == 64
    assert adjusted_rand_score(truth, model.labels_) > 0.9


@pytest.mark.slow
def test_clusters_that_overlap_in_many_dimensions():
    values, truth = genes(20_000, 50)
    for model in fitted(values):
        assert 8 <= model.n_clusters_ <= 12
        assert adjusted_rand_score(truth, model.labels_) > 0.5
    assert adjusted_rand_score(truth, MacrostateClustering(n_clusters=12).fit_predict(values)) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("n_items", [3, 6, 14, 6000])
def test_a_lone_far_item_at_any_size(rng, n_items):
    values = rng.normal(size=(n_items, 5))
    values[0] += 40
    for model in fitted(values):
        assert model.labels_.tolist() == [-1] + [0] * (n_items - 1)


def test_a_lone_item_between_far_clusters(rng):
    values = np.vstack([rng.normal(size=(2000, 2)) + 60 * (np.arange(2000) % 100)[:, None], [[30, 30]]])
    assert [model.labels_[-1] for model in fitted(values)] == [-1, -1, -1]


def test_sparse_and_dense_counts_give_the_same_labels(rng):
    truth = np.arange(300) % 3
    rates = np.exp(rng.normal(-1, 1.5, 600) + (rng.random((3, 600)) < 0.1) * rng.normal(0, 1.5, (3, 600)))
    counts = rng.poisson(rng.lognormal(0, 0.7, (300, 1)) * rates[truth])
    for dense, stored in zip(fitted(counts, True), fitted(sparse.csr_array(counts), True), strict=True):
        np.testing.assert_array_equal(dense.labels_, stored.labels_)
        assert adjusted_rand_score(truth, dense.labels_) > 0.97


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_separate_rings_of_a_given_graph_are_clusters(make):
    rings = [np.roll(np.eye(size), 1, axis=0) + np.roll(np.eye(size), -1, axis=0) for size in (8, 6)]
    assert make(affinity="precomputed").fit_predict(sparse.block_diag(rings)).tolist() == [0] * 8 + [1] * 6


@pytest.mark.parametrize("shared", [0, 6])
def test_correlations_as_an_affinity_find_what_their_distances_find(make, rng, shared):
    values, truth = blobs(n_features=40, apart=9)
    correlations = np.corrcoef(values + shared * rng.normal(size=40))
    assert (correlations.min() > 0) == bool(shared)
    model = make(affinity="precomputed").fit(correlations)
    np.testing.assert_array_equal(model.labels_, make(metric="precomputed").fit_predict(1 - correlations))
    assert adjusted_rand_score(truth, model.labels_) > 0.95
    np.testing.assert_array_equal(model.predict(0.999 * correlations[:5]), model.labels_[:5])
    with pytest.warns(UserWarning, match="ones on its diagonal"):
        make(metric="precomputed").fit(abs(correlations))


@pytest.mark.slow
def test_resolution_moves_the_answer_through_nested_partitions(make):
    values = blobs((60, 50, 40, 30), apart=7)[0]
    coarse, usual, fine = (make(resolution=value).fit_predict(values) for value in (0.5, 1, 4))
    assert coarse.max() + 1 == 2 < usual.max() + 1 == 4 < fine.max() + 1
    assert len(set(zip(usual, coarse, strict=True))) == 4
    with pytest.raises(ValueError, match="resolution"):
        make(resolution=2, n_clusters=3).fit(values)


@pytest.mark.slow
def test_every_backend_divides_a_continuum_alike(make, rng):
    values = rng.normal(size=(400, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(400, 60))
    model = make().fit(values)
    assert model.n_clusters_ > 1
    assert model.explanation_.startswith("One continuous population")
    np.testing.assert_array_equal(model.labels_, make(backend="cpu", n_jobs=1).fit_predict(values))


def test_the_edge_for_independent_features(rng):
    assert independent_edge(np.ones(200), 800) == pytest.approx((1 + 0.5) ** 2, rel=1e-2)
    variances = rng.uniform(0.2, 3, 300)
    largest = np.linalg.norm(rng.normal(size=(900, 300)) * np.sqrt(variances), 2) ** 2 / 900
    assert independent_edge(variances, 900) == pytest.approx(largest, rel=0.04)


@pytest.mark.parametrize("shape", [(12, 500), (200, 60), (600, 300)])
def test_covariance_is_told_from_uneven_noise(run, rng, shape):
    noise = rng.standard_t(5, shape) * rng.lognormal(0, 0.5, shape[1]) * rng.lognormal(0, 0.3, (shape[0], 1))
    signal = noise + rng.normal(size=(shape[0], 1)) * rng.normal(size=shape[1])
    found = [
        run.stage("", features_covary, DenseSpace(values), np.arange(shape[0])) for values in (noise, signal)
    ]
    assert found == [False, True]


@pytest.mark.slow
def test_no_cluster_takes_half_the_genes_or_all_the_cell_types():
    for values in (public("papers/spellman")[0], public_matrix("hard/ecoli_precise")[0]):
        for model in fitted(values[np.isnan(values).mean(axis=1) < 0.5], raw=True):
            assert np.bincount(model.labels_ + 1).max() < len(values) / 2
    assert MacrostateClustering().fit(public_matrix("hard/hipc_flow")[0]).n_clusters_ >= 5


@pytest.mark.parametrize("n_features", [10, 15, 16, 30])
def test_one_stretched_cloud_in_an_embedding_is_one_cluster(rng, n_features):
    values = rng.standard_t(8, (600, n_features)) * rng.lognormal(0, 0.5, n_features)
    assert [model.n_clusters_ for model in fitted(values)] == [1, 1, 1]


@pytest.mark.parametrize("n_features", [10, 15, 16, 30])
def test_an_embedding_is_divided_alike_however_it_is_turned(rng, n_features):
    values, truth = blobs((400, 300, 200, 100), n_features, apart=3.6)
    turned = values @ np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    plain, other = (MacrostateClustering().fit_predict(own) for own in (values, turned))
    assert adjusted_rand_score(truth, plain) > 0.75
    assert adjusted_rand_score(plain, other) > 0.95
