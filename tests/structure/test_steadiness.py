"""Small changes of the data, or of its size, leave the answer much as it is."""

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import gpucluster
from gpucluster import MacrostateClustering
from gpucluster.structure import constants
from gpucluster.structure.valleys import valley_depth
from tests.data import blobs, same_clusters

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def continuum(rng, n_items):
    return rng.normal(size=(n_items, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(n_items, 60))


def test_a_far_cluster_does_not_decide_how_a_cloud_is_divided(rng):
    cloud, far = continuum(rng, 2000), rng.normal(20, 1, (600, 60))
    fits = (MacrostateClustering().fit_predict(np.vstack([cloud, far[:size]])) for size in (0, 90, 110, 600))
    counts = [len(np.unique(labels[:2000])) for labels in fits]
    assert min(counts) > max(counts) / 2 > 1


def test_nor_does_a_small_cluster_that_edges_link_to_the_cloud(rng):
    cloud = continuum(rng, 2000)
    outermost = cloud[np.linalg.norm(cloud, axis=1).argmax()]
    near = 1.5 * outermost + rng.normal(size=(110, 60))
    for size in (60, 70, 110):
        values = np.vstack([cloud, near[:size]])
        assert connected_components(kneighbors_graph(values, 15))[0] == 1
        labels = MacrostateClustering().fit_predict(values)
        assert np.bincount(labels[:2000] + 1).max() < 500


@pytest.mark.slow
def test_memberships_are_as_firm_on_microstates_as_on_items(rng, backend, monkeypatch):
    values, firm = rng.normal(size=(1900, 30)) + 3.2 * np.eye(30)[np.arange(1900) % 6], []
    for lumped_from in (1900, 1899):
        monkeypatch.setattr(constants, "LUMP_FROM", lumped_from)
        memberships = MacrostateClustering(n_clusters=6, backend=backend).fit(values).memberships_
        firm.append(np.mean(memberships.max(axis=1) > 0.7))
    assert 0.2 < firm[0] < 0.9 and firm[1] == pytest.approx(firm[0], abs=0.08)


def test_a_valleys_standard_error_is_its_spread_over_samples(rng):
    depths = np.array(
        [
            [valley_depth(*samples, (1, 1), n_errors) for n_errors in (0, 1)]
            for samples in rng.normal([[0], [4]], size=(300, 2, 60))
        ]
    )
    assert np.mean(depths[:, 0] - depths[:, 1]) == pytest.approx(depths[:, 0].std(), rel=0.35)


def test_a_few_items_between_two_kinds_do_not_chain_them(rng):
    ends = rng.normal(size=(400, 5)) + np.repeat([0, 11], 200)[:, None] * np.eye(5)[0]
    between = rng.normal(size=(12, 5)) + rng.uniform(2, 9, (12, 1)) * np.eye(5)[0]
    result = gpucluster.cluster(np.vstack([ends, between]), given=np.repeat([0, 1, 2], [200, 200, 12]))
    assert same_clusters(np.repeat([0, 1], 200), result.groups.to_numpy()[:400])


def kinds(rng, truth):
    means = np.random.default_rng(1).normal(0, 2, (7, 200)) * (
        np.random.default_rng(2).random((7, 200)) < 0.2
    )
    return np.linspace(5, 11, 200) + means[truth] + rng.normal(0, 0.5, (len(truth), 200))


@pytest.mark.parametrize("way", ["n_clusters", "given", "choose"])
def test_after_coarse_clusters_predict_refuses_only_what_is_new(rng, way):
    truth, asked = np.arange(240) % 6, np.arange(210) % 7
    options = {"n_clusters": {"n_clusters": 2}, "given": {"given": truth // 3}, "choose": {}}[way]
    result = gpucluster.cluster(kinds(rng, truth), stability=False, **options)
    result = result.choose(level=0) if way == "choose" else result
    is_refused = result.predict(kinds(rng, asked))["cluster"].to_numpy() < 0
    assert is_refused[asked == 6].all() and is_refused[asked < 6].mean() < 0.02


@pytest.mark.parametrize(("n_batches", "shift"), [(2, 1.0), (3, 1.0), (2, 0.0)])
def test_samples_that_were_measured_in_every_batch_are_clustered_once(rng, backend, n_batches, shift):
    truth = np.arange(60) % 3
    once = kinds(rng, truth)
    values = np.vstack(
        [once + rng.normal(0, shift, 200) + rng.normal(0, 0.15, once.shape) for _ in range(n_batches)]
    )
    result = gpucluster.cluster(
        values, batch=np.repeat(range(n_batches), 60), stability=False, backend=backend
    )
    assert adjusted_rand_score(np.tile(truth, n_batches), result.labels) == 1
    assert "seem to be 60 samples" in result.run["preparation"][-1]


def test_a_few_conditions_with_a_replicate_in_each_batch_stay_clusters(rng):
    values, truth = blobs((3,) * 9, 200, 40)
    batches = np.tile(range(3), 9)
    result = gpucluster.cluster(values + rng.normal(size=(3, 200))[batches], batch=batches, stability=False)
    assert same_clusters(truth, result.labels.to_numpy())
