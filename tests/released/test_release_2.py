"""What release 0.2.0 stored opens whole, and predicts as it did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import gpucluster

TRUTH = [0] * 10 + [1] * 8 + [2] * 6


@pytest.fixture(autouse=True)
def stored(command):
    shutil.copytree(Path(__file__).with_name("format_2"), ".", dirs_exist_ok=True)


@pytest.mark.filterwarnings("ignore:1 of 2 items get -1")
def test_a_result_folder_opens_whole_and_predicts_as_it_did():
    gpucluster.load("result").write("copy")
    assert gpucluster.load("result").run == json.loads(Path("result/run.json").read_text())
    assert Path("copy/clusters.cls").read_bytes() == Path("result/clusters.cls").read_bytes()
    for result in map(gpucluster.load, ("result", "copy")):
        assert [found.labels.tolist() for found in result.methods.values()] == [TRUTH] * 3
        for table, name in ((result.markers, "markers"), (result.methods["potts"].splits, "splits-potts")):
            pd.testing.assert_frame_equal(table, pd.read_csv(f"result/{name}.tsv", sep="\t"))
        assert result.stability.isna().all()
        expected = pd.read_csv("predicted.tsv", sep="\t", index_col="id")
        pd.testing.assert_frame_equal(result.predict("new.tsv"), expected)


def test_a_job_file_runs_and_force_replaces_its_folder(command):
    Path("result/labels.tsv").write_bytes(edited := Path("result/labels.tsv").read_bytes() + b"my note")
    command("run", "result/job.yaml", "--out", "result", "--force")
    assert [found.labels.tolist() for found in gpucluster.load("result").methods.values()] == [TRUTH] * 3
    assert Path("result/earlier-labels.tsv").read_bytes() == edited  # without a checksum, nothing can tell


def test_checkpoints_are_taken_up(command):
    values = pd.read_csv("samples.tsv", sep="\t", index_col=0).to_numpy()
    models = (
        gpucluster.MacrostateClustering(),
        gpucluster.StochasticClustering(n_runs=1, k_values=[3]),
        gpucluster.PottsClustering(n_sweeps=20, temperatures=2),
    )
    with gpucluster.checkpoint("checkpoint"):
        with pytest.raises(ValueError, match="other settings"):
            gpucluster.MacrostateClustering(resolution=2).fit(values)
        assert [model.fit_predict(values).tolist() for model in models] == [TRUTH] * 3
    flags = ("cluster", "samples.tsv", "--no-report", "--out", "interrupted", "--resume")
    assert "other settings" in command(*flags, "--seed", 1, code=1).stderr
    command(*flags)
    assert gpucluster.load("interrupted").labels.tolist() == TRUTH
