"""Batches that hold different mixtures, and cohorts from another day."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import gpucluster
from tests.data import counted_cells, expression_frame, public_matrix, same_clusters, with_a_hidden_kind
from tests.optional import anndata

pytestmark = pytest.mark.filterwarnings("ignore:The batches coincide", "ignore:The clusters follow")


def in_batches(*mixtures, shift=0.8):
    """Return shifted log expression, kinds and batches, given each batch's number of each kind."""
    parts = [expression_frame(sizes, seed=seed) for seed, sizes in enumerate(mixtures)]
    batches = np.repeat(range(len(mixtures)), list(map(sum, mixtures)))
    values = (
        np.vstack([frame for frame, _ in parts])
        + np.random.default_rng(9).normal(0, shift, (99, 60))[batches]
    )
    return pd.DataFrame(values).add_prefix("g"), np.concatenate([kinds for _, kinds in parts]), batches


@pytest.mark.slow
@pytest.mark.parametrize(
    "mixtures",
    [
        [(100, 25), (25, 100)],
        [(50, 50, 0), (25, 25, 100)],
        [(60, 60, 0), (0, 60, 60), (60, 0, 60)],
        [(12, 5), (5, 12)],
    ],
)
def test_unequal_mixtures_neither_invent_nor_merge(backend, mixtures):
    frame, truth, batches = in_batches(*mixtures)
    result = gpucluster.cluster(frame, batch=batches, backend=backend)
    assert same_clusters(truth, result.labels)
    assert {own["backend"] for own in result.run["stages"] if own["stage"] == "batches"} == {backend}


def test_an_item_alone_in_its_batch_stays_with_its_kind():
    frame, truth, batches = in_batches((20, 20), (20, 20), *[(1, 0), (0, 1)] * 4, shift=0.5)
    assert same_clusters(truth, gpucluster.cluster(frame, batch=batches).labels)


def test_batches_that_share_nothing_draw_a_warning():
    frame, _, batches = in_batches((60, 60, 0, 0), (0, 0, 60, 60))
    with pytest.warns(UserWarning, match="share nothing"):
        gpucluster.cluster(frame, batch=batches)


def test_several_annotations_and_the_mixing_before_and_after(rng):
    frame, truth, runs = in_batches((80, 80), (80, 80), shift=1.5)
    labs = rng.integers(2, size=len(frame))
    frame = (frame + rng.normal(0, 1.5, (2, 60))[labs]).assign(day=runs, lab=labs)
    assert gpucluster.cluster(frame, batch="day", drop_column="lab").labels.max() == 3
    result = gpucluster.cluster(frame, batch=["day", "lab"])
    assert same_clusters(truth, result.labels)
    assert all(
        row["before"] < 0.2 < 0.7 < row["after"] for rows in result.run["mixing"].values() for row in rows
    )
    assert "How well the batches of “lab” mix" in result._repr_html_()


def test_a_protected_difference_stays():
    frame, truth, batches = in_batches((60, 0), (60, 0), (0, 60), (0, 60), shift=0.5)
    frame = frame.assign(day=batches, state=np.array(["well", "ill"])[truth])
    with warnings.catch_warnings(action="ignore"):
        assert gpucluster.cluster(frame, batch="day").labels.max() == 0
        assert same_clusters(truth, gpucluster.cluster(frame, batch="day", protect="state").labels)
    with pytest.raises(ValueError, match="give --batch too"):
        gpucluster.cluster(frame, protect="state")


KINDS = np.repeat([0, 1, 2], [120, 80, 40])


@pytest.mark.slow
@pytest.mark.parametrize("n_new", [1, 30])
@pytest.mark.parametrize("fitted_on_logs", [False, True])
def test_counts_and_logs_are_brought_to_the_fits_scale(fitted_on_logs, n_new):
    old, truth = counted_cells(KINDS).to_df() * 20, np.arange(n_new) % 3
    new = counted_cells(truth, seed=3).to_df() * 20
    old, new = (np.log2(1 + old), new) if fitted_on_logs else (old, np.log2(1 + new))
    with pytest.warns(UserWarning, match="log"):
        assert gpucluster.cluster(old, preset="expression").predict(new)["cluster"].tolist() == truth.tolist()


