"""Fit and pickle an estimator of every kind. Run it under a release, with the file to write."""

import gzip
import pickle
import sys

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

import gpucluster

LAZY = ("levels_", "eigenvalues_", "temperatures_", "labels_by_temperature_")
"""Attributes whose work is pickled undone."""


def cases():
    """Yield (estimator, items to fit, new items)."""
    rng, kinds = np.random.default_rng(0), np.arange(66) % 3
    points = rng.normal(size=(66, 8)) + 9 * np.eye(8)[kinds]
    X, new = points[:60], points[60:]
    macrostate, potts, stochastic = (
        getattr(gpucluster, f"{name}Clustering") for name in ("Macrostate", "Potts", "Stochastic")
    )
    for settings in ({}, {"affinity": "diffusion"}, {"n_clusters": 3}, {"selection": "smallest"}):
        yield macrostate(**settings), X, new
    yield macrostate(metric="cosine"), sparse.csr_array(X), sparse.csr_array(new)
    yield macrostate(metric="precomputed"), cdist(X, X), cdist(new, X)
    yield macrostate(affinity="precomputed"), np.exp(-cdist(X, X)) / 2, np.exp(-cdist(new, X)) / 2
    yield potts(), X, new
    yield potts(selection="peak", affinity="gaussian", n_sweeps=20, temperatures=6), X, new
    yield stochastic(), X, new
    yield stochastic(ensemble="kmeans", k_values=[3], n_runs=4), X, new
    yield stochastic(affinity="labelings"), np.tile(kinds[:60, None], 3), np.tile(kinds[60:, None], 3)
    yield gpucluster.KernelKMeans(n_clusters=3), X, new
    yield gpucluster.Preparation(preset="scaled", n_components=3), X, new


def answers(model, new):
    if hasattr(model, "transform"):
        return {"transform": model.transform(new)}
    lazy = {name: getattr(model, name) for name in LAZY if hasattr(type(model), name)}
    return {"predict": model.predict_proba(new), "n_solutions": len(getattr(model, "solutions_", ())), **lazy}


if __name__ == "__main__":
    fitted = [(pickle.dumps(model.fit(X)), answers(model, new)) for model, X, new in cases()]
    with gzip.GzipFile(sys.argv[1], "wb", mtime=0) as file:
        pickle.dump(fitted, file)
