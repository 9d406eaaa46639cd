"""A revised result is whole, needs no new search, and leaves the first as it was.

The independent answer is that of a new job with the revised clusters as `given`.
"""

import copy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpucluster
from gpucluster.app.revision import stored_study
from gpucluster.execution.run import Run
from gpucluster.structure import look
from tests.data import (
    blobs,
    counted_cells,
    expression_frame,
    first_record,
    gene_modules,
    same_clusters,
    with_a_hidden_kind,
)
from tests.optional import anndata

pytestmark = pytest.mark.filterwarnings("ignore:The clusters follow", "ignore:.* items get -1")

FRAME, TRUTH = expression_frame((30, 26, 22, 18, 14))
FRAME.iloc[:, 50:] += 3 * (TRUTH < 2)[:, None]  # so that the first two kinds are akin
SHEET = pd.DataFrame(
    {
        "months": np.random.default_rng(0).exponential(40 / (1 + TRUTH)).round(2),
        "died": 1,
        "sex": np.resize(["f", "m", "m"], len(TRUTH)),
        "kind": np.array(list("vwxyz"))[TRUTH],
    },
    FRAME.index,
)
CHANGES = {
    "level": lambda result: result.choose(level=1),
    "k": lambda result: result.choose(k=3),
    "merger": lambda result: result.rename({0: "a", 4: "a", 2: "b"}),
    "names": lambda result: result.rename(list("vwxyz")),
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The options of a job with every kind of table, its result, and its folder."""
    folder = tmp_path_factory.mktemp("study")
    FRAME.to_csv(folder / "x.tsv", sep="\t")
    SHEET.to_csv(folder / "sheet.tsv", sep="\t")
    sets = ["\t".join([f"set {at}", "", *FRAME.columns[10 * at : 10 * at + 10]]) for at in range(6)]
    (folder / "sets.gmt").write_text("\n".join(sets))
    options = {"annotations": folder / "sheet.tsv", "survival": ("months", "died"), "report": False}
    options |= {"gene_sets": folder / "sets.gmt", "label_column": "kind"}
    first = gpucluster.cluster(folder / "x.tsv", k_range=(2, 4), out=folder / "r", **options)
    assert first.labels.tolist() == TRUTH.tolist()
    return options, first, folder


@pytest.fixture
def copied(study, command):
    """The study's files in the working folder."""
    shutil.copytree(study[2], ".", dirs_exist_ok=True)


def tables_of(result, *, but=()):
    found = next(iter(result.methods.values()))
    names = {
        "labels",
        "memberships",
        "markers",
        "levels",
        "splits",
        "enrichment",
        "sibling_markers",
        "stability",
    }
    return {name: pd.DataFrame(getattr(found, name)) for name in sorted(names - set(but))}


def assert_same_tables(first, second, *, but=()):
    for name, table in tables_of(first, but=but).items():
        other = tables_of(second)[name]
        pd.testing.assert_frame_equal(table, other, check_dtype=False, atol=1e-6, obj=name)


@pytest.mark.parametrize("change", CHANGES)
def test_it_is_described_as_given_clusters_would_be(study, change, tmp_path):
    options, first, folder = study
    before = copy.deepcopy(tables_of(first)), copy.deepcopy(first.run)
    revised = CHANGES[change](first)
    given = gpucluster.cluster(folder / "x.tsv", given=revised.labels.to_numpy(), stability=False, **options)
    for table in ("markers", "enrichment"):
        own, expected = (
            getattr(result, table).drop(columns="name", errors="ignore") for result in (revised, given)
        )
        pd.testing.assert_frame_equal(own, expected, atol=1e-9)
    own, expected = first_record(revised), first_record(given)
    for key in ("sizes", "survival", "suggested_names", "known", "annotations"):
        assert own[key] == expected[key], key
    np.testing.assert_allclose(revised.memberships.sum(axis=1), 1)
    assert revised.levels[f"level_{own['level']}"].equals(revised.labels)
    assert revised.predict(FRAME + 0.01)["cluster"].equals(revised.labels)
    assert len(revised.run["revisions"]) == 1

    revised.write(tmp_path / "revised")
    assert_same_tables(revised, gpucluster.load(tmp_path / "revised"))
    assert gpucluster.load(tmp_path / "revised").run["revisions"] == revised.run["revisions"]
    assert repr(first.run) == repr(before[1])
    assert all(table.equals(before[0][name]) for name, table in tables_of(first).items())


def test_survival_after_a_merger_is_scipys(study):
    revised = study[1].rename({0: "a", 1: "a", 2: "b", 3: "b", 4: "b"})
    expected = stats.logrank(SHEET["months"][TRUTH < 2], SHEET["months"][TRUTH >= 2])
    assert first_record(revised)["survival"]["p_value"] == pytest.approx(expected.pvalue)


@pytest.mark.parametrize("change", CHANGES)
def test_a_loaded_result_is_revised_alike_and_nothing_is_searched_for(study, change, monkeypatch):
    monkeypatch.setattr(look, "build_graphs", None)
    monkeypatch.setattr("gpucluster.structure.levels.build_graphs", None)
    loaded = gpucluster.load(study[2] / "r")
    assert_same_tables(CHANGES[change](study[1]), CHANGES[change](loaded), but=["sibling_markers"])


def test_a_level_or_a_merger_needs_no_input_and_a_k_says_that_it_does(study, copied):
    Path("x.tsv").rename("moved.tsv")
    loaded = gpucluster.load("r")
    for change in ("level", "merger", "names"):
        assert_same_tables(CHANGES[change](study[1]), CHANGES[change](loaded), but=["sibling_markers"])
    with pytest.raises(gpucluster.InputError, match=r"consensus for k = 3, but .*x\.tsv has gone"):
        loaded.choose(k=3)
    (FRAME + 1).to_csv("x.tsv", sep="\t")
    with pytest.raises(gpucluster.InputError, match=r"x\.tsv has changed"):
        loaded.choose(k=3)


def test_siblings_without_the_input_keep_their_rows_or_have_no_auc(study):
    exact, from_sums = (
        CHANGES["merger"](own).sibling_markers for own in (study[1], gpucluster.load(study[2] / "r"))
    )
    has_merged = (from_sums["name"] == "a") | (from_sums["sibling_name"] == "a")
    assert from_sums["auc"].isna().equals(has_merged) and has_merged.any() and exact["auc"].notna().all()
    best = [own[own["rank"] <= 10].groupby("name")["feature"].agg(set) for own in (exact, from_sums)]
    assert all(len(one & other) >= 8 for one, other in zip(*best, strict=True))


def test_values_that_have_changed_in_memory_are_noticed():
    values = blobs()[0]
    result = gpucluster.cluster(values, k_range=(2, 3), stability=False)
    values[:10] += 1
    with pytest.raises(gpucluster.InputError, match="values have changed"):
        result.choose(k=2)


def test_a_merger_is_a_level_above_the_former_answer_with_tests_of_its_own(study):
    first = study[1]
    revised = first.rename({0: "a", 4: "a"})
    found, earlier = revised.methods["macrostate"], first.methods["macrostate"]
    assert found.names == ["a", "1", "2", "3"] and revised.labels.value_counts().is_monotonic_decreasing
    assert revised.choose(level=found.level + 1).labels.equals(first.labels)
    assert revised.choose(level=found.level + 1).methods["macrostate"].names[0] == "a.1"
    for coarse, fine in zip(revised.levels.T.to_numpy(), revised.levels.T.to_numpy()[1:], strict=False):
        assert (pd.Series(coarse).groupby(fine).nunique() == 1).all()
    inside = found.splits.query(f"level == {found.level + 1}")
    assert (
        inside["n_items"].tolist() == [44] and inside["p_value"].item() < 0.01 < inside["separation"].item()
    )
    assert revised.groups.nunique() == 4 and first_record(revised)["claims"].startswith("4 clusters, each")
    assert (
        np.isnan(revised.stability[0]) and revised.stability[1:].tolist() == earlier.stability[1:4].tolist()
    )
    np.testing.assert_allclose(revised.memberships[0], first.memberships[[0, 4]].sum(axis=1))


def test_halves_of_one_cloud_are_not_called_separate(rng):
    result = gpucluster.cluster(rng.normal(size=(300, 3)), k_range=(2, 2), stability=False)
    halves = result.choose(k=2)
    assert halves.groups.nunique() == 1 and "found no gap" in first_record(halves)["claims"]
    assert 0.5 < halves.methods["macrostate"].certainty.mean() < 0.99 and halves.stability.max() < 0.9


def test_a_finer_level_is_predicted_by_the_neighbours(rng):
    values = rng.uniform(size=(600, 2)) * [4, 1] + np.repeat([[0, 0], [0, 9]], 300, axis=0)
    first = gpucluster.cluster(values, stability=False)
    finer = first.choose(level=first.levels.columns[-1])
    assert finer.labels.nunique() > first.labels.nunique() == 2
    assert (finer.predict(values + 0.001)["cluster"] == finer.labels).mean() > 0.95
    assert finer.methods["macrostate"].certainty.equals(first.methods["macrostate"].certainty)
    assert "certainties are those of the clusters that they divide" in first_record(finer)["explanation"]


def test_names_reach_annotate_predict_and_the_second_looks_clusters():
    frame, truth = with_a_hidden_kind()
    data = anndata.AnnData(frame)
    first = gpucluster.cluster(data, n_features=40, center=True, stability=False)
    revised = first.rename({"0": "common", "1": "common", "2": "rare"})
    revised.annotate(data)
    expected = np.where(truth == 2, "rare", "common").tolist()
    assert data.obs["gpucluster"].tolist() == expected and first_record(revised)["second_look"] == [1]
    assert data.uns["rank_genes_groups"]["names"].dtype.names == ("common", "rare")
    assert (revised.predict(frame + 0.01)["name"] == expected).mean() > 0.99
    assert revised.rename({"rare": "few"}).methods["macrostate"].names == ["common", "few"]


def test_cells_with_samples_batches_and_all_methods_survive_the_folder(tmp_path):
    data = counted_cells(np.repeat(range(4), [90, 70, 50, 40]))
    data.obs["donor"] = np.resize(list("pqrstu"), 250)
    data.X[0] = 0  # which is set aside
    with pytest.warns(UserWarning, match="constant or empty"):
        first = gpucluster.cluster(
            data, method="all", sample="donor", batch="donor", report=False, out=tmp_path / "r"
        )
    revised, again = (own.rename({0: "a", 1: "a"}) for own in (first, gpucluster.load(tmp_path / "r")))
    assert repr(revised.run["methods"]) == repr(again.run["methods"]) and again.labels.iloc[0] == -1
    assert np.shape(first_record(again)["mixtures"]["counts"]) == (6, 3)
    assert again.methods["potts"].labels.equals(first.methods["potts"].labels)
    assert again.run["agreement"][0]["ari"] < first.run["agreement"][0]["ari"]
    assert [row["cluster"] for row in again.run["mixing"]["donor"]] == [1, 2]


def test_joined_modules_get_their_own_profile_and_hubs(tmp_path):
    genes = gene_modules()[0]
    first = gpucluster.cluster(genes, method="potts", preset="genes", report=False, out=tmp_path / "r")
    revised = first.rename({0: "a", 1: "a"})
    given = gpucluster.cluster(genes, preset="genes", given=revised.labels.to_numpy(), stability=False)
    pd.testing.assert_frame_equal(revised.hubs.drop(columns="name"), given.hubs.drop(columns="name"))
    assert revised.methods["potts"].splits["p_value"].isna().all()
    assert set(gpucluster.load(tmp_path / "r").rename({0: "a"}).hubs["name"]) >= {"a", "1"}
    with pytest.raises(gpucluster.InputError, match=r"hubs of gene modules.* objects from Python"):
        gpucluster.load(tmp_path / "r").rename({0: "a", 1: "a"})


def test_a_sample_of_the_points_keeps_the_clusters_sizes(monkeypatch):
    monkeypatch.setattr(stored_study, "_SAMPLED", 100)
    monkeypatch.setattr(stored_study, "_OF_EACH_PART", 20)
    values, truth = blobs((400, 300, 25))
    tree = look.look(Run.start("cpu", 1, 0), look.Rows(values, embeddings={}), look.Plan())
    sample = stored_study.sample_for_tests(tree.placed, truth)
    assert len(sample.rows) < 150 and (truth[sample.rows][sample.places] == truth).all()
    np.testing.assert_array_equal(sample.space.points, tree.placed.space.points[sample.rows])


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda result: result.choose(), "either a level or a k"),
        (lambda result: result.choose(level=0, k=2), "either a level or a k"),
        (lambda result: result.choose(level=40), r"no level 40\. The levels are: 0 \(2 clusters\), 1 \(3"),
        (lambda result: result.choose(level=-1), "no level -1"),
        (lambda result: result.choose(level=True), "no level True"),
        (lambda result: result.choose(k=9), r"k = 9\. It has one for: 2, 3, 4"),
        (lambda result: result.rename({7: "a"}), r"no cluster 7\. The clusters are: 0, 1, 2, 3, 4"),
        (lambda result: result.rename({-1: "a"}), "no cluster -1"),
        (lambda result: result.rename({0: "a"}).rename({"b": "c"}), r"are: 0 \(a\), 1 \(1\)"),
        (lambda result: result.rename({0: "a", "0": "b"}), "two names"),
        (lambda result: result.rename({0: ["a", "b"]}), "one word or phrase"),
        (lambda result: result.rename(["a", "b"]), "all 5 names"),
    ],
)
def test_an_unknown_choice_lists_the_right_ones(study, ask, said):
    with pytest.raises(gpucluster.InputError, match=said):
        ask(study[1])


