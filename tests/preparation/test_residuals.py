"""Components of counts that are never made dense, against NumPy on the dense rows."""

import numpy as np
import pytest
from scipy import linalg, sparse

from gpucluster.execution.run import Run
from gpucluster.preparation import residuals, scores
from gpucluster.preparation.learning import WantedSteps
from gpucluster.preparation.pipeline import prepare
from gpucluster.preparation.presets import PRESETS
from gpucluster_backends.arrays import fetch
from gpucluster_backends.cpu.backend import CpuBackend

WANTED = WantedSteps(0.5, log=True, n_features=450, center=True, scale="auto", standardize_items=True)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(-2, 1.5, 520) + rng.normal(0, 0.8, (4, 520)))
    return rng.poisson(rng.lognormal(0, 0.4, (700, 1)) * rates[np.arange(700) % 4]).astype(np.float32)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(scores, "GRAM_SIDE", 500)
    monkeypatch.setattr(residuals, "ROWS_IN_FLOAT32", 256)


def prepared(run, values, n_components=6):
    with run.backend.active():
        return prepare(run, values, PRESETS["expression"], WANTED, None, n_components)


def dense_rows(counts, steps):
    """The preparation's steps, written out."""
    factors = steps.total / counts.sum(axis=1, dtype=float)
    logs = np.log2(1 + counts[:, steps.features] * factors[:, None])
    curves = np.array([np.interp(np.log(factors), steps.depth.knots, own) for own in steps.depth.values.T]).T
    rows = (logs - steps.means - curves) / steps.scales
    rows -= rows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(rows, axis=1)
    return rows / lengths[:, None], lengths


def test_components_and_scores_are_those_of_the_dense_rows(run, counts, monkeypatch):
    monkeypatch.setattr(scores, "gram_matrix", None)
    monkeypatch.setattr("gpucluster.preparation.steps.Steps.rows_and_lengths", None)
    found = prepared(run, sparse.csr_array(counts))
    rows, lengths = dense_rows(counts, found.steps)
    rows -= rows.mean(axis=0)
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    np.testing.assert_allclose(found.projection.variances[:3], variances[::-1][:3], rtol=2e-4)
    assert found.projection.total_variance == pytest.approx(variances.sum(), rel=1e-6)
    assert linalg.subspace_angles(found.projection.axes[:, :3], axes[:, -3:]).max() < 2e-3
    shifts = fetch(found.values) - rows @ found.projection.axes
    assert abs(shifts).max() < 1e-5 and np.ptp(shifts, axis=0).max() < 1e-12
    np.testing.assert_allclose(fetch(found.lengths), lengths)


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_neither_backend_nor_threads_nor_storage_changes_them(run, counts, wrap):
    expected = prepared(Run(CpuBackend(1)), sparse.csr_array(counts), 40)
    np.testing.assert_allclose(fetch(prepared(run, wrap(counts), 40).values), expected.values, atol=1e-9)


def test_gaps_are_filled_as_in_dense_rows(run, counts):
    values = counts.copy()
    values[::50, values.sum(axis=0).argmax()] = np.nan
    found, expected = (fetch(prepared(run, wrap(values)).values) for wrap in (sparse.csr_array, np.array))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("width", [2, 7, 16, 33, 64])
def test_a_float32_product_adds_its_terms_in_order(run, rng, width):
    matrix = sparse.random_array((40, 90), density=0.4, format="csr", dtype=np.float32, rng=rng)
    vectors = rng.normal(size=(90, width)).astype(np.float32)
    expected = np.zeros((40, width), np.float32)
    for column, vector in zip(matrix.toarray().T, vectors, strict=True):
        expected += column[:, None] * vector
    with run.backend.active():
        found = run.backend.single_product(*map(run.backend.to_device, (matrix, vectors)))
    np.testing.assert_array_equal(fetch(found), expected)
