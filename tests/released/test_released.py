"""A program written against release 0.1.0 keeps working, and so do early estimators' checkpoints."""

import json
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest

import gpucluster
from tests.optional import anndata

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


def test_a_result_without_levels_annotates():
    result, data = gpucluster.load("result"), anndata.AnnData(gpucluster.read("samples.tsv"))
    result.annotate(data)
    assert result.levels["level_0"].tolist() == data.obs["gpucluster_potts"].astype(int).tolist() == TRUTH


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


def test_the_estimators_checkpoints_of_format_2_are_taken_up():
    shutil.copytree(HERE / "format_2", "second")
    values = pd.read_csv("second/samples.tsv", sep="\t", index_col=0).to_numpy()
    models = (
        gpucluster.MacrostateClustering(),
        gpucluster.StochasticClustering(n_runs=1, k_values=[3]),
        gpucluster.PottsClustering(n_sweeps=20, temperatures=2),
    )
    with gpucluster.checkpoint("second/checkpoint"):
        with pytest.raises(ValueError, match="other settings"):
            gpucluster.MacrostateClustering(resolution=2).fit(values)
        assert [model.fit_predict(values).tolist() for model in models] == [TRUTH] * 3
