"""The results of the 2003 and 2009 papers, with their own Γ and rules."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from gpucluster import MacrostateClustering
from gpucluster.graph.spaces import DenseSpace
from gpucluster.macrostate.rates import diffusion_rates
from gpucluster_backends.arrays import fetch_all
from tests.data import public


def fitted(name, backend):
    values, truth = public(name)
    return MacrostateClustering(affinity="diffusion", backend=backend).fit(values), truth


def weakest(model):
    return [
        model.memberships_[model.labels_ == cluster, cluster].min() for cluster in range(model.n_clusters_)
    ]


def test_tetra(backend):
    model, truth = fitted("shapes/fcps-tetra", backend)
    assert (model.n_clusters_, round(model.gap_, 1), model.n_lp_iterations_) == (4, 17.2, 2)
    table = sorted(np.round([model.certainties_, weakest(model)], 2).T.tolist())
    assert table == [[0.87, 0.74], [0.90, 0.77], [0.91, 0.87], [0.93, 0.55]]
    assert adjusted_rand_score(truth, model.labels_) == 1


def test_two_diamonds(backend):
    model, _ = fitted("shapes/fcps-twodiamonds", backend)
    assert (model.n_clusters_, round(model.gap_, 1), model.n_lp_iterations_) == (2, 29.3, 0)
    assert model.certainties_.round(2).tolist() == [0.93, 0.93]
    assert sorted(np.round(weakest(model), 2)) == [0.53, 0.59]


@pytest.mark.parametrize(
    ("name", "sizes"), [("target", [0, 395, 363, 3, 3, 3, 3]), ("lsun", [1, 200, 100, 99])]
)
def test_components(backend, name, sizes):
    assert np.bincount(fitted(f"shapes/fcps-{name}", backend)[0].labels_ + 1).tolist() == sizes


@pytest.mark.parametrize(
    "name", [*(f"shapes/fcps-{name}" for name in ("atom", "chainlink", "hepta", "wingnut")), "papers/ruspini"]
)
def test_separate_shapes(backend, name):
    model, truth = fitted(name, backend)
    assert adjusted_rand_score(truth, model.labels_) == 1


@pytest.mark.parametrize(("name", "most_outliers"), [("shapes/fcps-engytime", 0.03), ("papers/golfball", 0)])
def test_one_cluster(backend, name, most_outliers):
    model, _ = fitted(name, backend)
    assert model.n_clusters_ == 1
    assert np.mean(model.labels_ < 0) <= most_outliers


def four_gaussians(n_features, ratio, seed):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(4), 50)
    return ratio * rng.normal(size=(4, n_features))[labels] + rng.normal(size=(200, n_features)), labels


@pytest.mark.parametrize(
    ("n_features", "ratio", "count"), [(2, 16, 4), (2, 0.5, 1), (20, 4, 4), (20, 2, 4), (20, 0.5, 1)]
)
def test_four_gaussians_over_ten_draws(backend, n_features, ratio, count):
    right = 0
    for seed in range(10):
        values, truth = four_gaussians(n_features, ratio, seed)
        model = MacrostateClustering(affinity="diffusion", backend=backend).fit(values)
        right += model.n_clusters_ == count and (
            count == 1 or adjusted_rand_score(truth, model.labels_) > 0.85
        )
    assert right >= 7  # the centres are random too, and two of them may coincide


def test_uniform_control(backend):
    draws = (np.random.default_rng(seed).random((200, 2)) for seed in range(10))
    assert (
        sum(
            MacrostateClustering(affinity="diffusion", backend=backend).fit(values).n_clusters_ == 1
            for values in draws
        )
        >= 8
    )


@pytest.mark.parametrize("n_features", [2, 20])
def test_rates_follow_equation_10_and_appendix_a(run, rng, n_features):
    points = rng.random((300, n_features))
    points[1] = points[0] + 1e-9
    squared = cdist(points, points, "sqeuclidean") + np.diag(np.full(300, np.inf))
    raw = np.exp(-squared / (2 * squared.min(axis=1).mean())) / squared
    middle, span = np.median(raw.max(axis=1)), np.finfo(float).eps ** 0.25
    if raw[raw > 0].min() > middle * span:
        middle = raw[raw > 0].min() / span
    rates, threshold = fetch_all(diffusion_rates(run, DenseSpace(points)))
    assert isinstance(rates, np.ndarray) == (n_features == 20)
    assert threshold == pytest.approx(middle * span, rel=0.01)
    expected = np.where(raw < threshold / 10, 0, np.minimum(raw, threshold / span**2))
    np.testing.assert_allclose(rates if n_features == 20 else rates.toarray(), expected, rtol=1e-7)
