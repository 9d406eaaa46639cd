"""The sets that docs/quality.md scores, each prepared as its suite is.

DATA holds a folder for each public suite: NAME.tsv.gz with NAME.labels.tsv, or NAME.npz with X (or CSR
parts) and y. The others are generated, for several seeds.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import planted
import workloads
from joblib import Parallel, delayed
from scipy import sparse
from sklearn.datasets import make_moons
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import gpucluster

PUBLIC = ("shapes", "expression", "bulk", "cells", "vectors")
SEEDS = range(3)


def stored_matrix(stored):
    if "X" in stored:
        return stored["X"]
    return sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), tuple(stored["shape"]))


def as_expression(values):
    return gpucluster.Preparation(preset="expression").fit_transform(values)


def class_codes(labels):
    """Number the reference classes, with −1 for noise."""
    return pd.factorize(pd.Series(labels).mask(labels == "noise"))[0]


def loaded(path):
    if path.suffix == ".npz":
        stored = np.load(path)
        values, labels = stored_matrix(stored), stored["y"]
    else:
        values = pd.read_csv(path, sep="\t", index_col=0).to_numpy(float)
        labels = pd.read_csv(str(path).replace(".tsv.gz", ".labels.tsv"), sep="\t", dtype=str)["label"]
    if path.parent.name == "expression":
        values = np.log2(values + 1) if values.min() >= 0 and values.max() > 100 else values
        values = gpucluster.Preparation(center=True, standardize_items=True).fit_transform(values)
    elif path.parent.name in ("bulk", "cells"):
        values = as_expression(values)
    elif path.parent.name == "cytometry":
        values = np.arcsinh(values / 5)
    return values, class_codes(labels)


def thin(seed):
    rng = np.random.default_rng(seed)
    for n_items, noise in ((200, 0.05), (400, 0.05), (600, 0.1), (1500, 0.1)):
        yield make_moons(n_items, noise=noise, random_state=seed)
    arms, along = np.repeat(range(3), 100), np.tile(np.linspace(0.15, 1, 100) ** 0.5, 3)
    spirals = along * np.exp(2j * np.pi * (1.3 * along + arms / 3))
    yield np.column_stack([spirals.real, spirals.imag]) + rng.normal(0, 0.005, (300, 2)), arms
    line, one = rng.uniform(0, 2 * np.pi, 600), np.zeros(600, int)
    yield line[:, None], one
    yield np.column_stack([np.cos(line), np.sin(line)]) + rng.normal(0, 0.02, (600, 2)), one


def cases(data, suite):
    """Yield (items × features, labels), where −1 marks an item that is not scored."""
    if suite in ("obvious", "noise"):
        for seed in SEEDS:
            for _, values, truth, raw in (planted.obvious if suite == "obvious" else planted.clusterless)(
                seed
            ):
                yield as_expression(values) if raw else values, truth
    elif suite == "thin":
        for seed in SEEDS:
            yield from thin(seed)
    elif suite == "overlapping":
        yield from (workloads.genes(20_000, 50, seed=seed) for seed in SEEDS)
    elif suite == "embeddings":
        for values, truth in cases(data, "cells"):
            if len(truth) >= 200:
                scores = PCA(30, random_state=0).fit_transform(values)
                yield from ((own, truth) for own in (scores[:, :10], scores / scores.std(axis=0)))
    else:
        yield from map(loaded, sorted([*(data / suite).glob("*.npz"), *(data / suite).glob("*.tsv.gz")]))


def agreement(truth, labels):
    """The ARI, in which an item labelled −1 is a cluster of one. Without clusters, whether one was found."""
    if truth.max() == 0:
        return float(labels.max() <= 0)
    labels = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def _row(score, suite, case):
    warnings.simplefilter("ignore")
    return {"suite": suite, **score(*case)}


def means(score, suites, description):
    """Return the mean of each of `score(values, truth)`'s figures, on each suite of the folder DATA."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("--suite", nargs="+", default=suites)
    given = parser.parse_args()
    rows = Parallel(-1)(
        delayed(_row)(score, suite, case) for suite in given.suite for case in cases(given.data, suite)
    )
    return pd.DataFrame(rows).groupby("suite", sort=False).mean().T
