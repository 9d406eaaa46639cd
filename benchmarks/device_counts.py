"""Count what a whole job asks of a GPU, on the emulated device: python -m benchmarks.device_counts [CELLS]

These are counts, and no timings. For 100,000 cells they are recorded in device_counts.json.
"""

import json
import sys
from pathlib import Path

import gpucluster
from benchmarks.workloads import cells
from tests.emulator import emulated_cuda
from tests.emulator.counting import COUNTERS, counted_stages

RECORDED_CELLS = 100_000
MEMORY = 16 << 30


def main():
    n_cells = int(sys.argv[1]) if sys.argv[1:] else RECORDED_CELLS
    counts = cells(n_cells)[0]
    with emulated_cuda(MEMORY) as device, counted_stages(device) as stages:
        labels = gpucluster.cluster(counts, backend="cuda", require_gpu=True).labels
    whole = {name: getattr(device, name) for name in COUNTERS}
    whole |= {
        "peak_bytes": max(stage["peak_bytes"] for stage in stages.values()),
        "input_bytes": counts.data.nbytes + counts.indices.nbytes,
        "compiled_modules": len(device.compiled) + len(device.modules),
        "labels_equal_the_cpus": labels.equals(gpucluster.cluster(counts, backend="cpu").labels),
    }
    text = json.dumps({"whole job": whole, "stages": stages}, indent=1) + "\n"
    print(text)
    if n_cells == RECORDED_CELLS:
        Path(__file__).with_suffix(".json").write_text(text)


if __name__ == "__main__":
    main()
