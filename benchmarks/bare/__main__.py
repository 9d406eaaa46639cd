"""A bare job, as a yardstick for the heavy stages: python benchmarks/bare FILE [FOUND.npy]

It reads, prepares, finds 50 components and 15 neighbours, runs Louvain, sums every feature's values and ranks
by cluster, and finds each cluster's own components. It checks nothing, takes only the generated cells and
arrays, and shares no code with the package. Each stage's seconds go to the standard output, or beside FOUND.
"""

import json
import os
import sys
import time
from pathlib import Path


class Clock:
    def __init__(self):
        self.stages = {}
        self._last = time.perf_counter()

    def end(self, stage):
        now = time.perf_counter()
        self.stages[stage] = round(now - self._last, 3)
        self._last = now


def main(file, found=None):
    clock = Clock()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the job has threads of its own
    import arrays
    import cells
    import numpy as np
    import steps

    steps.load_compiler()
    clock.end("start")
    labels = (cells if file.endswith(".h5ad") else arrays).cluster(file, clock)
    if found is None:
        print(json.dumps(clock.stages))
        return
    np.save(found, labels)
    Path(found).with_suffix(".json").write_text(json.dumps(clock.stages))


if __name__ == "__main__":
    main(*sys.argv[1:])
