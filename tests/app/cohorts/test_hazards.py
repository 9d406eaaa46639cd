"""Survival within batches, and hazard ratios. The figures are from R's survival package, version 3.8.12."""

import numpy as np
import pandas as pd
import pytest

import gpucluster
from gpucluster import InputError
from gpucluster.app.interpretation.cox import covariates_of, hazard_table
from gpucluster.app.interpretation.follow_up import Survival
from gpucluster.app.interpretation.survival import survival_record
from tests.app.cohorts.series import saved, series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AT = np.arange(90)
PATIENTS = pd.DataFrame(
    {
        "cluster": AT % 7 % 3,
        "batch": AT // 40,
        "age": np.where(AT == 11, np.nan, 40 + AT * 13 % 37),
        "stage": np.array(["early", "late", "middle"])[AT * AT % 11 % 3],
        "died": AT % 5 > 0,
    }
).assign(months=lambda own: 1 + AT * 17 % 23 // (1 + own["cluster"]) + 6 * own["batch"])


def record_of(patients, *covariates, batches="batch"):
    survival = Survival(("months", "died"), patients["months"].to_numpy(float), patients["died"].to_numpy())
    if covariates:
        design, names = covariates_of(patients, covariates)
        survival = survival._replace(covariates=design, covariate_names=names)
    return survival_record(survival, patients["cluster"].to_numpy(), batches and patients[batches].to_numpy())


def test_the_stratified_log_rank_test_is_survdiffs():
    """survdiff(Surv(months, died) ~ cluster + strata(batch))"""
    assert record_of(PATIENTS)["chi_square"] == pytest.approx(29.16503757, rel=1e-8)


@pytest.mark.parametrize(
    ("covariates", "batches", "expected"),
    [
        ((), None, [[2.40409, 1.33132, 4.34129, 0.00362582], [3.52611, 1.90758, 6.51792, 5.81156e-05]]),
        (
            ("age,stage",),
            "batch",
            [[2.83379, 1.4294, 5.61801, 0.00285332], [7.1419, 3.32111, 15.3583, 4.84247e-07]],
        ),
    ],
)
def test_hazard_ratios_are_coxphs(covariates, batches, expected):
    """coxph(Surv(months, died) ~ factor(cluster)), and the same + age + stage + strata(batch)"""
    table = hazard_table(record_of(PATIENTS, *covariates, batches=batches), None)
    np.testing.assert_allclose(table[["hazard_ratio", "lower", "upper", "p_value"]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "notes"),
    [
        ({"died": PATIENTS["died"] & (PATIENTS["cluster"] != 2)}, ["", "It has no events"]),
        ({"died": PATIENTS["died"] & (PATIENTS["cluster"] != 0)}, ["The cluster that", "The cluster that"]),
        ({"batch": (PATIENTS["cluster"] == 2) * 1}, ["", "Its hazard canno"]),
        ({"months": PATIENTS["months"] + 100 * (PATIENTS["cluster"] != 2)}, ["", "Its hazard canno"]),
    ],
    ids=["no events", "none in the largest", "a batch of its own", "all die first"],
)
def test_a_ratio_without_a_finite_value_gets_a_note(change, notes):
    table = hazard_table(record_of(PATIENTS.assign(**change)), None)
    assert table["note"].str[:16].tolist() == notes
    assert table["hazard_ratio"].isna().tolist() == list(map(bool, notes))
    assert table["upper"].dropna().between(1, 20).all()


def test_a_finding_is_validated_in_a_new_cohort(command, tmp_path, rng):
    cohorts = {
        name: series(name, sizes) for name, sizes in zip("abc", ((40, 20), (30, 25), (25, 35)), strict=True)
    }
    files = saved(tmp_path, a=cohorts["a"][0], b=2 ** cohorts["b"][0], c=cohorts["c"][0] / 3)
    truth = pd.concat([pd.Series(own, table.columns) for table, own in cohorts.values()])
    known = {
        "months": rng.exponential(np.where(truth, 10, 40)),
        "died": 1,
        "age": rng.integers(40, 80, len(truth)),
    }
    pd.DataFrame(known, truth.index).to_csv("patients.csv", index_label="id")
    asked = ("--annotations", "patients.csv", "--survival", "months,died", "--covariates", "age")
    said = command(
        "cluster", *files[:2], "--items", "columns", "--batch", "file", *asked, "--out", "r"
    ).stdout
    assert "within 2 batches" in said and "against cluster 0, adjusted for age" in said
    result = gpucluster.load("r")
    assert 1 < result.hazard_ratios.loc[1, "lower"] < 4 < result.hazard_ratios.loc[1, "upper"]
    assert result.rename(["mild", "grave"]).hazard_ratios["name"].tolist() == ["grave"]
    assert pd.read_csv("r/hazard-ratios.tsv", sep="\t")["cluster"].tolist() == [1]
    tested = result.predict(files[2], annotations="patients.csv", survival=("months", "died")).attrs[
        "survival"
    ]
    assert tested["p_value"] < 0.001 and tested["cox"]["rows"][0]["lower"] > 1
    assert "Survival: log-rank p" in command("predict", "r", files[2], *asked).stderr


def test_bad_covariates_are_named():
    values, known = np.random.default_rng(0).normal(size=(90, 3)), PATIENTS.assign(ward="A")
    for options, message in (
        ({"covariates": "age"}, "give that too"),
        ({"covariates": "weight", "survival": ("months", "died")}, "none of the items' annotations"),
        ({"covariates": ["age", "ward"], "survival": ("months", "died")}, "'ward' is the same"),
    ):
        with pytest.raises(InputError, match=message):
            gpucluster.cluster(values, annotations=known, **options)
