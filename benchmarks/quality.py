"""How much the defaults' scores depend on their constants: python benchmarks/quality.py DATA

DATA holds the suites of docs/quality.md as folders: NAME.tsv.gz with NAME.labels.tsv, or NAME.npz with
X (or CSR parts) and y. Each variant changes one constant, and is scored with macrostate clustering.
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import sparse

import gpucluster
from gpucluster.graph.partitions import adjusted_rand

SUITES = ("shapes", "expression", "bulk", "cells", "vectors")
VARIANTS = {
    "the defaults": {},
    "penalty 0.45": {"gpucluster.structure.grouping.PENALTY": 0.45},
    "penalty 0.8": {"gpucluster.structure.grouping.PENALTY": 0.8},
    "20 spare components": {"gpucluster.preparation.principal._SPARE_COMPONENTS": 20},
    "decisive evidence 50": {
        "gpucluster.structure.gaps.DECISIVE": 50,
        "gpucluster.structure.grouping.DECISIVE": 50,
    },
    "decisive evidence 100": {
        "gpucluster.structure.gaps.DECISIVE": 100,
        "gpucluster.structure.grouping.DECISIVE": 100,
    },
}


def stored_matrix(stored):
    if "X" in stored:
        return stored["X"]
    return sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), tuple(stored["shape"]))


def loaded(path, suite):
    if path.suffix == ".npz":
        stored = np.load(path)
        values = stored_matrix(stored)
        labels = pd.Series(stored["y"])
    else:
        values = pd.read_csv(path, sep="\t", index_col=0).to_numpy(float)
        labels = pd.read_csv(str(path).replace(".tsv.gz", ".labels.tsv"), sep="\t", dtype=str)["label"]
    if suite == "expression":
        values = np.log2(values + 1) if values.min() >= 0 and values.max() > 100 else values
        values = gpucluster.Preparation(center=True, standardize_items=True).fit_transform(values)
    elif suite in ("bulk", "cells"):
        values = gpucluster.Preparation(preset="expression").fit_transform(values)
    return values, pd.factorize(labels.mask(labels == "noise"))[0]


def scores(path, suite):
    warnings.simplefilter("ignore")
    (values, truth), found = loaded(path, suite), {"suite": suite}
    for name, constants in VARIANTS.items():
        patches = [mock.patch(target, value) for target, value in constants.items()]
        for patch in patches:
            patch.start()
        labels = gpucluster.MacrostateClustering(n_jobs=1).fit_predict(values)
        mock.patch.stopall()
        found[name] = adjusted_rand(truth[truth >= 0], labels[truth >= 0])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    sets = [
        (path, suite)
        for suite in SUITES
        for ending in ("*.npz", "*.tsv.gz")
        for path in sorted((data / suite).glob(ending))
    ]
    table = pd.DataFrame(Parallel(-1)(delayed(scores)(*pair) for pair in sets))
    print(table.groupby("suite", sort=False).mean().T.round(3).to_string())


if __name__ == "__main__":
    main()
