"""Score each method at its paper's own settings: python benchmarks/papers.py DATA

A set of over 3,000 items is scored on a sample of that many, since the papers' Γ is dense.
"""

import numpy as np
from suites import PUBLIC, agreement, means

from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering

MOST_ITEMS = 3000
MODELS = {
    "the default": MacrostateClustering(),
    "macrostate": MacrostateClustering(affinity="diffusion", selection="smallest"),
    "potts": PottsClustering(affinity="gaussian", selection="peak"),
    "stochastic": StochasticClustering(ensemble="kmeans", selection="gap", n_vectors=1),
}


def scores(values, truth):
    rows = np.sort(np.random.default_rng(0).permutation(len(truth))[:MOST_ITEMS])
    return {
        name: agreement(truth[rows], model.set_params(n_jobs=1).fit_predict(values[rows]))
        for name, model in MODELS.items()
    }


if __name__ == "__main__":
    print(means(scores, PUBLIC, __doc__).round(3).to_string())
