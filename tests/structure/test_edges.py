"""How the data is given, or how much of it there is, must not change the rule."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, make_moons
from sklearn.metrics import adjusted_rand_score

import gpucluster
from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from gpucluster.preparation import scores
from gpucluster.preparation.scaling import learn_scaling
from tests.data import blobs, same_clusters

DIGITS, DIGIT_CLASSES = load_digits(return_X_y=True)


def continuum(rng, n_items, n_features):
    return rng.normal(size=(n_items, 3)) @ rng.normal(size=(3, n_features)) + rng.normal(
        size=(n_items, n_features)
    )


def test_one_feature_more(rng):
    values = continuum(rng, 400, 51)
    first, second = (MacrostateClustering().fit(values[:, :width]).n_clusters_ for width in (50, 51))
    assert first > 1 and abs(first - second) <= 2


@pytest.mark.parametrize("is_noise", [False, True])
def test_scores_in_place_of_features(backend, rng, monkeypatch, is_noise):
    values = rng.normal(size=(300, 240)) if is_noise else continuum(rng, 300, 240)
    whole = gpucluster.cluster(values, backend=backend, stability=False).labels
    monkeypatch.setattr(scores, "ONLY_SCORES_FROM", 299)
    result = gpucluster.cluster(values, backend=backend, stability=False)
    assert "principal components" in str(result.run["preparation"])
    assert (whole.max() == 0) == is_noise and adjusted_rand_score(whole, result.labels) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [MacrostateClustering, PottsClustering, StochasticClustering])
def test_a_number_cuts_or_extends_the_defaults_tree(estimator):
    found = estimator().fit(DIGITS[:900])
    for more in (0, -4, 3):
        asked = estimator(n_clusters=found.n_clusters_ + more).fit(DIGITS[:900])
        assert asked.n_clusters_ == found.n_clusters_ + more
        coarse, fine = (found, asked) if more > 0 else (asked, found)
        inside = (coarse.labels_ >= 0) & (fine.labels_ >= 0)
        table = np.histogram2d(fine.labels_[inside], coarse.labels_[inside], [np.arange(30)] * 2)[0]
        assert table.max(axis=1).sum() > 0.97 * inside.sum()


@pytest.mark.parametrize("metric", ["euclidean", "correlation", "cityblock"])
def test_distances_in_place_of_features(metric):
    fitted, new = DIGITS[:1200], DIGITS[1200:]
    model = MacrostateClustering(metric="precomputed").fit(cdist(fitted, fitted, metric).round(6))
    assert adjusted_rand_score(DIGIT_CLASSES[:1200], model.labels_) > 0.7
    assert adjusted_rand_score(DIGIT_CLASSES[1200:], model.predict(cdist(new, fitted, metric))) > 0.7


def test_distances_among_few_items_with_many_features(backend, rng):
    noise = rng.normal(size=(60, 1500))
    kinds = noise + 0.17 * rng.normal(size=(3, 1500))[np.arange(60) % 3] * 1.5
    model = MacrostateClustering(metric="precomputed", backend=backend)
    assert model.fit(cdist(noise, noise)).n_clusters_ == 1
    assert same_clusters(np.arange(60) % 3, model.fit(cdist(kinds, kinds)).labels_)


@pytest.mark.parametrize("n_features", [6, 30, 400])
def test_scaling_keeps_the_distances_and_tells_the_width(n_features):
    values = blobs((40, 40), n_features)[0]
    distances = cdist(values, values)
    points = learn_scaling(distances, np.arange(80)).place(distances, np.arange(80))
    np.testing.assert_allclose(cdist(points, points), distances, atol=1e-6)
    assert points.shape[1] == pytest.approx(n_features, rel=0.25)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_shapes_keep_their_distances(metric):
    values, truth = make_moons(400, noise=0.04, random_state=0)
    model = MacrostateClustering(metric="precomputed").fit(cdist(values, values, metric))
    assert same_clusters(truth, model.labels_)
