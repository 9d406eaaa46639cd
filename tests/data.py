"""Generated data, and the public data sets where they lie beside the checkout."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

from gpucluster.app.io.annotations import chosen_labels, read_annotations
from tests.optional import anndata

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


def cell_counts(truth, seed=0, n_genes=400, effect=0.7):
    """Sparse counts of up to four kinds of cell."""
    levels = np.random.default_rng(1).normal(0, 1.5, n_genes)
    rates = np.exp(levels + np.random.default_rng(2).normal(0, effect, (4, n_genes)))
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.lognormal(0, 0.3, (len(truth), 1)) * rates[truth])
    return sparse.csr_array(counts.astype(np.float32))


def counted_cells(truth, seed=0, n_genes=400, effect=0.7):
    """The same as an AnnData object, with the kinds in obs."""
    obs = pd.DataFrame({"kind": np.array(list("abcd"))[truth]}, [f"c{seed}-{at}" for at in range(len(truth))])
    var = pd.DataFrame(index=[f"g{at}" for at in range(n_genes)])
    return anndata.AnnData(cell_counts(truth, seed, n_genes, effect), obs, var)


def with_a_hidden_kind(sizes=(260, 220, 25), seed=0):
    """Return log expression and labels. The last kind is like the first in the 40 leading genes."""
    labels, rng = np.repeat([0, 1, 2], sizes), np.random.default_rng(seed)
    values = rng.normal(size=(len(labels), 200))
    values[:, :40] += np.where(labels == 1, 4, -4)[:, None] * np.resize([1, -1], 40)
    values[labels == 2, 40:70] += 4 * np.resize([1, -1], 30)
    return pd.DataFrame(values).rename(index=f"s{seed}-{{}}".format, columns="g{}".format), labels


def gene_modules(sizes=(30, 20, 12, 8), n_background=200, n_conditions=40, seed=0):
    """Return raw intensities of genes as rows, at any level, and their modules; −1 is the background."""
    labels, rng = np.repeat([*range(len(sizes)), -1], [*sizes, n_background]), np.random.default_rng(seed)
    shared = rng.normal(size=(len(sizes) + 1, n_conditions))[labels] * (labels >= 0)[:, None]
    logs = rng.normal(9, 2, (len(labels), 1)) + shared + rng.normal(0, 0.3, shared.shape)
    return pd.DataFrame(2**logs).rename(index="gene{}".format, columns="c{}".format), labels


def same_clusters(truth, labels):
    return adjusted_rand_score(truth, labels) == 1


def first_record(result):
    return next(iter(result.run["methods"].values()))


def read_classes(path, ids, encoding, notes, column=None):
    return chosen_labels(read_annotations(path, ids, encoding, notes), column, notes)
