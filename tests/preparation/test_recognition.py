"""Logs of any width are expression, pixels and positions are not, and faint genes keep their say."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits

import gpucluster
from gpucluster.preparation.depth import counting_variances
from tests.data import public_matrix


def preset_of(values):
    return gpucluster.cluster(values, stability=False).run["preset"]


@pytest.mark.parametrize("n_genes", [100, 1000])
def test_logs_and_log_ratios_are_expression(rng, n_genes):
    assert preset_of(rng.normal(8, 2, n_genes) + rng.normal(size=(40, n_genes))) == "expression"
    assert preset_of(rng.standard_t(4, (40, n_genes)) / 2) == "expression"
    assert preset_of(rng.normal(size=(40, n_genes))) == "none"
    assert preset_of(rng.beta(0.5, 0.5, n_genes) * rng.random((40, n_genes))) == "none"


def test_a_panel_is_expression_by_its_names(rng):
    names = ["KRT5", "KRT14", "KRT17", "SLC39A6", *(f"GENE{at}" for at in range(16))]
    assert preset_of(pd.DataFrame(rng.normal(size=(40, 20)), columns=names)) == "expression"


def test_pixels_and_positions_are_no_counts(rng):
    assert preset_of(load_digits().data[:200]) == "none"
    assert preset_of(rng.normal(50, 45, (200, 16)).round().clip(0, 100)) == "none"


def test_the_variance_of_counting_is_that_of_simulated_counts(rng):
    rates, factors = np.geomspace(0.01, 300, 12), rng.lognormal(0, 0.3, 40_000)
    logs = np.log2(1 + factors[:, None] * rng.poisson(rates / factors[:, None]))
    np.testing.assert_allclose(counting_variances(rates, factors), logs.var(axis=0), rtol=0.1)


@pytest.mark.slow
def test_naive_cd8_cells_are_apart_from_naive_cd4():
    values, truth, _ = public_matrix("cells/zheng_sorted")
    labels = gpucluster.cluster(values).labels.to_numpy()
    sizes = np.bincount(truth)
    cd4, cd8 = (pd.Series(labels[truth == sizes.tolist().index(size)]) for size in (191, 232))
    assert (cd8 == cd8.mode()[0]).mean() > 0.7 and (cd4 == cd8.mode()[0]).mean() < 0.1
