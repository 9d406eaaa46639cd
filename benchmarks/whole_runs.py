"""Time whole commands, from file to result, beside their peers: python benchmarks/whole_runs.py [ROW ...]

Each contender is a new process on all cores, run after a warm-up that fills its compiler's cache.
Ours writes its result folder without the report; a peer stops at its labels. The inputs are
written once, to benchmarks/results/ or to --folder. The last two rows need 35 GB of disk.
FlowSOM has needs of its own, so FLOWSOM_PYTHON may name the interpreter of another environment.
RELEASE names the checkout of an earlier release, and DATA a folder with the two public sets.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from contenders import CONTENDERS
from inputs import labels_file
from sklearn.metrics import adjusted_rand_score

HERE = Path(__file__).parent
SCANPY = ("scanpy, exact", "scanpy, pynndescent")
VARIANTS = {
    "gpucluster": "",
    "release": "",
    "one look": "--no-second-look",
    "stochastic": "--method stochastic",
    "with the report": "--report",
    "1 worker": "",
    "2 workers": "",
}


class Row(NamedTuple):
    files: tuple[str, ...]
    contenders: tuple[str, ...] = ("gpucluster",)
    peers: tuple[str, ...] = ()
    """Each contender's speed is given as a ratio to the fastest of these."""
    flags: str = ""


ROWS = {
    "cells": Row(("cells-100000.h5ad",), ("gpucluster", "bare"), peers=SCANPY[1:]),
    "cells-variants": Row(
        ("cells-100000.h5ad",), ("one look", "stochastic", "with the report"), ("gpucluster",)
    ),
    "compendium": Row(("compendium-10000.npy",), ("gpucluster", "bare"), peers=(*SCANPY, "scranpy")),
    "compendium-5000": Row(("compendium-5000.npy",), ("gpucluster", "estimator"), SCANPY),
    "tcga_mirna": Row(("tcga_mirna.h5ad",), peers=SCANPY),
    "adt_stuart": Row(("adt_stuart.h5ad",), peers=SCANPY),
    "compendium-genes": Row(("compendium-10000.npy",), peers=SCANPY, flags="--items columns"),
    "modules": Row(("modules-20000.npy",), peers=SCANPY, flags="--preset genes --method potts"),
    "cytometry": Row(("events-900000.npy",), peers=("FlowSOM",), flags="--preset cytometry"),
    "workers": Row(("cells-300000.h5ad",), ("2 workers",), ("1 worker",)),
    "million": Row(("cells-1000000.h5ad",), peers=("release",)),
    "three-million": Row(("cells-1000000.h5ad", "cells-1000000-1.h5ad", "cells-1000000-2.h5ad")),
    "arrays": Row(("compendium-100000.npy",)),
}


def timed(*arguments, python=sys.executable, folders=()):
    """Run Python, and return its wall time and peak memory; None if it fails."""
    started = time.perf_counter()
    environment = os.environ | ({"PYTHONPATH": os.pathsep.join(folders)} if folders else {})
    process = subprocess.Popen(
        [python, "-W", "ignore", *map(str, arguments)], stdout=subprocess.DEVNULL, env=environment
    )
    _, process.returncode, usage = os.wait4(process.pid, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    facts = {"seconds": round(time.perf_counter() - started, 2), "peak_gb": round(peak / 1e9, 2)}
    return None if process.returncode else facts


def evict_if_large(path):
    """Else the second contender finds in the system's cache a file that the first had to wait for."""
    if path.stat().st_size > 4e9 and hasattr(os, "posix_fadvise"):
        with path.open("rb") as file:
            os.fdatasync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def written(path):
    if not labels_file(path).exists():
        timed(HERE / "inputs.py", path)
    return path


@contextmanager
def workers_of(who, warm_up):
    """Yield the flags for warm one-thread workers."""
    if "worker" not in who:
        yield ()
        return
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=int(who[0]), env={"LOKY_MAX_CPU_COUNT": "1"}, **options) as cluster:
        flags = ("--scheduler", cluster.scheduler_address)
        command([warm_up], warm_up.with_name("warm-up"), *flags)
        yield flags


def command(paths, out, *flags, release=None):
    folders = () if release is None else (release, os.path.join(release, "backends"))
    given = ("cluster", *paths, "--out", out, "--force", "--no-report", "--quiet", *flags)
    return timed("-P", "-m", "gpucluster", *given, folders=folders)


def contend(who, row, out):
    paths, items = (
        [written(out.with_name(file)) for file in row.files],
        "columns" if "columns" in row.flags else "rows",
    )
    for path in paths:
        evict_if_large(path)
    if who == "bare":
        facts = timed(HERE / "bare", paths[0], out.with_suffix(".found.npy"))
        labels = facts and np.load(out.with_suffix(".found.npy"))
    elif who in CONTENDERS:
        python = os.environ.get(f"{who.upper()}_PYTHON", sys.executable)
        facts = timed(
            HERE / "contenders.py", who, paths[0], items, out.with_suffix(".found.npy"), python=python
        )
        labels = facts and np.load(out.with_suffix(".found.npy"))
    else:
        with workers_of(who, written(out.with_name("cells-33000.h5ad"))) as more:
            release = os.environ["RELEASE"] if who == "release" else None
            out = out.with_name(f"{out.name}-release") if release else out
            facts = command(paths, out, *row.flags.split(), *VARIANTS[who].split(), *more, release=release)
        labels = facts and pd.read_csv(out / "labels.tsv", sep="\t")["cluster"].to_numpy()
    if facts:
        facts["n_clusters"] = int(labels.max()) + 1
    if facts and items == "rows":
        truth = np.concatenate([np.load(labels_file(path)) for path in paths])
        facts["ari"] = round(adjusted_rand_score(truth[truth >= 0], labels[truth >= 0]), 3)
    return facts


def medians(row, out, repeats):
    """Let the contenders take turns, and keep each one's run of middle length."""
    turns = [{who: contend(who, row, out) for who in (*row.contenders, *row.peers)} for _ in range(repeats)]
    found = {}
    for who in turns[0]:
        if runs := sorted((turn[who] for turn in turns if turn[who]), key=lambda facts: facts["seconds"]):
            found[who] = runs[len(runs) // 2]
    if peers := [found[who]["seconds"] for who in row.peers if who in found]:
        for who in found.keys() & row.contenders:
            found[who]["ratio"] = round(min(peers) / found[who]["seconds"], 2)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}")
    parser.add_argument("--folder", type=Path, default=HERE / "results")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--warm", action="store_true", help="the caches are already filled")
    arguments = parser.parse_args()
    folder, results = arguments.folder, {}
    folder.mkdir(exist_ok=True)
    if not arguments.warm:
        for who in ("gpucluster", "bare", *SCANPY, *["release"] * ("RELEASE" in os.environ)):
            contend(who, Row(("cells-33000.h5ad",)), folder / "warm-up")
        for who in ("gpucluster", "bare"):
            contend(who, Row(("compendium-5000.npy",)), folder / "warm-up")
    for name in arguments.rows or ROWS:
        results[name] = medians(ROWS[name], folder / name, arguments.repeats)
        print(name, json.dumps(results[name]), flush=True)
        (folder / "whole-runs.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
