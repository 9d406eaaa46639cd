"""Two studies beside their R packages: python benchmarks/studies.py DATA [subtypes] [modules]

DATA is a folder with the public sets as npz. The peers need Rscript, with ConsensusClusterPlus and WGCNA.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sizes import sized
from sklearn.metrics import adjusted_rand_score

import gpucluster

# The preparation is that of the package's own vignette: logs, and genes centred on their medians.
CONSENSUS = """
x <- log2(1 + as.matrix(read.csv("in.csv", row.names = 1)))
x <- x[apply(x, 1, sd) > 0, ]
found <- ConsensusClusterPlus::ConsensusClusterPlus(sweep(x, 1, apply(x, 1, median)), maxK = 8, reps = 100,
  pItem = 0.8, clusterAlg = "hc", distance = "pearson", seed = 1, plot = NULL)
write(found[[3]]$consensusClass, "out.txt", 1)
"""
WGCNA = """
library(WGCNA)
found <- blockwiseModules(t(as.matrix(read.csv("in.csv", row.names = 1))), power = 12, networkType = "signed",
  minModuleSize = 4, deepSplit = 4, mergeCutHeight = 0.1, maxBlockSize = 10000, numericLabels = TRUE)
write(found$colors - 1, "out.txt", 1)
"""


def timed(folder, *command):
    started = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def by_r(folder, code):
    """Return the seconds and the labels of an R package; NaN and None where there is no R."""
    if shutil.which("Rscript") is None:
        return np.nan, None
    return timed(folder, "Rscript", "-e", code), np.loadtxt(folder / "out.txt", int)


def subtypes(data, folder):
    stored = np.load(next(data.rglob("tcga_kidney_mirna.npz")))
    pd.DataFrame(stored["X"].T).rename(index="m{}".format, columns="s{}".format).to_csv(folder / "in.csv")
    flags = ["in.csv", "--items", "columns", "--k-range", "2,8", "--out", "r", "--force", "--no-report"]
    ours = np.median(
        [timed(folder, sys.executable, "-m", "gpucluster", "cluster", *flags) for _ in range(sized(3, 1))]
    )
    theirs, their_labels = by_r(folder, CONSENSUS)
    found = [own for own in (gpucluster.load(folder / "r").labels_by_k[3], their_labels) if own is not None]
    scores = " against ".join(f"{adjusted_rand_score(stored['y'], own):.2f}" for own in found)
    print(f"subtypes: {ours:.1f} s against {theirs:.1f} s ({theirs / ours:.1f}×); ARI at k = 3 {scores}")


def regulon_score(known, labels):
    """Recovery and relevance (Saelens and others 2018) among the genes of known regulons, less chance."""
    known, labels = known[known.any(axis=1)] * 1.0, labels[known.any(axis=1)]

    def score(labels):
        members = (labels[:, None] == np.flatnonzero(np.bincount(labels + 1)[1:] >= 3)) * 1.0
        both = known.T @ members
        overlaps = both / (known.sum(axis=0)[:, None] + members.sum(axis=0) - both)
        recovery, relevance = overlaps.max(axis=1).mean(), overlaps.max(axis=0).mean()
        return 2 * recovery * relevance / (recovery + relevance)

    rng = np.random.default_rng(0)
    return score(labels) - np.mean([score(rng.permutation(labels)) for _ in range(10)])


def modules(data, folder):
    for path in sorted((data / "modules").glob("*.npz")):
        stored = np.load(path)
        pd.DataFrame(stored["X"]).rename(index="g{}".format, columns="s{}".format).to_csv(folder / "in.csv")
        flags = ["in.csv", "--preset", "genes", "--method", "potts", "--out", "r", "--force", "--no-report"]
        ours = timed(folder, sys.executable, "-m", "gpucluster", "cluster", *flags)
        theirs, their_labels = by_r(folder, WGCNA)
        found = [
            own for own in (gpucluster.load(folder / "r").labels.to_numpy(), their_labels) if own is not None
        ]
        scores = " against ".join(f"{regulon_score(stored['modules'], own):.3f}" for own in found)
        print(f"{path.stem}: {scores}, in {ours:.0f} s against {theirs:.0f} s", flush=True)


if __name__ == "__main__":
    for study in (subtypes, modules):
        if study.__name__ in sys.argv[2:] or not sys.argv[2:]:
            with tempfile.TemporaryDirectory() as scratch:
                study(Path(sys.argv[1]), Path(scratch))
