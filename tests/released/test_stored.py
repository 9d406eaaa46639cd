"""What each release stored opens whole: its result folders, their job files, and its checkpoints.

A folder `format_N` holds what the release with result format N wrote, about the same 24 samples.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import gpucluster
from gpucluster.app.io.results.tables import FORMAT_VERSION
from tests.optional import anndata

HERE = Path(__file__).parent
TRUTH = [0] * 10 + [1] * 8 + [2] * 6
TABLES = ("markers", "level-markers", "sibling-markers", "splits", "enrichment", "hubs", "traits")


def assert_holds_what_is_stored(result, folder):
    for at, (method, found) in enumerate(result.methods.items()):

        def stored(name, ending=f"-{method}" if at else ""):
            file = folder / f"{name}{ending}.tsv"
            return pd.read_csv(file, sep="\t") if file.exists() else None

        assert found.labels.tolist() == found.memberships.to_numpy().argmax(axis=1).tolist() == TRUTH
        tables = {name: getattr(found, name.replace("-", "_")) for name in TABLES}
        tables["levels"] = found.levels.reset_index()
        if found.by_k is not None or stored("by-k") is not None:
            tables["by-k"] = found.by_k.reset_index()
            tables["labels-by-k"] = found.labels_by_k.add_prefix("k_").rename_axis(columns=None).reset_index()
            assert (result.consensus(3).to_numpy()[0] > 0.5).tolist() == [own == 0 for own in TRUTH]
        for name, table in tables.items():
            if (expected := stored(name)) is not None:
                empty = expected.columns[expected.isna().all()]  # pandas cannot tell empty text from NaN
                pd.testing.assert_frame_equal(
                    table.drop(columns=empty), expected.drop(columns=empty), check_dtype=False
                )
        if (summary := stored("summary")) is None:
            assert found.stability.isna().all()
        else:
            assert found.stability.tolist() == pytest.approx(summary["stability"])
    labels = pd.read_csv(folder / "labels.tsv", sep="\t")
    assert result.groups.tolist() == labels["group"].tolist() if "group" in labels else result.groups is None


@pytest.mark.filterwarnings("ignore:.* items get -1", "ignore:The new values look like")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_what_a_release_stored_opens_whole(command, version):
    shutil.copytree(HERE / f"format_{version}", ".", dirs_exist_ok=True)
    for folder in [record.parent for record in sorted(Path().glob("*/run.json"))]:
        result, copy = gpucluster.load(folder), Path(f"copy-of-{folder}")
        # JSON has no NaN, so an untested p-value is stored as null.
        as_stored = json.loads(json.dumps(result.run), parse_constant=lambda _: None)
        assert as_stored == json.loads((folder / "run.json").read_text())
        assert result.run["format_version"] == version
        result.write(copy)
        for own in (result, gpucluster.load(copy)):
            assert_holds_what_is_stored(own, folder)
        for export in folder.glob("clusters.*"):
            assert (copy / export.name).read_bytes() == export.read_bytes()

    result, data = gpucluster.load("result"), anndata.AnnData(gpucluster.read("samples.tsv"))
    result.annotate(data)
    for at, method in enumerate(result.methods):
        assert data.obs[f"gpucluster_{method}" if at else "gpucluster"].astype(int).tolist() == TRUTH

    for folder in ("result", "copy-of-result"):
        if version == 1:
            assert gpucluster.load(folder).levels["level_0"].tolist() == TRUTH
            said = command("predict", folder, "samples.tsv", code=1).stderr
            assert "format 1, which does not hold what is needed to predict" in said
        else:
            expected = pd.read_csv("predicted.tsv", sep="\t", index_col="id")
            pd.testing.assert_frame_equal(gpucluster.load(folder).predict("new.tsv"), expected)

    methods, labels = list(gpucluster.load("result").methods), Path("result/labels.tsv").read_bytes()
    command("run", "result/job.yaml", "--out", "result", "--force")
    again = gpucluster.load("result")
    assert {name: own.labels.tolist() for name, own in again.methods.items()} == dict.fromkeys(methods, TRUTH)
    assert "potts" not in methods or again.run["methods"]["potts"]["parameters"]["n_sweeps"] == 20
    if version < 3:  # without checksums, nothing can tell whether the user has edited a file
        assert Path("result/earlier-labels.tsv").read_bytes() == labels
    else:
        assert not list(Path("result").glob("earlier-*"))

    flags = ("cluster", "samples.tsv", "--no-report", "--out", "interrupted", "--resume")
    assert "other settings" in command(*flags, "--seed", 1, code=1).stderr
    command(*flags)
    assert gpucluster.load("interrupted").labels.tolist() == TRUTH


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* items get -1", "ignore:The new values look like")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_what_a_release_stored_can_be_revised(command, version):
    shutil.copytree(HERE / f"format_{version}", ".", dirs_exist_ok=True)
    Path("names.tsv").write_text("0\ta\n1\tb\n2\tb\n")
    command("revise", "result", "--names", "names.tsv", "--report", "--out", "joined")
    names = ["a"] * 10 + ["b"] * 14
    assert pd.read_csv("joined/labels.tsv", sep="\t")["name"].tolist() == names
    assert "This result was revised" in Path("joined/report.html").read_text()
    assert gpucluster.load("joined").predict("samples.tsv")["name"].tolist() == names
    Path("samples.tsv").unlink()
    assert gpucluster.load("joined").choose(level=1).labels.tolist() == TRUTH
    ended = command("revise", "result", "--names", "names.tsv", code=int(version < 5))
    assert version >= 5 or "samples.tsv has gone" in ended.stderr
