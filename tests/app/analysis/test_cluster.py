"""The one call from Python: inputs, annotations, batches and new samples."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.metrics import adjusted_rand_score

import gpucluster
from gpucluster.app.interpretation.associations import association
from tests.data import blobs, counted_cells, expression_frame, public_matrix
from tests.optional import anndata

FRAME, TRUTH = expression_frame()


KINDS = np.repeat([0, 1, 2], [120, 80, 40])


def test_the_call_and_the_command_write_the_same_folder(command):
    FRAME.T.to_csv("x.csv")
    command("cluster", "x.csv", "--items", "columns", "--out", "command", "--no-report")
    result = gpucluster.cluster("x.csv", items="columns", report=False)
    assert sorted(path.name for path in Path().iterdir()) == ["command", "x.csv"]
    result.write("call")
    for file in Path("command").iterdir():
        assert file.name == "run.json" or file.read_bytes() == Path("call", file.name).read_bytes(), file.name
    loaded = gpucluster.load("call")
    pd.testing.assert_frame_equal(loaded.levels, result.levels)
    pd.testing.assert_frame_equal(loaded.methods["macrostate"].splits, result.methods["macrostate"].splits)
    assert set(pd.read_csv("call/level-markers.tsv", sep="\t")["level"]) == set(range(result.levels.shape[1]))
    with pytest.raises(ValueError, match="force"):
        result.write("call")
    with pytest.raises(ValueError, match="Did you mean 'n_clusters'"):
        gpucluster.cluster(FRAME, n_cluster=3)


def test_every_kind_of_data_in_memory(backend):
    for data in (
        FRAME,
        FRAME.to_numpy(),
        sparse.coo_array(FRAME),
        anndata.AnnData(FRAME),
        FRAME.assign(note="x"),
    ):
        assert gpucluster.cluster(data, backend=backend).labels.tolist() == TRUTH.tolist()
    assert (
        gpucluster.MacrostateClustering(backend=backend).fit_predict(anndata.AnnData(FRAME)).tolist()
        == TRUTH.tolist()
    )


def test_a_notebook_shows_the_report():
    shown = gpucluster.cluster(FRAME)._repr_html_()
    assert shown.startswith("<iframe")
    assert "3 clusters, each a separate group" in shown


def test_all_methods_share_components_neighbours_and_gaps():
    methods = gpucluster.cluster(FRAME, method="all").run["methods"]
    shared = {"principal components", "neighbours", "graph", "bottlenecks", "spectrum"}
    found = [shared & {stage["stage"] for stage in record["stages"]} for record in methods.values()]
    assert found == [shared, set(), set()]


def test_many_items_are_streamed_to_components(backend, monkeypatch):
    monkeypatch.setattr("gpucluster.preparation.scores.ONLY_SCORES_FROM", 100)
    data = counted_cells(KINDS)
    result = gpucluster.cluster(data, backend=backend)
    assert "50 principal components" in result.run["preparation"][-1]
    assert result.labels.tolist() == KINDS.tolist()
    predicted = result.predict(data)["cluster"].to_numpy()
    is_assigned = predicted >= 0
    assert is_assigned.mean() >= 0.98  # a cluster's limit leaves out up to 1% of its own members
    assert predicted[is_assigned].tolist() == KINDS[is_assigned].tolist()
    places = {stage["stage"]: stage["backend"] for stage in result.run["stages"]}
    assert {places[name] for name in ("preparation", "principal components", "markers")} == {backend}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:scanpy")
def test_layers_obsm_and_scanpys_conventions(tmp_path):
    import matplotlib
    import scanpy

    matplotlib.use("agg")
    data = counted_cells(KINDS)
    data.layers["counts"], data.X = data.X, sparse.csr_array(data.shape, dtype=np.float32)
    data.obsm["X_umap"] = blobs((120, 80, 40))[0][:, :2]
    data.write_h5ad(tmp_path / "x.h5ad")
    for source in (data, tmp_path / "x.h5ad"):
        assert gpucluster.cluster(source, obsm="X_umap").labels.tolist() == KINDS.tolist()
        result = gpucluster.cluster(source, layer="counts", label_column="kind")
        assert result.run["methods"]["macrostate"]["known"]["ari"] == 1
        with pytest.raises(ValueError, match="It has: counts"):
            gpucluster.cluster(source, layer="count")
    data.uns["gpucluster_colors"] = ["#000000"]
    result.annotate(data)
    ax = scanpy.pl.umap(data, color="gpucluster", show=False)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0", "1", "2"]
    assert len(data.uns["gpucluster_colors"]) == 3
    data.write_h5ad(tmp_path / "annotated.h5ad")


def test_association_matches_scipy_and_is_zero_by_chance(rng):
    labels, values = rng.integers(4, size=200), rng.normal(size=200).round(1)
    assert association(pd.Series(values), labels)[1] == pytest.approx(
        stats.kruskal(*(values[labels == at] for at in range(4))).pvalue
    )
    two = pd.Series(rng.random(200) < 0.4 + 0.1 * labels).astype("category")
    assert association(two, labels)[1] == pytest.approx(
        stats.chi2_contingency(pd.crosstab(two, labels)).pvalue, rel=0.1
    )
    assert association(pd.Series(labels // 2).astype("category"), labels)[0] == pytest.approx(1)
    assert association(pd.Series(rng.integers(20, size=200)).astype("category"), labels)[0] < 0.02


def test_annotations_are_ranked_and_technical_ones_draw_a_warning(command, rng):
    frame = FRAME.copy()
    frame.iloc[:16] = frame.iloc[:16].mask(rng.random((16, 60)) < 0.1)
    frame.to_csv("x.csv")
    about = {
        "age": rng.normal(size=36),
        "sample": FRAME.index,
        "batch": np.array(list("uvv"))[TRUTH],
        "site": "here",
    }
    pd.DataFrame(about)[::-1].to_csv("about.csv", index=False)
    output = command("cluster", "x.csv", "--annotations", "about.csv", "--out", "r", "--no-report")
    assert "Variation that the clusters explain: batch 100% (n = 36), missing values" in output.stdout
    assert "Warning: The clusters follow missing values" in output.stderr
    assert "--batch corrects" in output.stderr
    assert pd.read_csv("r/annotations.tsv", sep="\t")["annotation"].tolist() == [
        "batch",
        "missing values",
        "age",
    ]
    assert (
        "none of the items' annotations (age, batch, site)"
        in command("cluster", "x.csv", "--annotations", "about.csv", "--batch", "run", code=1).stderr
    )


def test_clusters_that_follow_depth_draw_a_warning():
    data = counted_cells(0 * KINDS)
    data.X = sparse.csr_array(data.X.toarray() * 4 ** KINDS[:, None])
    with pytest.warns(UserWarning, match="follow sequencing depth"):
        gpucluster.cluster(data, given=KINDS)


@pytest.mark.parametrize("size", [1, 8])
def test_batches_are_corrected_when_asked_and_never_silently(backend, rng, size):
    frame, truth = expression_frame(np.array([16, 12, 8]) * size)
    batch = np.arange(len(frame)) % 2
    frame += 3 * rng.normal(size=(2, 60))[batch]
    assert gpucluster.cluster(frame, backend=backend).labels.max() == 5
    with pytest.warns(UserWarning, match="batches coincide with the clusters"):
        result = gpucluster.cluster(frame.assign(run=batch), batch="run", backend=backend)
    assert result.labels.tolist() == truth.tolist()
    assert "Corrected for 2 batches" in result.run["preparation"][-1]
    assert (result.predict(frame + 0.01)["cluster"] == truth).mean() > 0.9
    corrected = gpucluster.Preparation(backend=backend).fit_transform(frame, batch=batch)
    assert gpucluster.MacrostateClustering().fit_predict(corrected).tolist() == truth.tolist()
    with pytest.raises(ValueError, match="no batch"):
        gpucluster.cluster(frame, batch=[None, *batch[1:]])


@pytest.mark.slow
def test_public_batches():
    scores = []
    for name in ("cells/tian_3lines", "cells/tian_rnamix", "cells/kang_ifnb"):
        values, truth, batch = public_matrix(name)
        corrected = gpucluster.Preparation(preset="expression").fit_transform(values, batch=batch)
        scores.append(
            adjusted_rand_score(
                truth[truth >= 0], gpucluster.MacrostateClustering().fit_predict(corrected)[truth >= 0]
            )
        )
    assert np.mean(scores) >= 0.72
    values, truth, batch = public_matrix("bulk/bladderbatch")
    with pytest.warns(UserWarning, match="batches coincide") as caught:
        gpucluster.cluster(values, batch=batch, labels=truth)
    # With the uncorrected clusters, and with the known classes.
    assert sum("batches coincide" in str(warning.message) for warning in caught) == 2


def test_new_samples_are_matched_by_id_and_strangers_get_no_cluster(command, backend):
    counted_cells(KINDS).write_h5ad("old.h5ad")
    command("cluster", "old.h5ad", "--out", "r", "--no-report")
    assert all(array.dtype != object for array in np.load("r/model.npz", allow_pickle=False).values())
    truth = np.arange(80) % 4
    new = counted_cells(truth, seed=5)[:, 399:20:-1].copy()
    new.write_h5ad("new.h5ad")
    output = command("predict", "r", "new.h5ad", "--backend", backend)
    assert "21 of the 400 features" in output.stderr
    found = pd.read_csv(io.StringIO(output.stdout), sep="\t", index_col="id", dtype={"certainty": float})
    assert found["cluster"].to_dict() == dict(
        zip(new.obs_names, np.where(truth == 3, -1, truth), strict=True)
    )
    with pytest.warns(UserWarning, match="21 of the 400"):
        dense = gpucluster.load("r").predict(new.to_df(), backend=backend)
    pd.testing.assert_frame_equal(dense, found, atol=0.1)
    with pytest.warns(UserWarning, match="21 of the 400"):  # the ids say which side the features are on
        pd.testing.assert_frame_equal(gpucluster.load("r").predict(new.to_df().T, backend=backend), dense)
    with pytest.raises(ValueError, match="laid out as the original"):
        gpucluster.load("r").predict(new.to_df().add_prefix("other "))
    Path("mine.tsv").write_text("mine")
    assert "--force" in command("predict", "r", "new.h5ad", "--out", "mine.tsv", code=1).stderr


def test_new_items_in_few_dimensions():
    result = gpucluster.cluster(blobs()[0])
    new, truth = blobs(seed=1)
    assert result.predict(np.vstack([new, np.full(5, 30)]))["cluster"].tolist() == [*truth, -1]
    distances = gpucluster.cluster(1 - np.corrcoef(FRAME), metric="precomputed")
    with pytest.raises(ValueError, match="cannot predict"):
        distances.predict(FRAME)
    json.dumps(distances.run, allow_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cells/pbmc3k", "bulk/gtex"])
@pytest.mark.filterwarnings("ignore:The clusters follow")
def test_a_held_out_fifth_agrees_with_a_fit_on_everything(name):
    values = public_matrix(name)[0]
    held = np.random.default_rng(0).permutation(values.shape[0]) % 5 == 0
    whole, part = (gpucluster.cluster(given, preset="expression") for given in (values, values[~held]))
    meaning = pd.crosstab(part.labels.to_numpy(), whole.labels.to_numpy()[~held]).idxmax(axis=1)
    predicted = part.predict(values[held])["cluster"].map(meaning.drop(-1, errors="ignore"))
    assert (predicted.to_numpy() == whole.labels.to_numpy()[held]).mean() >= 0.9