def test_a_shifted_cohort_is_aligned_and_no_cluster_has_a_cause(command, backend):
    frame, truth, batches = in_batches((60, 50, 40), (10, 40, 20), shift=2)
    result = gpucluster.cluster(frame[batches == 0], out="r", report=False)
    new, truth = frame[batches == 1], truth[batches == 1]
    assert result.predict(new, batch=True, backend=backend)["cluster"].tolist() == truth.tolist()
    new.rename(index="s{}".format).to_csv("new.csv")
    assert "0 of 70 items are unlike" in command("predict", "r", "new.csv", "--batch").stderr
    odd = frame[:3].copy()
    odd.iloc[0], odd.iloc[1, 5:] = 50, np.nan
    with pytest.warns(UserWarning, match="1 are mostly missing .*1 lie further from every cluster"):
        assert result.predict(odd)["cluster"].tolist() == [-1, -1, 0]


def test_unnamed_features_must_be_as_many_and_anndata_has_cells_as_rows(tmp_path):
    frame, truth = expression_frame()
    for wrong in (frame.to_numpy(), frame.to_numpy()[:, :45]):
        with pytest.raises(ValueError, match="the fit had 50"):
            gpucluster.cluster(frame.to_numpy()[:, :50]).predict(wrong)
    frame.T.to_csv(tmp_path / "x.csv")
    result = gpucluster.cluster(tmp_path / "x.csv", items="columns")
    assert result.predict(anndata.AnnData(frame))["cluster"].tolist() == truth.tolist()


@pytest.mark.parametrize("fitted", [0, 1])
@pytest.mark.filterwarnings("ignore:.*items get -1")
@pytest.mark.slow
def test_one_run_of_three_cell_lines_predicts_another(fitted):
    values, truth, batches = public_matrix("cells/tian_3lines")
    runs = pd.factorize(batches)[0]
    result = gpucluster.cluster(values[runs == fitted])
    lines = (
        pd.crosstab(result.labels.to_numpy(), truth[runs == fitted]).idxmax(axis=1).drop(-1, errors="ignore")
    )
    found = result.predict(values[runs == 1 - fitted], batch=True)["cluster"].map(lines)
    own = truth[runs == 1 - fitted]
    assert (found.to_numpy() == own)[own >= 0].mean() >= 0.9  # doublets are of no line


@pytest.mark.slow
@pytest.mark.parametrize("n_batches", [2, 20, 80])
def test_batches_without_an_effect_change_nothing(rng, n_batches):
    frame = expression_frame((90, 70, 50, 20, 10))[0]
    result = gpucluster.cluster(frame, batch=rng.permutation(len(frame)) % n_batches)
    assert result.run["preparation"][-1].startswith("Corrected nothing")
    pd.testing.assert_frame_equal(result.memberships, gpucluster.cluster(frame).memberships)


@pytest.mark.slow
@pytest.mark.parametrize("n_batches", [8, 24])
def test_many_small_batches_are_corrected_and_a_rare_kind_stays(backend, rng, n_batches):
    frame, truth = expression_frame((90, 70, 50, 20, 10))
    batches = rng.permutation(len(frame)) % n_batches
    shifted = frame + rng.normal(0, 1.6, (n_batches, 60))[batches]
    result = gpucluster.cluster(shifted, batch=batches, backend=backend)
    assert same_clusters(truth, result.labels)
    largest = result.run["mixing"]["batch"][0]
    assert largest["before"] < 0.8 < 0.9 < largest["after"]


def test_one_odd_batch_among_many_is_corrected(rng):
    frame, truth = expression_frame((200, 120, 80))
    batches = rng.permutation(len(frame)) % 20
    shifted = frame + np.outer(batches == 0, rng.normal(0, 1.5, 60))
    assert same_clusters(truth, gpucluster.cluster(shifted, batch=batches).labels)


def test_the_second_look_finds_a_rare_kind_among_many_batches():
    frame, truth = with_a_hidden_kind()
    assert same_clusters(
        truth, gpucluster.cluster(frame, n_features=40, batch=np.arange(len(frame)) % 96).labels
    )


@pytest.mark.slow
def test_public_tissues_in_small_shifted_batches(rng):
    values, truth, _ = public_matrix("bulk/gtex")
    batches = rng.permutation(len(truth)) % 17
    found = gpucluster.cluster(values + rng.normal(size=(17, values.shape[1]))[batches], batch=batches).labels
    assert (
        adjusted_rand_score(truth, found)
        > adjusted_rand_score(truth, gpucluster.cluster(values).labels) - 0.05
    )


def test_items_alone_in_their_batches_make_no_cluster_of_their_own(rng):
    truth, batches = np.arange(112) % 2, np.r_[np.arange(100) // 50, 2:14]
    values = rng.normal(0, 0.9, (2, 200))[truth] + rng.normal(0, 0.4, (14, 200))[batches]
    assert same_clusters(
        truth, gpucluster.cluster(values + rng.normal(0, 0.5, (112, 200)), batch=batches).labels
    )
