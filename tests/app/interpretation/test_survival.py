"""Who had the event, who is in the curves, and who counts as one patient."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import gpucluster
from gpucluster.app.interpretation.follow_up import Survival, survival_hint, survival_of, with_patients
from gpucluster.app.interpretation.survival import survival_record
from gpucluster.app.io.text.encodings import Guess
from gpucluster.report import plots
from tests.data import cell_counts, expression_frame, first_record

DIED = np.arange(10) % 5 < 2
MONTHS = 3.5 + np.arange(10) * 7 % 10


def read(columns, time, event, rows=None):
    notes = []
    rows = np.arange(10) if rows is None else rows
    return survival_of(pd.DataFrame(columns), time, event, rows, notes), notes


@pytest.mark.parametrize(
    ("name", "dead", "alive"),
    [
        ("status", 1, 0),
        ("OS_STATUS", "1:DECEASED", "0:LIVING"),
        ("DFS_STATUS", "1:Recurred/Progressed", "0:DiseaseFree"),
        ("PFS_STATUS", "1:PROGRESSION", "0:CENSORED"),
        ("relapse-free survival status", 1, 0),
        ("death", "Yes", "No"),
        ("alive", "no", "yes"),
        ("is_alive", 0, 1),
        ("alive", "dead", "alive"),
        ("relapse_free", False, True),
        ("censored", "FALSE", "TRUE"),
        ("censorship", "uncensored", "censored"),
        ("status (0=dead, 1=alive)", 0, 1),
        ("censor (1=censored)", 0, 1),
        ("outcome [dead=1; alive=2]", 1, 2),
        ("death (1=yes, 2=no)", 1, 2),
        ("outcome", "DOD", "NED"),
    ],
)
def test_an_event_is_read_by_its_name_and_its_words(name, dead, alive):
    found, notes = read({"t": MONTHS, name: [dead if own else alive for own in DIED]}, "t", name)
    assert found.events.tolist() == DIED.tolist()
    assert f"the event is {str(dead)!r}: 4 of 10" in " ".join(notes)


@pytest.mark.parametrize(
    ("name", "dead", "alive"),
    [
        ("censorship", 0, 1),
        ("cens", 1, 0),
        ("dead or alive", 1, 0),
        ("survival", "no", "yes"),
        ("alive", 2, 1),
        ("fate", "a", "b"),
    ],
)
def test_doubt_is_refused_and_its_cure_works(name, dead, alive):
    columns = {"t": MONTHS, name: np.where(DIED, dead, alive)}
    with pytest.raises(gpucluster.InputError, match=f"TIME,{name}="):
        read(columns, "t", name)
    assert read(columns, "t", f"{name}={dead}")[0].events.tolist() == DIED.tolist()


def test_the_codes_are_read_before_the_subset():
    columns = {"t": MONTHS, "status": 1 + DIED}
    assert [read(columns, "t", "status", np.flatnonzero(own))[0].events.sum() for own in (DIED, ~DIED)] == [
        4,
        0,
    ]


def split_times(death, visit):
    """Some of the dead have an earlier visit too."""
    visits = np.where(DIED, np.where(np.arange(10) < 3, "1", "'--"), MONTHS)
    return {
        death: np.where(DIED, MONTHS, "'--"),
        visit: visits,
        "vital_status": np.where(DIED, "Dead", "Alive"),
    }


@pytest.mark.parametrize(
    "time", ["days_to_death", "days_to_last_follow_up", "days_to_last_follow_up+days_to_death"]
)
def test_a_time_may_be_split_over_two_columns(time):
    found, _ = read(split_times("days_to_death", "days_to_last_follow_up"), time, "vital_status")
    assert found.times.tolist() == MONTHS.tolist()


def test_a_time_for_the_dead_alone_is_refused_and_not_suggested():
    columns = split_times("died at", "seen at")
    with pytest.raises(gpucluster.InputError, match=r"any of the 6 items without.*died at\+OTHER"):
        read(columns, "died at", "vital_status")
    assert read(columns, "died at + seen at", "vital_status")[0].times.tolist() == MONTHS.tolist()
    assert "'days_to_death+days_to_last_followup'" in survival_hint(
        ["days_to_death", "days_to_last_followup"]
    )
    assert "--survival" not in survival_hint(["days_to_death"])


@pytest.mark.parametrize("form", ["{}+", ">{}", "> {}"])
def test_a_lower_bound_is_a_censored_time(form):
    times = [
        str(time) if died and at else form.format(time)
        for at, (time, died) in enumerate(zip(MONTHS, DIED, strict=True))
    ]
    found, notes = read({"t": times, "died": DIED}, "t", "died")
    assert found.times.tolist() == MONTHS.tolist()
    assert found.events.tolist() == [False, *DIED[1:]]
    assert isinstance(notes[-1], Guess) and "1 time(s)" in notes[-1]


def test_nobody_leaves_in_silence():
    columns = {"t": ["soon", *MONTHS[1:-1], "NA"], "died": [*DIED[:4] * 1, "[Not Available]", *DIED[5:] * 1]}
    found, notes = read(columns, "t", "died")
    assert isinstance(notes[-1], Guess)
    assert all(part in notes[-1] for part in ("Left 3", "1 have no entry", "1 with the", "1 without", "soon"))
    record = survival_record(found, np.array([0, 1, -1, 0, 1, 0, 1, 0, 1, 0]))
    assert (record["n"], record["n_left_out"]) == (6, 4)


def test_times_that_differ_by_rounding_are_tied():
    labels, times = np.arange(10) % 2, np.where(np.arange(10) < 4, 0.3, MONTHS)
    rounded = np.where(labels, times * (1 + 1e-12), times)
    exact, found = (survival_record(Survival(("t", "e"), own, DIED), labels) for own in (times, rounded))
    assert found["chi_square"] == pytest.approx(exact["chi_square"])


@pytest.mark.parametrize("source", ["sample", "column", "barcodes"])
def test_each_patient_counts_once(source):
    patients = np.repeat(range(10), 3)
    labels = np.where(np.arange(30) % 3 == 0, 1 - patients % 2, patients % 2)
    names = pd.Series([f"TCGA-ZZ-100{own}" for own in patients], name="patient_id")
    ids = [f"{name}-0{at % 3}" if source == "barcodes" else f"s{at}" for at, name in enumerate(names)]
    frame = names.to_frame() if source == "column" else pd.DataFrame()
    repeated = Survival(("t", "e"), MONTHS[patients], DIED[patients])
    record = survival_record(
        with_patients(repeated, ids, frame, names if source == "sample" else None, []), labels
    )
    groups = [stats.CensoredData.right_censored(MONTHS[at::2], ~DIED[at::2]) for at in (0, 1)]
    assert (record["n"], record["unit"]) == (10, "patients")
    assert record["p_value"] == pytest.approx(stats.logrank(*groups).pvalue)


@pytest.mark.filterwarnings("ignore:The clusters follow")
def test_cells_are_no_patients():
    donors = np.repeat(range(6), 30)
    about = pd.DataFrame({"who": donors, "t": MONTHS[donors], "died": DIED[donors]})
    options = {"annotations": about, "survival": ("t", "died"), "stability": False}
    counts = cell_counts(donors % 2, n_genes=2000) > 8
    record = first_record(gpucluster.cluster(counts.astype(float), preset="expression", **options))
    assert record["survival"]["p_value"] is None and "--sample" in record["hints"][0]
    assert (
        first_record(gpucluster.cluster(cell_counts(donors % 2), sample="who", **options))["survival"]["n"]
        == 6
    )
    with pytest.warns(UserWarning, match="share a patient but not a follow-up"):
        mixed = gpucluster.cluster(cell_counts(donors % 2), sample=np.arange(180) % 6, **options)
    assert first_record(mixed)["survival"]["p_value"] is None


def test_the_command_takes_names_with_commas_and_says_what_the_event_was(command):
    frame, truth = expression_frame()
    time, event = "follow-up, months", "status (0=dead, 1=alive)"
    frame.to_csv("values.csv")
    kinds = np.array(["A", "B", "_other"])[truth]
    pd.DataFrame(
        {time: np.arange(36) + 0.5, event: np.arange(36) % 3 // 2, "kind": kinds}, frame.index
    ).to_csv("about.csv")
    said = command(
        "cluster",
        "values.csv",
        "--annotations",
        "about.csv",
        "--survival",
        f"{time},{event}",
        "--given",
        "kind",
        "--out",
        "r",
    )
    assert f"24 events ({event} = 0)" in said.stdout
    result = gpucluster.load("r")
    legend = plots.survival_curves(result, Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["A", "B", "_other"]
