"""What the second look changes on the public cells and bulk sets: python benchmarks/second_look.py DATA"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from suites import agreement, class_codes, stored_matrix

import gpucluster


def scores(path):
    stored = np.load(path)
    values, truth = stored_matrix(stored), class_codes(stored["y"])
    found = {}
    for name, again in (("one look", False), ("two", True)):
        labels = gpucluster.cluster(values, second_look=again, stability=False).labels.to_numpy()
        found |= {f"ARI, {name}": agreement(truth, labels), f"clusters, {name}": labels.max() + 1}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    paths = [path for suite in ("cells", "bulk") for path in sorted(Path(sys.argv[1], suite).glob("*.npz"))]
    table = pd.DataFrame({path.stem: scores(path) for path in paths}).T
    print(table.round(3).to_string(), table.mean().round(3).to_string(), sep="\n")
