"""How alike the answers on two resamples are, beside Leiden's: python benchmarks/steadiness.py DATA

Each resample holds nine tenths of the items. The figure is the ARI on the items that both hold, over three
pairs. One cluster twice scores 1, so the number of clusters is given too.
"""

from functools import partial

import numpy as np
from scipy import sparse
from sizes import IS_TINY
from sklearn.metrics import adjusted_rand_score
from suites import PUBLIC, means

import gpucluster

N_PAIRS = 3


def leiden(values, resolution):
    import scanpy

    data = scanpy.AnnData(values.toarray() if sparse.issparse(values) else values)
    if data.n_vars > 50:
        data = scanpy.AnnData(scanpy.pp.pca(data.X, min(50, data.n_obs - 1)))
    # scanpy's usual weights come from umap, which takes minutes to compile at its first import.
    weights = "gauss" if IS_TINY else "umap"
    scanpy.pp.neighbors(data, min(15, data.n_obs - 1), use_rep="X", method=weights, transformer="sklearn")
    scanpy.tl.leiden(data, resolution=resolution, flavor="igraph", n_iterations=2)
    return data.obs["leiden"].astype(int).to_numpy()


CONTENDERS = {
    "macrostate": lambda values: gpucluster.MacrostateClustering(n_jobs=1).fit_predict(values),
    "Leiden 1.0": partial(leiden, resolution=1.0),
    "Leiden 0.5": partial(leiden, resolution=0.5),
}


def scores(values, truth):
    rng, found = np.random.default_rng(0), {}
    drawn = rng.permuted(np.tile(np.arange(len(truth)) < 0.9 * len(truth), (N_PAIRS, 1)), axis=1)
    for name, find in CONTENDERS.items():
        labels = np.full(drawn.shape, -1)
        for own, rows in zip(labels, drawn, strict=True):
            own[rows] = find(values[rows])
        found[name] = np.mean(
            [
                adjusted_rand_score(*labels[[at - 1, at]][:, drawn[at - 1] & drawn[at]])
                for at in range(N_PAIRS)
            ]
        )
        found[f"{name}: clusters"] = labels.max(axis=1).mean() + 1
    return found


if __name__ == "__main__":
    print(means(scores, PUBLIC, __doc__).sort_index().round(3).to_string())
