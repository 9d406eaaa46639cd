"""Count what a whole job asks of a GPU, on the emulated device: python -m benchmarks.device_counts [arrays]

These are counts, and no timings. The job is 100,000 cells, recorded in device_counts.json, or 10,000 arrays.
"""

import json
import sys
from pathlib import Path

import gpucluster
from benchmarks.sizes import IS_TINY, sized
from benchmarks.workloads import cells, compendium
from tests.emulator import emulated_cuda
from tests.emulator.counting import COUNTERS, counted_stages

MEMORY = 16 << 30


def main():
    of_arrays = sys.argv[1:] == ["arrays"]
    counts = (compendium(sized(10_000)) if of_arrays else cells(sized(100_000), sized(20_000)))[0]
    with emulated_cuda(MEMORY) as device, counted_stages(device) as stages:
        labels = gpucluster.cluster(counts, backend="cuda", require_gpu=True, stability=False).labels
    whole = {name: getattr(device, name) for name in COUNTERS}
    whole |= {
        "peak_bytes": max(stage["peak_bytes"] for stage in stages.values()),
        "input_bytes": counts.nbytes if of_arrays else counts.data.nbytes + counts.indices.nbytes,
        "compiled_modules": len(device.compiled) + len(device.modules),
        "labels_equal_the_cpus": labels.equals(
            gpucluster.cluster(counts, backend="cpu", stability=False).labels
        ),
    }
    text = json.dumps({"whole job": whole, "stages": stages}, indent=1) + "\n"
    print(text)
    if not of_arrays and not IS_TINY:
        Path(__file__).with_suffix(".json").write_text(text)


if __name__ == "__main__":
    main()
