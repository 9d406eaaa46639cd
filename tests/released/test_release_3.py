"""What release 0.3.0 stored opens whole, and predicts as it did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import gpucluster

TRUTH = [0] * 10 + [1] * 8 + [2] * 6


@pytest.fixture(autouse=True)
def stored(command):
    shutil.copytree(Path(__file__).with_name("format_3"), ".", dirs_exist_ok=True)


@pytest.mark.filterwarnings("ignore:5 of 29 items get -1", "ignore:The new values look like")
def test_a_result_folder_opens_whole_and_predicts_as_it_did():
    gpucluster.load("result").write("copy")
    assert gpucluster.load("result").run == json.loads(Path("result/run.json").read_text())
    for result in map(gpucluster.load, ("result", "copy")):
        assert result.labels.tolist() == TRUTH
        for table, name in (
            (result.markers, "markers"),
            (result.sibling_markers, "sibling-markers"),
            (result.enrichment, "enrichment"),
        ):
            pd.testing.assert_frame_equal(
                table, pd.read_csv(f"result/{name}.tsv", sep="\t"), check_dtype=False
            )
        assert result.stability.tolist() == pytest.approx(
            pd.read_csv("result/summary.tsv", sep="\t")["stability"]
        )
        expected = pd.read_csv("predicted.tsv", sep="\t", index_col="id")
        pd.testing.assert_frame_equal(result.predict("new.tsv"), expected)


def test_a_job_file_runs_and_force_replaces_its_folder(command):
    command("run", "result/job.yaml", "--out", "result", "--force")
    assert gpucluster.load("result").labels.tolist() == TRUTH
    assert not list(Path("result").glob("earlier-*"))


def test_a_checkpoint_is_taken_up(command):
    flags = ("cluster", "samples.tsv", "--no-report", "--out", "interrupted", "--resume")
    assert "other settings" in command(*flags, "--seed", 1, code=1).stderr
    command(*flags)
    assert gpucluster.load("interrupted").labels.tolist() == TRUTH
