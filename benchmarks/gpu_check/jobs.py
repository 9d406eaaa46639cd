"""Time whole jobs, from a matrix in memory to a `Result`, on the GPU and on all CPU cores.

Each backend gets processes of its own: python -m benchmarks.gpu_check.jobs KIND BACKEND TURNS FOLDER
"""

import hashlib
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections import Counter

import numpy as np
from scipy import sparse

from benchmarks import workloads
from benchmarks.gpu_check.steps import Setting, row_or_error

SIZES = {"arrays": (300, 1000, 3000, 10_000), "cells": (1000, 3000, 10_000, 30_000, 100_000)}
"""The last is the job's own. The others are its first rows, and show where the GPU begins to pay."""
REHEARSED_SIZES = (60, 120)
WARM_TURNS = 3


def write_inputs(setting):
    n_arrays, n_cells = (setting.size(sizes, REHEARSED_SIZES)[-1] for sizes in SIZES.values())
    arrays = workloads.compendium(n_arrays, setting.size(22_283, 200))[0]
    np.save(setting.scratch / "arrays.npy", arrays)
    cells = workloads.cells(n_cells, setting.size(20_000, 200))[0]
    sparse.save_npz(setting.scratch / "cells.npz", cells, compressed=False)
    for kind in SIZES:
        # This compiles the CPU's kernels, which both backends use, while nothing is being timed.
        in_new_process(setting, kind, "cpu", 0)
        yield {"name": kind}


def run_job(values, backend):
    started = time.perf_counter()
    import gpucluster  # which a first job is billed for

    result = gpucluster.cluster(values, backend=backend, stability=False)
    seconds = time.perf_counter() - started
    stages = Counter()
    for stage in result.run["stages"] + result.run["methods"]["macrostate"]["stages"]:
        stages[f"{stage['stage'].partition(':')[0]}/{stage['backend']}"] += stage["seconds"]
    labels = hashlib.sha256(result.labels.to_numpy(np.int64).tobytes()).hexdigest()
    return {"seconds": seconds, "stages": stages, "labels": labels}


def run_turns(setting, kind, backend, n_warm):
    """Run a first job. With warm turns, run those and the smaller sizes too."""
    if kind == "arrays":
        values = np.load(setting.scratch / "arrays.npy")
    else:
        values = sparse.load_npz(setting.scratch / "cells.npz")
    found = {"first": run_job(values, backend), "warm": []}
    for size in setting.size(SIZES[kind], REHEARSED_SIZES) if n_warm else ():
        is_whole = size == values.shape[0]
        rows = values if is_whole else values[:size]
        turns = [run_job(rows, backend) for _ in range(n_warm if is_whole else min(2, n_warm))]
        # A smaller size may load a kernel at its first turn, so the quicker of its two counts.
        middle = statistics.median_low(turn["seconds"] for turn in turns)
        found["warm"].append({"size": size, **next(turn for turn in turns if turn["seconds"] == middle)})
    return found


def in_new_process(setting, kind, backend, n_warm):
    environment = os.environ | {"CUPY_CACHE_DIR": str(setting.scratch / f"kernels-{kind}")}
    command = setting.command("jobs", kind, backend, str(n_warm))
    return json.loads(subprocess.check_output(command, env=environment))


def pays_from(sizes, handicap):
    """Return the size from which the GPU wins at every size that was tried; None if it loses at the last."""
    smallest = None
    for own in reversed(sizes):
        if own["gpu"] + handicap >= own["cpu"]:
            break
        smallest = own["size"]
    return smallest


def measure(setting, kind):
    n_warm = setting.size(WARM_TURNS, 1)
    compiling = None if setting.is_rehearsal else in_new_process(setting, kind, "cuda", 0)
    gpu = in_new_process(setting, kind, "cuda", n_warm)
    cpu = in_new_process(setting, kind, "cpu", n_warm)
    pairs = list(zip(gpu["warm"], cpu["warm"], strict=True))
    unequal = [ours["size"] for ours, theirs in pairs if ours["labels"] != theirs["labels"]]
    row = {"size": gpu["warm"][-1]["size"], "sizes_with_unequal_labels": unequal, "passed": not unequal}
    if setting.is_rehearsal:
        return row
    sizes = [
        {"size": ours["size"], "gpu": ours["seconds"], "cpu": theirs["seconds"]} for ours, theirs in pairs
    ]
    cold = {"gpu": gpu["first"]["seconds"], "cpu": cpu["first"]["seconds"]}
    longer_start = (cold["gpu"] - sizes[-1]["gpu"]) - (cold["cpu"] - sizes[-1]["cpu"])
    return row | {
        "compiling": compiling["first"]["seconds"],
        "cold": cold,
        "sizes": sizes,
        "stages": {"gpu": gpu["warm"][-1]["stages"], "cpu": cpu["warm"][-1]["stages"]},
        "pays_from": {"warm": pays_from(sizes, 0), "cold": pays_from(sizes, longer_start)},
    }


def time_all(setting):
    for kind in SIZES:
        yield row_or_error(kind, measure, setting, kind)


def main(kind, backend, n_warm, *others):
    warnings.simplefilter("ignore")
    setting = Setting.of(others)
    with setting.device():
        print(json.dumps(run_turns(setting, kind, backend, int(n_warm))))


if __name__ == "__main__":
    main(*sys.argv[1:])
