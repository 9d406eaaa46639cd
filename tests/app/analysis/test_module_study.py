"""A study of gene modules: whole modules, hubs and traits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import gpucluster

MODULES = {"preset": "genes", "method": "potts"}


def genes_of(sizes, n_others, n_conditions, rng):
    """Genes follow their module's profile with correlations from 0.5 to 0.95."""
    truth, profiles = (
        np.r_[np.repeat(range(len(sizes)), sizes), [-1] * n_others],
        rng.normal(size=(len(sizes), n_conditions)),
    )
    shares = np.where(truth >= 0, rng.uniform(0.5, 0.95, len(truth)), 0)[:, None]
    values = shares * profiles[truth] + np.sqrt(1 - shares**2) * rng.normal(size=(len(truth), n_conditions))
    return pd.DataFrame(values).rename(index="g{}".format, columns="s{}".format), truth, profiles


@pytest.mark.parametrize("seed", range(2))
def test_large_and_small_modules_come_out_whole(seed):
    genes, truth, _ = genes_of([350, 300, 250, 20], 400, 120, np.random.default_rng(seed))
    result = gpucluster.cluster(genes, seed=seed, **MODULES)
    assert result.labels.max() == 3 and adjusted_rand_score(truth, result.labels) > 0.93
    assert not result.run["warnings"]


def test_resolution_keeps_the_background(rng):
    genes = genes_of([40] * 6, 300, 100, rng)[0]
    usual, coarser, finer = (
        gpucluster.cluster(genes, resolution=own, **MODULES).labels for own in (None, 0.5, 30)
    )
    assert (usual < 0).sum() > 250 and (usual < 0).equals(coarser < 0) and (usual < 0).equals(finer < 0)
    assert coarser.max() == 2 and usual.max() == 5 < finer.max()


def test_hubs_and_traits(rng, tmp_path):
    genes, truth, profiles = genes_of([40] * 3, 100, 60, rng)
    sheet = pd.DataFrame(
        {
            "weight": profiles[2] + rng.normal(0, 0.5, 60),
            "sex": np.where(profiles[0] > 0, "m", "f"),
            "site": np.resize(list("abc"), 60),
        },
        genes.columns,
    )
    sheet.iloc[:5, 0] = np.nan
    result = gpucluster.cluster(genes, feature_annotations=sheet[::-1], out=tmp_path / "r", **MODULES)
    found, own = result.methods["potts"].profiles, result.labels[truth == 2].mode()[0]
    traits = result.traits.set_index(["cluster", "trait", "class"])
    expected = stats.pearsonr(found.loc[own][5:], sheet["weight"][5:])
    assert traits.loc[own, "weight", ""][["effect", "p_value", "n"]].tolist() == pytest.approx(
        [*expected, 55]
    )
    assert (
        traits.loc[result.labels[truth == 0].mode()[0], "sex", "m"]["effect"] > 0.6 and len(traits) == 3 * 5
    )
    np.testing.assert_allclose(traits["p_adjusted"], stats.false_discovery_control(traits["p_value"]))
    hubs = result.hubs[result.hubs["cluster"] == own]
    np.testing.assert_allclose(
        hubs["correlation"], genes.loc[hubs["id"]].corrwith(found.loc[own], axis=1), atol=1e-8
    )
    assert hubs["correlation"].is_monotonic_decreasing and len(result.hubs) == (result.labels >= 0).sum()
    loaded, page = gpucluster.load(tmp_path / "r"), (tmp_path / "r" / "report.html").read_text()
    pd.testing.assert_frame_equal(loaded.traits, result.traits, check_dtype=False)
    pd.testing.assert_frame_equal(loaded.hubs, result.hubs, check_dtype=False)
    assert "Modules and traits" in page and f"{hubs['id'].iloc[0]} (0." in page
    assert "<h2>Markers" not in page and "<h2>Levels" not in page
    assert "Least certain items" not in page and "was not measured" not in page
