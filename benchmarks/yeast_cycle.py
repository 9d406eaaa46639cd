"""The Potts paper's method on its own yeast cell cycle, by seed and by temperature.

python benchmarks/yeast_cycle.py DATA
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sizes import sized
from suites import agreement

from gpucluster import ConvergenceWarning, PottsClustering

PAPERS = {"affinity": "gaussian", "selection": "peak", "n_neighbors": 10, "min_cluster_size": 5}

if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    folder = Path(sys.argv[1]) / "papers"
    values = pd.read_csv(next(folder.glob("cho_384.tsv*")), sep="\t", index_col=0).to_numpy(float)
    truth = pd.factorize(pd.read_csv(folder / "cho_384.labels.tsv", sep="\t")["label"])[0]
    values = values - values.mean(axis=1, keepdims=True)
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    for name, settings in {"the paper's": PAPERS | {"n_sweeps": 1000}, "the default": {}}.items():
        found = [PottsClustering(**settings, random_state=seed).fit_predict(values) for seed in range(5)]
        print(f"ARI of {name} for five seeds:", *(f"{agreement(truth, labels):.2f}" for labels in found))
    model = PottsClustering(
        **PAPERS, temperatures=np.linspace(1.26, 1.56, 21), n_sweeps=sized(40_000), n_chains=2
    )
    model.fit(values)
    table = {
        "variance of sizes": model.size_variances_[:, 1:].mean(axis=1),
        "ARI": [agreement(truth, labels) for labels in model.labels_by_temperature_],
    }
    print(pd.DataFrame(table, pd.Index(model.temperatures_, name="T")).round(2).to_string())
