"""A study of subtypes: the consensus for each k, survival, symbols, all markers, and ranks."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, silhouette_score

import gpucluster
from gpucluster.app.interpretation.follow_up import Survival, survival_of
from gpucluster.app.interpretation.survival import survival_record
from gpucluster.report import plots
from gpucluster.stochastic.k_range import consensus_matrix, mean_silhouette
from gpucluster_backends.cpu.backend import CpuBackend
from tests.data import blobs, first_record, public_matrix, same_clusters

VALUES, TRUTH = blobs((30, 25, 20), 120, 14)
TABLE = pd.DataFrame(VALUES).rename(index="s{}".format, columns="p{}_at".format)
RNG = np.random.default_rng(0)
SHEET = pd.DataFrame(
    {"os_months": RNG.exponential(20 / (1 + 3 * TRUTH)), "dead": RNG.random(75) < 0.8}, TABLE.index
)


def test_the_consensus_is_crisp_at_the_true_number_on_any_backend(backend):
    result = gpucluster.cluster(TABLE, k_range=(2, 4), backend=backend)
    assert same_clusters(TRUTH, result.labels_by_k[3]) and result.labels_by_k.nunique().tolist() == [2, 3, 4]
    assert result.by_k["pac"][3] == 0 < result.by_k["pac"][4] and result.by_k["least_stability"][3] == 1
    np.testing.assert_array_equal(result.consensus(3), TRUTH[:, None] == TRUTH)
    assert result.labels_by_k.equals(gpucluster.cluster(TABLE, k_range=range(2, 5)).labels_by_k)
    seen = result.methods["macrostate"].resamples_by_k.labelings >= 0
    assert seen.shape == (3, 100, 75) and (seen == seen[0]).all() and (seen.sum(axis=2) == 60).all()


def test_consensus_and_silhouette_against_plain_counting(rng):
    labelings = rng.integers(-1, 3, (20, 15))
    both = (labelings[:, :, None] >= 0) & (labelings[:, None] >= 0)
    together = (both & (labelings[:, :, None] == labelings[:, None])).sum(axis=0)
    np.testing.assert_allclose(consensus_matrix(CpuBackend(1), labelings), together / both.sum(axis=0))
    labels = np.append(rng.integers(0, 3, 74), 3)
    assert mean_silhouette(cdist(VALUES, VALUES), labels) == pytest.approx(silhouette_score(VALUES, labels))


def test_items_beyond_the_resampled_ones_get_labels(monkeypatch):
    monkeypatch.setattr("gpucluster.stochastic.k_range._MOST_ITEMS", 40)
    result = gpucluster.cluster(TABLE, k_range=(3, 3))
    assert same_clusters(TRUTH, result.labels_by_k[3]) and result.consensus(3).shape == (40, 40)


def test_the_kidney_tumours_at_three():
    values, truth, _ = public_matrix("more/bulk/tcga_kidney_mirna")
    assert (
        adjusted_rand_score(truth, gpucluster.cluster(values, k_range=(3, 3), stability=False).labels_by_k[3])
        >= 0.72
    )


@pytest.mark.parametrize("seed", range(3))
def test_log_rank_and_kaplan_meier_against_scipy(seed):
    rng = np.random.default_rng(seed)
    times, events, labels = rng.integers(0, 15, 80) * 1.0, rng.random(80) < 0.7, rng.integers(0, 2, 80)
    record = survival_record(Survival(("t", "e"), times, events), labels)
    samples = [
        stats.CensoredData.right_censored(times[labels == own], ~events[labels == own]) for own in (0, 1)
    ]
    assert record["p_value"] == pytest.approx(stats.logrank(*samples).pvalue)
    for curve, sample in zip(record["curves"], samples, strict=True):
        np.testing.assert_allclose(curve["survival"], stats.ecdf(sample).sf.evaluate(curve["times"]))


def test_log_rank_of_three_groups_against_r():
    """survdiff(Surv(time, event) ~ group), of R's survival package."""
    at = np.arange(30)
    record = survival_record(Survival(("t", "e"), (at * 7 % 11 + 3.0 * (at % 3)), at % 4 > 0), at % 3)
    assert (record["chi_square"], record["degrees"]) == (pytest.approx(7.27640281, abs=1e-5), 2)


