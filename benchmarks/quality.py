"""Check the defaults by leaving whole studies out: python benchmarks/quality.py DATA

DATA has the folders shapes/ and expression/, with NAME.tsv.gz and NAME.labels.tsv for each set. A
study is the part of NAME before its first hyphen. For each study in turn, the variant that does
best on all other studies is scored on the one left out.
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import gpucluster
from gpucluster.graph.partitions import adjusted_rand
from gpucluster.structure import evidence

# A name with an underscore in front is a constant of the evidence score; the others are settings.
VARIANTS = {
    "Macrostate": [
        {},
        {"_SLACK": 0.05},
        {"_SMALL": 0},
        {"_SMALL": 30},
        {"n_neighbors": 8},
        {"affinity": "neighbors"},
        {"selection": "smallest"},
    ],
    "Potts": [{}, {"selection": "stability"}, {"selection": "peak"}, {"affinity": "gaussian"}],
    "Stochastic": [{}, {"selection": "gap"}, {"ensemble": "kmeans", "selection": "gap"}],
}


def scored(path, method, variant):
    values = pd.read_csv(path, sep="\t", index_col=0).to_numpy(float)
    if path.parent.name == "expression":
        raw = bool(values.min() >= 0 and values.max() > 100)
        values = gpucluster.Preparation(preset="expression", log=raw, n_features=0).fit_transform(values)
    names = pd.read_csv(str(path).replace(".tsv.gz", ".labels.tsv"), sep="\t", dtype=str)["label"]
    counted = (names != "noise").to_numpy()
    constants = {name: value for name, value in variant.items() if name.startswith("_")}
    model = getattr(gpucluster, f"{method}Clustering")(
        n_jobs=1, **{name: variant[name] for name in variant.keys() - constants}
    )
    with mock.patch.dict(vars(evidence), constants), warnings.catch_warnings(action="ignore"):
        return adjusted_rand(pd.factorize(names[counted])[0], model.fit_predict(values)[counted])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    paths = sorted(
        path
        for suite in ("shapes", "expression")
        for path in (parser.parse_args().data / suite).glob("*.tsv.gz")
    )
    suites, studies = (
        np.array([path.parent.name for path in paths]),
        np.array([path.name.partition("-")[0] for path in paths]),
    )
    for method, variants in VARIANTS.items():
        table = pd.DataFrame(
            {
                str(variant or "defaults"): Parallel(-1)(
                    delayed(scored)(path, method, variant) for path in paths
                )
                for variant in variants
            }
        )
        held_out = pd.Series(0.0, table.index)
        for study in set(studies):
            rest = studies != study
            held_out[~rest] = table.loc[~rest, table[rest].groupby(suites[rest]).mean().sum().idxmax()]
        print(
            method,
            table.assign(**{"studies left out": held_out}).groupby(suites).mean().T.round(3).to_string(),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
