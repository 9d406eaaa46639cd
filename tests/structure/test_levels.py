"""Levels, and the p-values of their splits."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, squareform
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

from gpucluster import MacrostateClustering
from gpucluster.execution.run import Run
from gpucluster.graph.spaces import DenseSpace
from gpucluster.structure.levels import PlacedItems
from gpucluster.structure.merging import merge_order, merged
from gpucluster.structure.significance import Split, p_values, splits_of
from gpucluster_backends.cpu.backend import CpuBackend
from tests.data import blobs

# Short scans of tiny inputs are expected to say so.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def families(rng):
    truth = np.arange(360) % 6
    values = rng.normal(size=(360, 30)) + 9 * np.eye(30)[truth] + 40 * np.eye(30)[10 + truth // 3]
    return values, truth


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"n_clusters": 6}, {"metric": "precomputed"}])
def test_levels_are_nested_and_hold_the_labels_and_the_families(make, rng, settings):
    values, truth = families(rng)
    values = np.vstack([values, values[:5], np.full(30, 1e4)])
    model = pickle.loads(
        pickle.dumps(make(**settings).fit(cdist(values, values) if "metric" in settings else values))
    )
    levels = model.levels_
    assert len(levels) <= 8
    assert any(np.array_equal(level, model.labels_) for level in levels)
    assert (levels[:, -1] == -1).all()
    for coarse, fine in pairwise(levels):
        assert len(set(zip(coarse, fine, strict=True))) == len(set(fine)) > len(set(coarse))
    if "metric" not in settings:
        assert adjusted_rand_score(truth // 3, levels[0, :360]) == 1
    splits = model.splits_
    assert list(splits) == ["level", "parent", "n_items", "p_value", "separation"]
    assert splits.iloc[0].tolist()[:3] == [0, -1, 365]
    assert (splits["p_value"][splits["level"] < 5] < 0.05).all()
    assert "found a gap at every split" in model.explanation_


def test_a_gap_of_any_shape_is_significant():
    model = MacrostateClustering().fit(make_circles(500, noise=0.04, factor=0.5, random_state=0)[0])
    assert model.splits_["p_value"][0] < 0.01


def test_correlated_gaussians_seldom_have_a_significant_split(rng):
    p_values = []
    for n_items, n_features in [(30, 200), (60, 2), (100, 20), (200, 5), (300, 60)] * 4:
        values = rng.normal(size=(n_items, 3)) @ rng.normal(size=(3, n_features)) + rng.normal(
            size=(n_items, n_features)
        )
        p_values.append(MacrostateClustering().fit(values).splits_["p_value"][0])
    assert np.mean(np.array(p_values) < 0.05) <= 0.1


def test_similarities_have_levels_but_no_p_values(make):
    values = blobs()[0]
    model = make(affinity="precomputed").fit(
        np.exp(-cdist(values, values, "sqeuclidean") / 8) * (cdist(values, values) < 7)
    )
    assert (model.levels_.max(axis=1) + 1).tolist() == [2, 3]
    assert model.splits_["p_value"].isna().all()


@pytest.mark.parametrize("seed", range(5))
def test_merging_equal_masses_is_average_linkage(seed):
    weights = squareform(np.random.default_rng(seed).random(12 * 11 // 2))
    tree = linkage(1 - squareform(weights), "average")
    order = merge_order(weights + np.diag(20 - weights.sum(axis=1)), np.arange(12), None)
    for count in range(1, 13):
        assert (
            adjusted_rand_score(fcluster(tree, count, "maxclust"), merged(np.arange(12), order, count)) == 1
        )


def test_p_values_are_the_same_on_a_device(run, rng):
    points = rng.normal(size=(400, 6)) * [3, 2, 1, 1, 1, 1]
    points[:150, 1] += 5
    labels = (np.arange(400) >= 150).astype(int)
    (found,) = run.host_stage("significance", p_values, [Split(points, labels)])
    assert 0 < found < 1
    assert found == pytest.approx(p_values(CpuBackend(1), [Split(points, labels)])[0])


def test_testing_stops_below_a_finer_split_that_cuts_a_continuum(rng):
    points = rng.normal(size=(600, 3))
    points[300:, 2] += 30
    labels = np.arange(600) // 300
    halves = 2 * labels + (points[:, 0] > 0)
    levels = np.array([labels, halves, 2 * halves + (points[:, 1] > 0)])
    placed = PlacedItems(DenseSpace(points), np.arange(600), np.arange(600))
    splits = splits_of(Run(CpuBackend(1)), placed, levels, labels)
    assert splits["n_items"].tolist() == [600, 300, 300, *np.bincount(halves)]
    top, first, second, *pieces = splits["p_value"]
    assert top < 0.05 <= min(first, second)
    assert pieces == [first, first, second, second]
