"""Generated data, and the public data sets where they lie beside the checkout."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = ROOT.parent / "shared" / "data"


def public_file(name):
    if not (PUBLIC / name).exists():
        pytest.skip("the public data sets are not beside the checkout")
    return PUBLIC / name


def public(name):
    """Return the values of a public set, and its reference labels as codes if it has any."""
    path = public_file(f"{name}.tsv" if (PUBLIC / f"{name}.tsv").exists() else f"{name}.tsv.gz")
    labels = PUBLIC / f"{name}.labels.tsv"
    truth = pd.factorize(pd.read_csv(labels, sep="\t")["label"])[0] if labels.exists() else None
    return pd.read_csv(path, sep="\t", index_col=0).to_numpy(float), truth


def blobs(sizes=(50, 40, 30), n_features=5, apart=10.0, seed=0):
    """Round clusters on the axes, labelled by falling size."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return np.random.default_rng(seed).normal(size=(len(labels), n_features)) + apart * np.eye(n_features)[
        labels
    ], labels


def expression_frame(sizes=(16, 12, 8), n_genes=60, seed=0):
    """Samples × genes; each class has ten genes of its own."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    values = np.random.default_rng(seed).normal(size=(len(labels), n_genes)) + 4 * (
        np.arange(n_genes) // 10 == labels[:, None]
    )
    ids = pd.Index([f"s{at}" for at in range(len(labels))], name="id")
    return pd.DataFrame(values.round(4), ids, [f"g{at}" for at in range(n_genes)]), labels


def correlation_space(values):
    values = np.log2(values + 1) if values.min() >= 0 and values.max() > 100 else values
    values = values - values.mean(axis=0)
    values = values - values.mean(axis=1, keepdims=True)
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def n_errors(truth, labels):
    table = pd.crosstab(truth, labels).to_numpy()
    return len(truth) - table[linear_sum_assignment(table, maximize=True)].sum()


def public_matrix(name):
    """Return a public npz set's values, its labels as codes (−1 for noise), and its batches if it has any."""
    stored = np.load(public_file(f"{name}.npz"))
    values = (
        stored["X"]
        if "X" in stored
        else sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), tuple(stored["shape"]))
    )
    labels = pd.Series(stored["y"])
    return values, pd.factorize(labels.mask(labels == "noise"))[0], stored.get("batch")
