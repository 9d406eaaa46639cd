"""Start every script of benchmarks/ at a tiny size, so that none can break unseen."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.data import ROOT, cell_counts, expression_frame, gene_modules

FOLDER = ROOT / "benchmarks"
SCRIPTS = {
    "analysis": ("{data}", "Held out"),
    "blocks": (f"--repeats 1 --release {ROOT}", "papers: "),
    "contenders": ("scranpy {data}/arrays.npy rows {out}/labels.npy", ""),
    "device_counts": ("", '"labels_equal_the_cpus": true'),
    "first_run": ("", "a whole job on counts"),
    "cohorts": ("{out}", "times as long"),
    "host_share": ("cells potts-pyramid", "potts-pyramid: "),
    "inputs": ("{out}/cells-900.h5ad {out}/modules-900.npy {out}/events-900.npy {out}/pbmc3k.h5ad", ""),
    "memory": ("narrow", "narrow: done"),
    "neighbors": ("queries recall --repeats 1 --data {data}", "for queries"),
    "papers": ("{data} --suite expression", "stochastic"),
    "revising": ("{data}/arrays.npy", "The command"),
    "rules": ("{data} --suite cells", "evidence 100"),
    "second_look": ("{data}", "ARI, two"),
    "speed": ("nmf --repeats 1 --folder {out}", "scikit-learn"),
    "stages": ("{data}/arrays.npy --n-jobs 1", "In all"),
    "stalls": ("--inputs 3", "Limit"),
    "steadiness": ("{data} --suite expression", "Leiden 0.5"),
    "steps": ("", "markers: "),
    "studies": ("{data}", "regulons: "),
    "whole_runs": ("arrays --warm --folder {out}", '"ari"'),
    "yeast_cycle": ("{data}", "variance of sizes"),
}
"""Each with its arguments, and something that it prints near its end."""
AS_MODULES = ("device_counts", "first_run")
EVERY_ROW = """
from rows import SCALE, SPEED
for name, row in (SPEED | SCALE).items():
    values = row.data()[0]
    for contender in (row.ours, *(peer for peer, _ in row.peers.values())):
        contender(values, "cpu")
print(name)
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Generated sets, under the names and in the layout of the public ones."""
    folder, truth = tmp_path_factory.mktemp("data"), np.arange(90) % 3
    for suite in ("cells", "bulk", "expression", "papers", "modules"):
        (folder / suite).mkdir()
    for name in ("cells/pbmc3k", "cells/kang_ifnb", "bulk/gtex", "bulk/tcga_kidney_mirna"):
        np.savez(folder / f"{name}.npz", X=cell_counts(truth).toarray(), y=truth.astype(str))
    frame, labels = expression_frame()
    for name in ("expression/tumours", "papers/cho_384"):
        frame.to_csv(folder / f"{name}.tsv.gz", sep="\t")
        pd.DataFrame({"label": labels}).to_csv(folder / f"{name}.labels.tsv", sep="\t")
    genes, modules = gene_modules()
    np.savez(folder / "modules/regulons.npz", X=genes, modules=modules[:, None] == np.arange(4))
    np.save(folder / "arrays.npy", expression_frame((60, 50, 40), 300)[0] + 8)
    return folder


def run_tiny(*arguments, folder=ROOT, **variables):
    environment = os.environ | {"GPUCLUSTER_TINY_BENCHMARKS": "1", **variables}
    ended = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr[-3000:]
    return ended.stdout


def test_no_script_is_left_out():
    assert {path.stem for path in FOLDER.glob("*.py") if '"__main__"' in path.read_text()} == set(SCRIPTS)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_runs_to_its_end(name, data, tmp_path):
    arguments, ending = SCRIPTS[name]
    script = ["-m", f"benchmarks.{name}"] if name in AS_MODULES else [f"benchmarks/{name}.py"]
    said = run_tiny(*script, *arguments.format(data=data, out=tmp_path).split(), DATA=str(data))
    assert ending in said if ending else list(tmp_path.glob("*.npy"))


@pytest.mark.slow
def test_every_contender_of_the_speed_benchmark_runs():
    assert run_tiny("-c", EVERY_ROW, folder=FOLDER).endswith("approximate-macrostate\n")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cells-1500.h5ad", "compendium-500.npy"])
def test_the_bare_job_finds_the_generated_clusters(name, tmp_path):
    file, found = tmp_path / name, tmp_path / "found.npy"
    for arguments in (["inputs.py", file], ["bare", file, found]):
        subprocess.run([sys.executable, *arguments], cwd=FOLDER, check=True)
    assert adjusted_rand_score(np.load(file.with_suffix(".labels.npy")), np.load(found)) > 0.3
