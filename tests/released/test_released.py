"""The two promises: what was written against release 0.1.0, or by it, keeps working."""

import json
import runpy
import shutil
from pathlib import Path

import anndata
import pandas as pd
import pytest

import gpucluster

HERE = Path(__file__).parent
TRUTH = [0] * 10 + [1] * 8 + [2] * 6
FLAGS = (
    "--items rows --method potts --out flags --force --backend cpu --n-jobs "
    "1 --quiet --n-clusters 3 --metric cosine "
    "--affinity auto --n-neighbors 5 --set n_sweeps=20 --seed 1 --preset "
    "none --max-missing 0.4 --no-log --n-features 25 "
    "--center --no-scale --no-standardize-items --n-components 5 --delimiter tab --decimal . "
    "--encoding utf-8 --header "
    "--ids --skip-rows 0 --drop-column g29 --export cls --no-report --resume"
)


@pytest.fixture(autouse=True)
def stored(command):
    shutil.copytree(HERE / "format_1", ".", dirs_exist_ok=True)


def test_a_released_program_and_its_flags(command):
    runpy.run_path(str(HERE / "program.py"))
    command("cluster", "samples.tsv", *FLAGS.split())
    assert gpucluster.load("flags").labels.tolist() == TRUTH


def test_a_result_folder_opens_whole_and_says_that_it_cannot_predict(command):
    result = gpucluster.load("result")
    assert result.run == json.loads(Path("result/run.json").read_text())
    pd.testing.assert_frame_equal(result.markers, pd.read_csv("result/markers.tsv", sep="\t"))
    assert [found.labels.tolist() for found in result.methods.values()] == [TRUTH] * 3
    assert result.levels["level_0"].tolist() == result.memberships.to_numpy().argmax(axis=1).tolist() == TRUTH
    data = anndata.AnnData(gpucluster.read("samples.tsv"))
    result.annotate(data)
    assert data.obs["gpucluster_potts"].astype(int).tolist() == TRUTH
    assert (
        "format 1, which does not hold what is needed to predict"
        in command("predict", "result", "samples.tsv", code=1).stderr
    )
    result.write("copy")
    pd.testing.assert_frame_equal(gpucluster.load("copy").markers, result.markers)
    with pytest.raises(ValueError, match="format 1"):
        gpucluster.load("copy").predict("samples.tsv")


def test_a_job_file_runs_and_force_replaces_its_folder(command):
    command("run", "result/job.yaml", "--out", "result", "--force")
    result = gpucluster.load("result")
    assert [found.labels.tolist() for found in result.methods.values()] == [TRUTH] * 3
    assert result.run["methods"]["potts"]["parameters"]["n_sweeps"] == 20


def test_checkpoints_are_taken_up_with_their_seed(command):
    values = pd.read_csv("samples.tsv", sep="\t", index_col=0).to_numpy()
    manifest = Path("checkpoint/PottsClustering.json")
    seed = json.loads(manifest.read_text())["seed"]
    with gpucluster.checkpoint("checkpoint"):
        with pytest.raises(ValueError, match="other settings"):
            gpucluster.MacrostateClustering(resolution=2).fit(values)
        for _ in range(2):
            assert gpucluster.MacrostateClustering().fit_predict(values).tolist() == TRUTH
            assert gpucluster.StochasticClustering(n_runs=2).fit_predict(values).tolist() == TRUTH
            potts = gpucluster.PottsClustering(n_sweeps=20, temperatures=4, random_state=None)
            assert potts.fit_predict(values.astype("f4")).tolist() == TRUTH
    assert json.loads(manifest.read_text()).items() >= {"format_version": 3, "seed": seed}.items()
    flags = ("cluster", "samples.tsv", "--no-report", "--out", "interrupted", "--resume")
    assert "other settings" in command(*flags, "--seed", 1, code=1).stderr
    command(*flags)
    assert gpucluster.load("interrupted").labels.tolist() == TRUTH
