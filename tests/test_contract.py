"""What scikit-learn users expect of the estimators, and what their defaults must find."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.workloads import genes
from gpucluster import (
    KernelKMeans,
    MacrostateClustering,
    NeighborsTransformer,
    PottsClustering,
    Preparation,
    StochasticClustering,
)
from gpucluster.graph.partitions import adjusted_rand
from gpucluster_backends.selection import select_backend
from tests.data import blobs, expression_frame

ESTIMATORS = [MacrostateClustering, PottsClustering, StochasticClustering]

# Short scans of tiny inputs are expected to say so.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def expected_failures(estimator):
    if not hasattr(estimator, "predict_proba"):
        return {}
    reason = "It takes whatever has predict_proba for a classifier with a column for each class of y."
    return {f"check_estimator_sparse_{kind}": reason for kind in ("array", "matrix")}


@parametrize_with_checks(
    [
        *(estimator() for estimator in ESTIMATORS),
        KernelKMeans(),
        NeighborsTransformer(),
        NeighborsTransformer(3, "connectivity", "manhattan"),
        Preparation(),
        Preparation(preset="expression", n_components=2),
    ],
    expected_failed_checks=expected_failures,
)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("n_features", [5, 40])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "precomputed"])
def test_predict(make, metric, n_features):
    (old, truth) = blobs(n_features=n_features, apart=14)
    new = blobs(n_features=n_features, apart=14, seed=1)[0]
    if metric == "precomputed":
        old, new = cdist(old, old), cdist(new, old)
    model = pickle.loads(pickle.dumps(make(metric=metric).fit(old)))
    np.testing.assert_array_equal(model.predict(new), truth)
    np.testing.assert_allclose(model.predict_proba(new).sum(axis=1), 1)
    np.testing.assert_array_equal(model.predict_proba(old[::-3]), model.memberships_[::-3])


def test_predict_on_training_items_returns_labels_even_where_clusters_overlap(make):
    values = np.vstack([blobs(apart=2.5)[0], np.full(5, 500)])
    model = make(n_clusters=3).fit(values)
    np.testing.assert_array_equal(model.predict(values[::-1]), model.labels_[::-1])
    np.testing.assert_array_equal(model.memberships_[:-1].argmax(axis=1), model.labels_[:-1])


def test_pipeline_with_a_data_frame(make):
    frame, truth = expression_frame()
    frame.iloc[0, 0] = np.nan
    pipeline = (
        clone(make_pipeline(Preparation(preset="expression"), make()))
        .set_output(transform="pandas")
        .fit(frame)
    )
    np.testing.assert_array_equal(pipeline.predict(frame), truth)
    assert list(pipeline[-1].feature_names_in_) == list(frame.columns)


@pytest.mark.slow
def test_sparse_and_device_input(make):
    values, truth = blobs(n_features=40, apart=14)
    values[abs(values) < 1] = 0
    model = make()
    frame = pd.DataFrame(values).astype(pd.SparseDtype(float, 0))
    for given in (
        sparse.csc_matrix(values),
        frame,
        select_backend(model.backend).to_device(values),
        values.astype(np.float32),
    ):
        np.testing.assert_array_equal(model.fit_predict(given), truth)
        assert type(model.memberships_) is np.ndarray


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(600, 30, 12), (20,) * 45])
def test_separate_groups_are_clusters_however_small_or_many(make, sizes):
    values, truth = blobs(sizes, max(5, len(sizes)), 60)
    np.testing.assert_array_equal(make().fit_predict(values), truth)


def test_shuffling_gives_the_same_partition(make, rng):
    (values, truth), order = blobs(), rng.permutation(120)
    np.testing.assert_array_equal(make().fit_predict(values[order]), truth[order])


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_n_clusters_overrides(make, count):
    values, truth = blobs()
    labels = make(n_clusters=count).fit_predict(values)
    assert np.unique(labels).tolist() == list(range(count))
    assert (np.diff(np.bincount(labels)) <= 0).all()
    assert len(set(zip(truth, labels, strict=True))) == max(count, 3)


def test_each_says_why_and_names_the_runner_up(make, rng):
    one, three = make().fit(rng.normal(size=(150, 4))), make().fit(blobs(apart=5)[0])
    assert (one.n_clusters_, three.n_clusters_) == (1, 3)
    assert one.explanation_.startswith("One cluster")
    assert three.explanation_.startswith("3 cluster")
    assert "runner-up was" in one.explanation_
    assert "runner-up was" in three.explanation_


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_defaults_find_the_twelve_programmes(estimator):
    values, truth = genes(6000)
    model = estimator().fit(values)
    assert model.n_clusters_ == 12
    assert adjusted_rand_score(truth, model.labels_) > 0.97


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("shape", [(40, 1500), (200, 60), (300, 8), (700, 2), (300, 1)])
def test_defaults_leave_noise_whole(estimator, rng, shape):
    assert (
        estimator().fit(rng.normal(size=shape)).n_clusters_
        == estimator().fit(rng.random(shape)).n_clusters_
        == 1
    )


@pytest.mark.parametrize("seed", range(10))
def test_adjusted_rand_matches_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    first = rng.integers(-1, 2 + 9 * seed, 80)
    second = np.where(rng.random(80) < 0.5, first, rng.integers(-1, 5, 80))
    singled = (np.where(labels < 0, 1000 + np.arange(80), labels) for labels in (first, second))
    assert adjusted_rand(first, second) == pytest.approx(adjusted_rand_score(*singled))
