"""What kind of values a matrix holds is told by most of them, wherever they lie."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import gpucluster
from gpucluster.preparation import value_scale
from gpucluster.preparation.value_scale import detect_value_scale
from tests.data import blobs, cell_counts, public_matrix, same_clusters

TRUTH = np.repeat([0, 1, 2], [150, 120, 90])
COUNTS = np.random.default_rng(0).binomial(cell_counts(TRUTH).toarray().astype(int), 0.3).astype(float)
PER_10K = 1e4 * COUNTS / COUNTS.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_counts_with_fractions_are_counts_and_their_logs_are_not(rng, wrap):
    ambient = 0.1 * np.outer(COUNTS.sum(axis=1), COUNTS.sum(axis=0)) / COUNTS.sum()
    for counts in (COUNTS, COUNTS * rng.beta(8, 1.5, COUNTS.shape), (COUNTS - ambient).clip(0), PER_10K):
        assert detect_value_scale(wrap(counts)).counts
        assert not detect_value_scale(wrap(np.log1p(counts))).needs_log
        assert not detect_value_scale(wrap(np.log2(1 + counts))).needs_log


def test_shared_out_reads_of_expressed_genes_lose_their_depth(rng):
    reads = rng.poisson(rng.lognormal(0, 0.5, (12, 1)) * rng.lognormal(4, 2, 900)) * rng.uniform(0.5, 1, 900)
    assert "Scaled each item's counts" in gpucluster.Preparation(preset="expression").fit(reads).steps_[0]


@pytest.mark.slow
@pytest.mark.parametrize("odd", [0.5, -1, -9999, 0, 1e7])
@pytest.mark.parametrize(
    "values",
    [
        COUNTS[:40, :60],
        np.log1p(PER_10K[:40]),
        blobs()[0] + 20,
        np.random.default_rng(0).lognormal(9, 0.7, (30, 120)),
    ],
    ids=["counts", "logs", "coordinates", "intensities"],
)
def test_no_single_value_decides(values, odd):
    changed = values.copy()
    changed[7, 3] = odd
    before, after = detect_value_scale(values), detect_value_scale(changed)
    for name in ("counts", "whole", "many_zeros", "has_zeros", "long_tail", "noise_floor", "signed"):
        assert getattr(before, name) == getattr(after, name), name
    assert len({gpucluster.cluster(own).run["preset"] for own in (values, changed)}) == 1


def test_the_order_of_the_rows_does_not_decide(rng, monkeypatch):
    monkeypatch.setattr(value_scale, "_SAMPLED", 20 * COUNTS.shape[1])
    counts = np.tile(COUNTS, (3, 1))
    counts[np.linspace(0, len(counts) - 1, 20).astype(int)] = 0
    for order in (np.arange(len(counts)), np.argsort(counts.sum(axis=1)), rng.permutation(len(counts))):
        assert detect_value_scale(counts[order]).counts


def test_ratings_and_genotypes_are_no_counts(rng):
    for values in (rng.integers(6, size=(200, 40)), rng.binomial(2, 0.1, (200, 400))):
        assert not detect_value_scale(values.astype(float)).counts


@pytest.mark.slow
def test_corrected_public_counts_cluster_as_the_whole_ones_do(rng):
    values, truth, _ = public_matrix("cells/pbmc3k")
    corrected = values.astype(float)
    corrected.data *= rng.uniform(0.9, 1, values.nnz)
    whole, found = (adjusted_rand_score(truth, gpucluster.cluster(own).labels) for own in (values, corrected))
    assert found > whole - 0.08


def test_a_long_table_of_counts_leaves_out_its_zeros(tmp_path, monkeypatch):
    wide = pd.DataFrame(COUNTS[:30]).rename(index="c{}".format, columns="g{}".format)
    rows = wide.stack().rename_axis(["cell", "gene"])
    cases = [(rows, "value", 0), (rows * 0.93, "umi_count", 0), (rows * 1234.5, "intensity", np.nan)]
    for values, name, absent in cases:
        values[values > 0].rename(name).to_csv(tmp_path / "long.csv")
        found = gpucluster.read(tmp_path / "long.csv")
        expected = values.unstack().loc[found.index, found.columns].replace(0, absent)
        np.testing.assert_allclose(found, expected)
    rows[1:].rename("count").to_csv(tmp_path / "long.csv")
    assert gpucluster.read(tmp_path / "long.csv").isna().sum().sum() == 1  # this one lists its zeros
    monkeypatch.setattr("gpucluster.app.io.formats.long_tables._MOST_DENSE", 0)
    rows[rows > 0].rename("count").to_csv(tmp_path / "long.csv")
    found = gpucluster.read(tmp_path / "long.csv").sparse.to_dense()
    np.testing.assert_array_equal(found, wide.loc[found.index, found.columns])


@pytest.mark.parametrize("n_genes", [20, 400])
@pytest.mark.parametrize("names", [("fov", "cell_ID"), ("FOV_number", "ObjectNumber"), ("field", "cell")])
def test_numbers_of_fields_and_cells_are_no_genes(names, n_genes):
    values, truth = blobs(n_features=n_genes, apart=20)
    numbers = dict(zip(names, np.divmod(np.random.default_rng(0).permutation(len(truth)), 60), strict=True))
    with pytest.warns(UserWarning, match=f"Took {names[0]}, {names[1]} for annotations"):
        result = gpucluster.cluster(pd.DataFrame(values).add_prefix("G").assign(**numbers))
    assert result.run["input"]["n_features"] == n_genes
    assert same_clusters(truth, result.labels)
