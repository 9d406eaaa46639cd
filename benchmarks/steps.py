"""Time single steps at 100,000 cells beside their peers: python benchmarks/steps.py [batches] [markers]"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from sizes import sized
from sklearn.metrics import adjusted_rand_score
from workloads import cells

import gpucluster


def timed(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def batches(counts, truth):
    """Fifty components, in ten batches that are shifted and hold different mixtures."""
    import harmonypy

    rng, scores = (
        np.random.default_rng(0),
        gpucluster.Preparation(preset="expression", n_components=50).fit_transform(counts),
    )
    batch = (rng.dirichlet(np.full(10, 2), 24).cumsum(axis=1)[truth] < rng.random((len(truth), 1))).sum(
        axis=1
    )
    scores = scores + rng.normal(0, scores.std() / 2, (10, 50))[batch]
    gpucluster.Preparation().fit_transform(scores[:9000], batch=batch[:9000])  # compiles
    ours = timed(lambda: gpucluster.Preparation().fit_transform(scores, batch=batch))
    theirs = timed(
        lambda: (
            harmonypy.run_harmony(
                scores, pd.DataFrame({"batch": batch.astype(str)}), "batch", verbose=False
            ).Z_corr
        )
    )
    for name, (corrected, _) in (("ours", ours), ("harmonypy", theirs)):
        labels = gpucluster.MacrostateClustering().fit_predict(np.asarray(corrected))
        print(f"ARI after {name}: {adjusted_rand_score(truth, labels):.3f}")
    return ours[1], theirs[1]


def markers(counts, truth):
    """Ours are those of every level, and against siblings. scanpy's time leaves out its logarithms."""
    import scanpy

    gpucluster.cluster(counts[:20_000])  # compiles
    result = gpucluster.cluster(counts)
    data = scanpy.AnnData(sparse.csr_matrix(counts))
    data.obs["cluster"] = pd.Categorical(result.labels.astype(str).to_numpy())
    scanpy.pp.normalize_total(data)
    scanpy.pp.log1p(data)
    scanpy.tl.rank_genes_groups(
        data[:2000, :500].copy(), "cluster", groups=["0"], method="wilcoxon"
    )  # compiles
    theirs = timed(lambda: scanpy.tl.rank_genes_groups(data, "cluster", method="wilcoxon"))[1]
    return sum(own["seconds"] for own in result.run["stages"] if own["stage"].startswith("markers")), theirs


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    workload = cells(sized(100_000, 1000), sized(20_000, 1000))
    for step in (batches, markers):
        if step.__name__ in sys.argv[1:] or not sys.argv[1:]:
            seconds = step(*workload)
            print(
                f"{step.__name__}: {seconds[0]:.1f} / {seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f}×",
                flush=True,
            )
