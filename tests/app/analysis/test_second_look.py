"""Looking again inside every cluster, by itself and by hand."""

import numpy as np
import pandas as pd
import pytest

import gpucluster
from benchmarks.workloads import cells
from gpucluster.app import pipeline
from gpucluster.app.interpretation.doubts import doubts
from gpucluster.app.subclusters.dips import dip_p_value
from tests.data import first_record, public_matrix, same_clusters, with_a_hidden_kind
from tests.optional import anndata

FRAME, TRUTH = with_a_hidden_kind()
NARROW = {"n_features": 40, "center": True}

pytestmark = pytest.mark.filterwarnings("ignore:The clusters follow")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["macrostate", "potts", "stochastic"])
def test_a_kind_that_the_first_features_miss(backend, method):
    assert gpucluster.cluster(FRAME, method=method, second_look=False, **NARROW).labels.max() == 1
    result = gpucluster.cluster(FRAME, method=method, backend=backend, **NARROW)
    assert result.labels.tolist() == TRUTH.tolist()
    assert {"stage": "second look", "backend": backend}.items() <= next(
        stage for stage in result.run["stages"] if stage["stage"] == "second look"
    ).items()
    np.testing.assert_allclose(result.memberships.sum(axis=1), 1)
    assert (result.memberships.idxmax(axis=1) == result.labels).all()


def test_everything_else_includes_what_it_finds(tmp_path):
    gpucluster.cluster(FRAME, out=tmp_path / "r", report=False, **NARROW)
    result = gpucluster.load(tmp_path / "r")
    found, record = result.methods["macrostate"], first_record(result)
    assert (record["second_look"], record["clusters_by_level"][:2]) == ([2], [2, 3])
    assert "set cluster 2 apart from 0" in record["explanation"]
    assert found.splits.query("level == 1")["p_value"].item() < 1e-3
    assert set(result.markers.query("cluster == 2 and rank <= 15")["feature"]) == set(FRAME.columns[40:70:2])
    new, truth = with_a_hidden_kind((20, 20, 20), seed=1)
    assert (result.predict(new)["cluster"] == truth).mean() > 0.95


@pytest.mark.slow
def test_a_rare_type_among_counts():
    counts, truth = cells(12_000, 8000, rare=(20,))
    scores = []
    for second_look in (False, True):
        labels = gpucluster.cluster(counts, second_look=second_look).labels.to_numpy()
        shared = np.bincount(labels[truth == 24] + 1, minlength=labels.max() + 2)
        scores.append((2 * shared / (np.bincount(labels + 1) + 20)).max())
    assert scores[0] < 0.5 < 0.85 < scores[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_or_plain_noise_is_not_split(seed):
    rng = np.random.default_rng(seed)
    values = FRAME[TRUTH < 2].copy()
    values.iloc[:, 70:] += rng.uniform(-2, 2, (len(values), 1)) * rng.normal(size=130) * (seed > 0)
    assert gpucluster.cluster(values, **NARROW).labels.tolist() == TRUTH[TRUTH < 2].tolist()


def test_a_dip_is_seldom_found_in_one_hump(rng):
    cut = [np.split(np.sort(rng.normal(size=300)), [rng.integers(150, 285)]) for _ in range(200)]
    assert np.mean([dip_p_value(*parts) < 0.05 for parts in cut]) < 0.05
    assert dip_p_value(rng.normal(size=300), rng.normal(9, 1, 20)) < 0.01


def test_it_is_taken_up_from_the_checkpoint(tmp_path, monkeypatch):
    options = {"out": tmp_path / "r", "report": False, **NARROW}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(pipeline, "describe_clusters", lambda *_: 1 / 0)
        gpucluster.cluster(FRAME, **options)
    result = gpucluster.cluster(FRAME, resume=True, **options)
    assert result.labels.tolist() == TRUTH.tolist()
    assert ("second look", "checkpoint") in [(own["stage"], own["backend"]) for own in result.run["stages"]]


def test_doublets_and_shallow_cells_are_doubted():
    labels = np.repeat(range(5), [500, 400, 20, 20, 20])
    centres = np.array([[0, 0, 0], [10, 0, 0], [5, 0.3, 0], [0, 9, 0], [0, 0, 9.0]])
    depths = np.array([1000, 1000, 2000, 150, 1000.0])[labels]
    found = doubts(labels, centres, depths, np.array([True, True, False, False, True]), range(5))
    assert [doubt["cluster"] for doubt in found] == [2, 3]
    assert "doublets" in found[0]["note"]
    assert "depth" in found[1]["note"]


def test_a_subset_is_prepared_afresh_and_annotated_under_its_parent():
    data = anndata.AnnData(FRAME)
    gpucluster.cluster(data, second_look=False, **NARROW).annotate(data, "first")
    part = gpucluster.cluster(data, subset="first=0", second_look=False, **NARROW)
    assert part.labels.index.tolist() == FRAME.index[TRUTH != 1].tolist()
    part.annotate(data, "finer", parent="first")
    assert data.obs["finer"].tolist() == np.array(["0,0", "1", "0,1"])[TRUTH].tolist()
    assert len(gpucluster.cluster(data, subset="finer=0,1,1").labels) == (TRUTH > 0).sum()
    with pytest.raises(ValueError, match="no item has '7'"):
        gpucluster.cluster(data, subset="first=7")


def test_a_subcluster_stays_whole_across_several_parents():
    data = anndata.AnnData(FRAME)
    data.obs["first"] = np.where(TRUTH == 1, "c", np.array(["a", "b"])[np.arange(len(TRUTH)) % 2])
    part = gpucluster.cluster(data, subset="first=a,b", second_look=False, **NARROW)
    part.annotate(data, "finer", parent="first")
    assert data.obs["finer"].tolist() == np.array(["a-b,0", "c", "a-b,1"])[TRUTH].tolist()
    assert data.uns["finer_markers"]["names"].dtype.names == ("a-b,0", "a-b,1")


def test_an_earlier_labels_file_chooses_a_subset(command):
    FRAME.to_csv("x.csv")
    flags = ("cluster", "x.csv", "--n-features", 40, "--no-second-look", "--no-report")
    command(*flags, "--out", "first")
    command(*flags, "--annotations", "first/labels.tsv", "--subset", "cluster=0", "--out", "part")
    assert same_clusters(TRUTH[TRUTH != 1], gpucluster.load("part").labels)


@pytest.mark.slow
def test_an_embedding_may_be_turned_or_gain_a_column(rng):
    values, truth, _ = public_matrix("cells/pbmc3k")
    scores = gpucluster.Preparation(preset="expression", n_components=16).fit_transform(values).astype(float)
    turned = scores @ np.linalg.qr(rng.normal(size=(16, 16)))[0]
    found = [gpucluster.cluster(given).labels for given in (scores, scores[:, :15], turned)]
    for labels in found:
        assert pd.crosstab(found[0], labels).max(axis=1).sum() > 0.9 * len(truth)
        assert labels.max() >= 4