@pytest.mark.parametrize(
    "content",
    [
        "cluster\tname\n0\tT, naive\n1\tT, naive\n3\t=B\n",
        '\ufeffCluster,Size,Name\r\n0,30,"T, naive"\r\n1,26," T, naive"\r\n2,22,\r\n3,18,=B\r\n',
        "My names\t\n\ncluster\tname\n0.0\tT, naive\n1.0\tT, naive\n3.0\t=B\n",
        "0;T, naive\n1;T, naive\n3;=B",
        "0\tT, naive\n\n1\tT, naive\n3\t=B\n4\n",
    ],
)
def test_the_command_reads_names_however_they_were_saved(copied, command, content):
    Path("names.txt").write_bytes(content.encode())
    said = command("revise", "r", "--names", "names.txt").stdout
    assert "Revised: Named the clusters: 0 + 1 as T, naive, 3 as =B." in said
    assert gpucluster.load("r-revised").methods["macrostate"].names == ["T, naive", "2", "=B", "4"]


def test_an_edited_summary_names_the_clusters_of_a_revision(copied, command):
    gpucluster.load("r").rename({0: "=a", 1: "=a"}).write("joined")
    summary = pd.read_csv("joined/summary.tsv", sep="\t", dtype=str)
    summary.assign(name=[summary["name"][0], "c", "3", "e"]).to_csv("names.tsv", sep="\t", index=False)
    command("revise", "joined", "--names", "names.tsv", "--out", "named")
    assert gpucluster.load("named").methods["macrostate"].names == ["=a", "c", "3", "e"]


