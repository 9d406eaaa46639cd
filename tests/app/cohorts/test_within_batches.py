"""Clusters are described within their batches."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import gpucluster
from gpucluster.app.interpretation import ranks
from gpucluster.app.interpretation.associations import association
from gpucluster.app.interpretation.samples import condition_p_value
from gpucluster.app.report.subjects import with_values
from tests.app.cohorts.series import N_MARKERS, series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def study():
    """Samples as rows, their subtypes, and two batches that hold those in other shares and differ widely."""
    (a, first), (b, second) = series("a", (10, 35, 15), 200), series("b", (35, 8, 15), 200)
    shifted = pd.concat([a, b + np.random.default_rng(1).normal(0, 1.5, (200, 1))], axis=1).T
    return shifted, np.r_[first, second], np.repeat(["a", "b"], [60, 58])


def described(values, truth, batches, **options):
    return gpucluster.cluster(values, given=truth, batch=batches, stability=False, n_markers=0, **options)


def van_elteren(values, is_inside, batches):
    """Return each column's AUC, z and difference of means, from SciPy's test in each batch."""
    terms = []
    for batch in np.unique(batches):
        inside, outside = (values[(batches == batch) & side] for side in (is_inside, ~is_inside))
        n_pairs, n = len(inside) * len(outside), len(inside) + len(outside)
        ties = np.array([stats.tiecorrect(stats.rankdata(own)) for own in values[batches == batch].T])
        lead = stats.mannwhitneyu(inside, outside).statistic - n_pairs / 2
        difference = inside.mean(axis=0) - outside.mean(axis=0)
        variance = ties * n_pairs / 12
        terms.append(np.broadcast_arrays(n_pairs, lead, variance, n_pairs * difference) / np.float64(n + 1))
    weight, lead, variance, difference = np.sum(terms, axis=0)
    return 0.5 + lead / weight, lead / np.sqrt(variance), difference / weight


def assert_as_van_elteren(table, values, is_inside, batches):
    table = table.set_index("feature")
    auc, z, difference = van_elteren(values[table.index].to_numpy(), is_inside, batches)
    np.testing.assert_allclose(table[["auc", "z"]], np.column_stack([auc, z]), atol=1e-4)
    np.testing.assert_allclose(table["log2_fold_change"], difference, atol=1e-4)


def test_markers_and_sibling_markers_are_van_elterens(study, backend):
    values, truth, batches = study
    values = values.round(1)  # for ties
    result = described(values, truth, batches, backend=backend)
    labels = result.labels.to_numpy()
    assert_as_van_elteren(result.markers.query("cluster == 0"), values, labels == 0, batches)
    table = result.sibling_markers.query("cluster == 0")
    pair = np.isin(labels, (0, table["sibling"].iloc[0]))
    assert len(table) >= N_MARKERS
    assert_as_van_elteren(table, values[pair], labels[pair] == 0, batches[pair])


def test_a_merger_of_a_stored_result_is_too(study, tmp_path):
    values, _, batches = study
    described(*study, out=tmp_path, report=False)
    merged = gpucluster.load(tmp_path).rename(["one", "one", "two"])
    assert_as_van_elteren(
        merged.markers.query("cluster == 0"), values, merged.labels.to_numpy() == 0, batches
    )
    assert np.sum(merged.run["methods"]["given"]["batches"]["counts"], axis=0).tolist() == [88, 30]


def test_a_feature_that_one_batch_lacks_is_judged_in_the_other(study):
    values, truth, batches = study
    values = values.copy()
    values.loc[batches == "b", "G0"] = np.nan
    result = described(values, truth, batches)
    table, in_a = result.markers.query("cluster == 0 and feature == 'G0'"), batches == "a"
    assert_as_van_elteren(table, values[in_a], result.labels.to_numpy()[in_a] == 0, batches[in_a])


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_counts_of_cells_with_ranks_from_a_table(rng, monkeypatch, stored):
    monkeypatch.setattr(ranks, "_RANKED_EXACTLY", 0)
    truth = np.repeat([0, 1, 0, 1], [250, 50, 50, 250])
    batches, rates = np.repeat([0, 1], 300), np.full((600, 300), 1.0)
    rates[truth == 0, :5] *= 4
    rates[batches == 0, 5:10] *= 4
    rates[batches == 1, 10:15] *= 4
    result = described(stored(rng.poisson(rates).astype(np.float32)), truth, batches)
    own = result.markers[result.markers["cluster"] == result.labels.iloc[0]]
    found = own[(own["p_adjusted"] < 0.001) & (own["z"] > 0)]
    assert sorted(found["feature"].astype(int)) == [1, 2, 3, 4, 5]
    assert found["log2_fold_change"].between(1.7, 3).all()


def test_a_cluster_that_is_a_batch_has_no_marker_and_the_report_says_so(study):
    values, truth, batches = study
    result = described(values, truth, np.where(truth == 2, "c", batches))
    own = result.markers[result.markers["name"] == "2"]
    assert (own["p_value"] == 1).all() and own["log2_fold_change"].isna().all()
    opening = result._report.partition('id="method"')[0]
    assert "come from one batch alone, or nearly: 2 from c." in opening


def test_the_heat_map_shows_corrected_values(study):
    _, truth, batches = study
    shown = with_values(gpucluster.cluster(study[0], given=truth, batch=batches, stability=False), None)[1]
    means = shown[truth == 2].groupby(batches[truth == 2]).mean()
    assert (means.loc["a"] - means.loc["b"]).abs().mean() < 0.3


def test_an_annotation_is_tested_within_batches(study, rng):
    _, truth, batches = study
    known = {"age": 50 + 20 * (batches == "a") + rng.normal(size=118), "site": batches, "grade": truth == 0}
    rows = described(*study, annotations=known).run["methods"]["given"]["annotations"]
    p_values = {row["annotation"]: row["p_value"] for row in rows}
    assert p_values["grade"] < 1e-10 and p_values["age"] > 0.05 and np.isnan(p_values["site"])
    assert association(pd.Series(known["age"]), truth)[1] < 1e-4


def test_two_classes_in_strata_give_the_test_of_cochran_mantel_and_haenszel(rng):
    """With strata of one size and the same margins the two statistics are equal."""
    strata, labels = np.repeat(np.arange(4), 20), np.tile(np.arange(20) < 8, 4) * 1
    classes = np.concatenate([np.argsort(np.argsort(rng.normal(labels[:20]))) >= 10 for _ in range(4)])
    excess, variance = (classes & (labels == 1)).sum() - 4 * 8 / 2, 4 * 8 * 12 * 10 * 10 / (20**2 * 19)
    found = association(pd.Series(classes).astype("category"), labels, strata)[1]
    assert found == pytest.approx(stats.chi2.sf(excess**2 / variance, 1))


def test_a_condition_of_samples_is_dealt_within_their_batches(rng):
    batches = np.repeat([0, 1], 10)
    counts = rng.multinomial(500, np.where(batches[:, None], [0.8, 0.2], [0.2, 0.8]))
    condition = pd.Series(list("aaaaaaaaab" + "abbbbbbbbb"))
    assert condition_p_value(counts, condition) < 0.01 < 0.05 < condition_p_value(counts, condition, batches)
