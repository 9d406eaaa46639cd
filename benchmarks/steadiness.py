"""How steady the answers are: python benchmarks/steadiness.py DATA

Two answers are compared on the items that both hold: by the ARI of their clusters and of their groups, and by
how far the share of items with a membership over 0.7 moves. The changes are resamples of nine tenths, beside
Leiden; dropping 1% of the items; a far cluster that grows; and each size at which the code takes another way.
"""

import warnings
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse
from sizes import IS_TINY, sized
from sklearn.metrics import adjusted_rand_score
from suites import PUBLIC, means
from workloads import cells

import gpucluster

N_PAIRS = 3
THRESHOLDS = {
    100: "the search for replicates",
    2048: "the Gram matrix",
    5000: "microstates and components",
    30_000: "components from a sample",
    32_768: "the approximate search",
}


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
    kept = np.sort(rng.permutation(len(truth))[: int(0.99 * len(truth))])
    changes = compared(answer(values, preset="none"), answer(values[kept], preset="none"), kept)
    return found | {f"less 1%: {name}": figure for name, figure in changes.items()}


def answer(values, **options):
    return gpucluster.cluster(values, stability=False, report=False, n_jobs=1, **options)


def compared(first, second, rows):
    """`rows` are the first result's for the first rows of the second."""
    pairs = {
        name: (getattr(first, name).to_numpy()[rows], getattr(second, name).to_numpy()[: len(rows)])
        for name in ("labels", "groups", "memberships")
    }
    firm = [np.mean(own.max(axis=1) > 0.7) for own in pairs["memberships"]]
    return {
        "clusters": adjusted_rand_score(*pairs["labels"]),
        "groups": adjusted_rand_score(*pairs["groups"]),
        "firm items, change": abs(firm[0] - firm[1]),
    }


def beside_a_growing_cluster():
    rng, n_items = np.random.default_rng(1), sized(3000)
    cloud = rng.normal(size=(n_items, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(n_items, 60))
    far, sizes = rng.normal(20, 1, (n_items, 60)), [0, *(n_items // share for share in (50, 20, 10, 5, 2))]
    answers = {size: answer(np.vstack([cloud, far[:size]])) for size in sizes}
    return {
        f"a far cluster of {before} and of {after}": compared(
            answers[before], answers[after], np.arange(n_items)
        )
        | {"number of clusters": answers[after].labels[:n_items].nunique()}
        for before, after in pairwise(sizes)
    }


def across_thresholds():
    """Each step across a threshold has a control: a step of as many items that stays below it."""
    counts, found = cells(sized(32_770, 400), sized(2000, 500))[0], {}
    for size, what in THRESHOLDS.items():
        if size + 2 <= counts.shape[0]:
            lower, below, above = (answer(counts[: size + step]) for step in (-6, -2, 2))
            found[f"{size:,} items: {what}"] = compared(below, above, np.arange(size - 2))
            found[f"{size:,} items: control"] = compared(lower, below, np.arange(size - 6))
    return found


if __name__ == "__main__":
    print(means(scores, PUBLIC, __doc__).sort_index().round(3).to_string())
    warnings.simplefilter("ignore")
    print(pd.DataFrame(beside_a_growing_cluster() | across_thresholds()).T.round(2).to_string(na_rep=""))