def test_the_command_refuses_early_and_touches_nothing(copied, command):
    Path("names.tsv").write_text("cluster\tname\n9\ta\n")
    stored = {path: path.read_bytes() for path in Path("r").iterdir()}
    for flags, said in {
        (): "Say what to change",
        ("--level", 0, "--k", 2): "Give one of them",
        ("--level", 0, "--out", "r", "--force"): "leaves the first result as it is",
        ("--level", 30): "The levels are",
        ("--k", 8): "It has one for",
        ("--names", "names.tsv"): "There is no cluster 9",
        ("--level", 0, "--out", "x.tsv"): "is a file",
    }.items():
        assert said in command("revise", "r", *flags, code=1).stderr
    Path("r/study.npz").write_bytes(stored[Path("r/study.npz")][:999])
    assert "is damaged" in command("revise", "r", "--level", 0, code=1).stderr
    Path("r/study.npz").write_bytes(stored[Path("r/study.npz")])
    assert (
        stored == {path: path.read_bytes() for path in Path("r").iterdir()} and not Path("r-revised").exists()
    )


def test_the_report_and_the_exports_follow_or_are_said_to_be_missing(command):
    FRAME.to_csv("x.csv")
    command("cluster", "x.csv", "--export", "cls", "--no-report", "--no-stability", "--out", "r")
    Path("names.tsv").write_text("0\t<b>big</b>\n")
    command("revise", "r", "--level", 0, "--names", "names.tsv", "--report", "--out", "two")
    page = Path("two/report.html").read_text()
    assert "Chose level 0, with 2 cluster(s). Named the clusters: 0 as &lt;b&gt;big" in page
    assert Path("two/clusters.cls").read_text().startswith("110 2 1") and "<b>big" not in page
    assert gpucluster.load("two").sibling_markers["auc"].notna().all()
    Path("x.csv").unlink()
    said = command("revise", "two", "--level", 1, "--out", "three").stderr
    assert "There is no report" in said and "Nothing is exported" in said and "x.csv has gone" in said
    assert not {"report.html", "clusters.cls"} & {path.name for path in Path("three").iterdir()}
    assert len(gpucluster.load("three").run["revisions"]) == 3


def test_precomputed_distances_are_tested_from_the_input(tmp_path):
    values, truth = blobs()
    np.save(tmp_path / "d.npy", np.linalg.norm(values[:, None, :3] - values[:, :3], axis=2))
    gpucluster.cluster(tmp_path / "d.npy", metric="precomputed", report=False, out=tmp_path / "r")
    revised = gpucluster.load(tmp_path / "r").rename({0: "a", 2: "a"})
    assert (
        same_clusters(revised.groups, truth == 1)
        and revised.methods["macrostate"].splits["p_value"][0] < 0.05
    )
