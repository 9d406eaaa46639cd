"""The time of a revision, as a share of its job's: python benchmarks/revising.py FILE

inputs.py writes a FILE such as cells-100000.h5ad. Each time is the median of three.
"""

import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from sizes import sized

import gpucluster


def seconds(work):
    times = []
    for _ in range(sized(3, 1)):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def command(*words):
    subprocess.run(
        [sys.executable, "-m", "gpucluster", *map(str, words), "--force"], check=True, capture_output=True
    )


def show(name, job, level, merger):
    whole, times = seconds(job), [seconds(level), seconds(merger)]
    shares = [f"{own:.2f} s ({own / whole:.0%})" for own in times]
    print(f"{name}: job {whole:.1f} s, level {shares[0]}, merger {shares[1]}", flush=True)


def main(file, folder):
    first, again, names = folder / "first", folder / "again", folder / "names.tsv"
    result = gpucluster.cluster(file, out=first, report=False)
    level = max(0, result.methods["macrostate"].level - 2)
    joined = {0: "joined", int(result.labels.max()): "joined"}
    names.write_text("".join(f"{cluster}\t{name}\n" for cluster, name in joined.items()))
    show(
        "In memory",
        lambda: gpucluster.cluster(file),
        lambda: result.choose(level=level),
        lambda: result.rename(joined),
    )
    show(
        "From a folder, loading included",
        lambda: gpucluster.cluster(file, out=first, report=False, force=True),
        lambda: gpucluster.load(first).choose(level=level),
        lambda: gpucluster.load(first).rename(joined),
    )
    for flag in ("--no-report", "--report")[: sized(2, 1)]:
        show(
            f"The command, {flag}",
            lambda flag=flag: command("cluster", file, "--out", first, flag),
            lambda: command("revise", first, "--level", level, "--out", again),
            lambda: command("revise", first, "--names", names, "--out", again),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