@pytest.mark.parametrize(
    "words", [(1, 0), (True, False), ("Dead", "alive"), ("1:DECEASED", "0:LIVING"), (2, 1), ("1.0", "0.0")]
)
def test_events_however_they_are_written(words):
    frame = pd.DataFrame({"time": ["3,5", "2,0", "1,5"], "status": [*words, None]})
    found = survival_of(frame, "time", "status", np.arange(3), [])
    assert found.events[:2].tolist() == [True, False] and found.times[0] == 3.5 and np.isnan(found.times[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": ("dead", "os_months")}, "the time first"),
        ({"survival": "os_months"}, "two values"),
        ({"survival": ("os_months", "event")}, "none of the items' annotations"),
        ({"k_range": (5, 2)}, "lower number first"),
        ({"k_range": (2, 70)}, "too many"),
        ({"sample": "os_months"}, "donor or specimen"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(gpucluster.InputError, match=message):
        gpucluster.cluster(TABLE, annotations=SHEET, **options)


def test_a_follow_up_time_gets_a_hint_and_no_headline(tmp_path):
    result = gpucluster.cluster(TABLE, annotations=SHEET, out=tmp_path / "r")
    page = (tmp_path / "r" / "report.html").read_text()
    assert "--survival" in first_record(result)["hints"][0] and "looks like a time of follow-up" in page
    assert "follow “os_months”" not in page and first_record(result)["annotations"][-1]["kind"] == "follow-up"
    json.loads((tmp_path / "r" / "run.json").read_text(), parse_constant=pytest.fail)


def test_the_whole_study_from_the_command_and_again_from_its_job(command):
    TABLE.to_csv("arrays.csv"), SHEET.to_csv("sheet.csv")
    pd.DataFrame({"probe": TABLE.columns, "Gene Symbol": [f"=G{at}" for at in range(120)]})[::-1].to_csv(
        "probes.csv", index=False
    )
    flags = "--annotations sheet.csv --survival os_months,dead --k-range 2 4"
    flags += " --feature-annotations probes.csv --n-markers 0"
    assert "log-rank p" in command("cluster", "arrays.csv", *flags.split(), "--out", "r").stdout
    result, page = gpucluster.load("r"), Path("r/report.html").read_text()
    assert first_record(result)["survival"]["p_value"] < 0.001 and not first_record(result)["annotations"]
    assert "Kaplan" in page and page.count('alt="Consensus at k') == 3
    markers = result.markers
    assert (
        len(markers) == 3 * 120
        and (markers["auc"] < 0.5).any()
        and markers["symbol"].str.startswith("=G").all()
    )
    assert (markers["feature"] == "p" + markers["symbol"].str[2:] + "_at").all()
    command("run", "r/job.yaml", "--out", "again")
    again = gpucluster.load("again")
    assert again.labels_by_k.equals(result.labels_by_k) and again.consensus(4).equals(result.consensus(4))
    assert again.by_k.equals(result.by_k) and plots.survival_curves(again, Figure().subplots()).lines


def test_fewer_markers():
    assert gpucluster.cluster(TABLE, n_markers=3).markers.groupby("cluster").size().tolist() == [3] * 3


def test_every_plot_takes_a_result(tmp_path):
    result = gpucluster.cluster(
        TABLE,
        method="all",
        annotations={"kind": TRUTH, "age": VALUES[:, 0]},
        out=tmp_path / "r",
        report=False,
    )
    for name in (
        "certainty_map",
        "profiles",
        "least_certain",
        "spectrum",
        "temperature_diagram",
        "consensus_heat_map",
    ):
        assert getattr(plots, name)(result, ax=Figure().subplots()).has_data()
    key = plots.heat_map(result, ax=Figure().subplots()).get_legend()
    assert {"kind:", "age:"} <= {text.get_text() for text in key.get_texts()}
    loaded = gpucluster.load(tmp_path / "r")
    assert plots.heat_map(loaded, TABLE, Figure().subplots()).has_data()
    with pytest.raises(gpucluster.InputError, match="Give the values"):
        plots.heat_map(loaded)


def test_spearman_is_the_correlation_of_ranks(backend, rng):
    values = rng.poisson(3, (20, 30)).astype(float)
    found = gpucluster.pairwise_distances(values, metric="spearman", backend=backend)
    np.testing.assert_allclose(found, 1 - stats.spearmanr(values, axis=1)[0], atol=1e-12)
    bent = (rng.normal(size=(3, 120))[TRUTH] + rng.normal(size=(75, 120))) ** rng.choice([1, 3, 5], (75, 1))
    result = gpucluster.cluster(bent, metric="spearman", preset="none", backend=backend)
    assert same_clusters(TRUTH, result.labels) and same_clusters(TRUTH, result.predict(bent)["cluster"])


def test_the_headline_goes_by_the_test_and_allows_for_the_number_of_annotations(rng):
    values, truth = blobs((200, 200), 5, 14)
    noise = rng.normal(size=400)
    noise -= pd.Series(noise).groupby(truth).transform("mean").to_numpy()
    others = {f"other_{at}": rng.permutation(noise) for at in range(20)}

    def headline(shift, **more):
        result = gpucluster.cluster(
            values, annotations={"age": noise + shift * truth, **more}, stability=False
        )
        return first_record(result)["annotations"][0], result._repr_html_()

    weak, page = headline(0.6)
    assert weak["strength"] < 0.2 and "they follow “age”" in page
    by_chance, page = headline(0.25, **others)
    assert by_chance["p_value"] < 0.05 and "not found to follow anything" in page
