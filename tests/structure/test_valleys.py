"""Valleys of density, the groups that they make, and the sentences about them."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

import gpucluster
from gpucluster import MacrostateClustering
from gpucluster.structure.valleys import separation_of, valley_depth
from tests.data import blobs, first_record, same_clusters
from tests.optional import anndata


@pytest.mark.parametrize("apart", [2.0, 3.0, 4.0, 6.0])
def test_the_depth_is_that_of_two_smoothed_gaussians(apart):
    quantiles = norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    places, width = np.linspace(0, apart, 999), np.hypot(1, apart / 8)
    density = norm.pdf(places, 0, width) + norm.pdf(places, apart, width)
    expected = 1 - density[499] / density.max()
    assert valley_depth(quantiles, quantiles + apart, (1, 1)) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_halves_of_a_cloud_have_no_deep_valley_in_any_dimension_or_scale(seed):
    rng = np.random.default_rng(seed)
    cloud = rng.normal(size=(600, (1, 3, 20, 50, 200)[seed])) * 10.0 ** rng.integers(-6, 7)
    halves = cloud[cloud[:, 0] < 0], cloud[cloud[:, 0] >= 0]
    assert separation_of(*halves, (1, 1)) < 0.25
    assert separation_of(halves[0], halves[1] + 8 * cloud.std(), (1, 1)) > 0.9


def test_rings_and_replicates_are_separate_groups(backend):
    for values, truth in (make_circles(600, noise=0.03, factor=0.5, random_state=0), blobs((3,) * 4, 50, 40)):
        model = MacrostateClustering(backend=backend).fit(values)
        assert same_clusters(truth, model.groups_) and "each a separate group" in model.explanation_


def test_one_real_cluster_vouches_for_no_other_cut(tmp_path, rng):
    values = rng.normal(size=(450, 10))
    values[400:, 0] += 12
    given = np.where(np.arange(450) < 400, values[:, 1] > 0, 2)
    result = gpucluster.cluster(values, given=given, out=tmp_path / "out")
    assert result.groups.tolist() == [0] * 400 + [1] * 50
    splits = result.methods["given"].splits
    assert (splits["p_value"] < 0.05).tolist() == (splits["separation"] > 0.6).tolist() == [True, False]
    assert first_record(result)["explanation"].startswith("2 separate groups, divided into 3 clusters.")
    assert gpucluster.load(tmp_path / "out").groups.equals(result.groups)
    assert pd.read_csv(tmp_path / "out" / "labels.tsv", sep="\t")["group"].tolist() == result.groups.tolist()
    page = (tmp_path / "out" / "report.html").read_text()
    assert "2 separate groups" in page and "no gap was found" in page and "merged" not in page
    adata = anndata.AnnData(values, pd.DataFrame(index=result.labels.index))
    result.annotate(adata)
    assert adata.obs["gpucluster_group"].astype(int).tolist() == result.groups.tolist()


@pytest.mark.parametrize(("n_factors", "options"), [(1, {}), (2, {}), (1, {"n_components": 20})])
def test_standardising_makes_no_gap_in_a_gradient(backend, rng, n_factors, options):
    loadings = rng.normal(size=(n_factors, 1000)) * (rng.random((n_factors, 1000)) < 0.3)
    values = rng.normal(size=(200, n_factors)) @ loadings + rng.normal(8, 0.5, (200, 1000))
    result = gpucluster.cluster(values, preset="expression", stability=False, backend=backend, **options)
    assert result.labels.max() > 0 and not result.groups.any()
    assert result.methods["macrostate"].splits["p_value"][0] > 0.05
    assert first_record(result)["claims"].startswith("One continuous population")


@pytest.mark.parametrize("n_items", [5000, 5001])
def test_two_overlapping_kinds_are_not_sliced(n_items):
    truth = np.arange(n_items) % 2
    values = np.random.default_rng(0).normal(size=(n_items, 300)) + 3.5 * truth[:, None] / 300**0.5
    assert adjusted_rand_score(truth, gpucluster.cluster(values).labels) > 0.75


def test_without_distances_there_are_no_groups():
    truth = blobs()[1]
    model = MacrostateClustering(affinity="precomputed").fit((truth[:, None] == truth) * 0.5)
    assert model.groups_ is None and "was not measured" in model.explanation_


def test_a_speck_beside_a_continuum_does_not_undo_its_division(rng):
    cloud = rng.normal(size=(3000, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(3000, 60))
    alone = MacrostateClustering().fit(cloud)
    beside = MacrostateClustering().fit(np.vstack([cloud, rng.normal(20, 1, (30, 60))]))
    assert alone.n_clusters_ > 2 and np.bincount(beside.labels_).max() < len(cloud) / 2


def test_nor_do_many_specks_that_hold_a_sixth_of_the_items(rng):
    cloud = rng.normal(size=(3000, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(3000, 60))
    specks = rng.normal(0, 8, (12, 60)).repeat(50, axis=0) + rng.normal(size=(600, 60))
    labels = MacrostateClustering().fit_predict(np.vstack([cloud, specks]))
    assert np.bincount(labels).max() < len(cloud) / 2
