"""Does `memory_limit` bound the process? Each job runs under falling limits, until it is refused.

python benchmarks/memory.py [WORKLOAD ...]
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata
import workloads
from sizes import sized

WORKLOADS = {
    "cells-5k": lambda: workloads.cells(sized(4900)),
    "cells-100k": lambda: workloads.cells(sized(100_000)),
    "peaks": lambda: workloads.cells(sized(8000), 400_000),
    "arrays": lambda: workloads.compendium(sized(6000)),
    "methylation": lambda: workloads.compendium(sized(600), 200_000),
    "narrow": lambda: workloads.genes(sized(200_000), 20),
}
JOB = """
import sys, gpucluster
try:
    gpucluster.cluster(sys.argv[1], memory_limit=sys.argv[2], out=sys.argv[3], force=True, export="h5ad")
    outcome = "done"
except MemoryError:
    outcome = "refused"
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(outcome, int(peak.split()[1]) * 1024)
"""
LIMITS = (2.5e9, 2e9, 1.5e9, 1.2e9, 1e9, 0.85e9, 0.7e9)


def main(names):
    for name in names or WORKLOADS:
        with TemporaryDirectory() as folder:
            anndata.AnnData(WORKLOADS[name]()[0]).write_h5ad(path := Path(folder, "input.h5ad"))
            for limit in LIMITS[: sized(len(LIMITS), 1)]:
                arguments = [sys.executable, "-c", JOB, path, f"{limit:.0f}", Path(folder, "result")]
                outcome, peak = subprocess.run(
                    arguments, capture_output=True, check=True, text=True
                ).stdout.split()
                print(
                    f"{name}: {outcome} under {limit / 1e9:g} GB, at {int(peak) / limit:.0%} of it",
                    flush=True,
                )
                if outcome == "refused":
                    break


if __name__ == "__main__":
    main(sys.argv[1:])
