"""The solvers for large matrices, against LAPACK, at sizes lowered to suit a test."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import gpucluster
from gpucluster.graph.distance_matrix import distance_matrix
from gpucluster.graph.spaces import DenseSpace
from gpucluster.spectrum import filtering
from gpucluster.spectrum.davidson import lowest_of_dense
from gpucluster_backends.arrays import fetch
from gpucluster_backends.protocol import Chebyshev
from tests.data import blobs


@pytest.mark.parametrize("copies", [1, 2])
def test_a_filter_finds_every_eigenvalue_as_often_as_it_occurs(run, monkeypatch, copies):
    monkeypatch.setattr(filtering, "_FILTERED_FROM", 0)
    filtered, usual = [], filtering._by_filter
    monkeypatch.setattr(filtering, "_by_filter", lambda *given: filtered.append(usual(*given)) or filtered[0])
    rates, masses = gpucluster.rate_matrix(blobs((200, 150), 4, 4)[0])
    matrix = sparse.block_diag([-rates * masses**-0.5 * masses[:, None] ** -0.5] * copies, "csr")
    backend = run.backend
    with backend.active():
        values, vectors, residual = filtering.largest_of_sparse(
            backend, backend.resident(matrix), 6, 1e-8, 300
        )
    assert filtered[0] is not None and not residual
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix.toarray())[::-1][:6], atol=1e-9)
    np.testing.assert_allclose(fetch(vectors) @ fetch(vectors).T, np.eye(6), atol=1e-9)


@pytest.mark.parametrize("width", [3, 16, 40])
def test_filtered_residuals_complete_the_chebyshev_polynomial(run, rng, width):
    diagonal, vectors = np.linspace(-1, 1.2, 50), rng.normal(size=(50, width))
    values, polynomials = rng.uniform(1, 1.1, width), list(map(np.polynomial.Chebyshev.basis, range(8)))
    heights = np.array([own(values) for own in polynomials])
    given = sparse.diags_array(diagonal).tocsr().astype(np.float32), (diagonal[:, None] - values) * vectors
    with run.backend.active():
        found = run.backend.filtered_residuals(
            *map(run.backend.to_device, given), Chebyshev(0, 2, heights[:-1])
        )
    expected = polynomials[-1](diagonal)[:, None] * vectors
    np.testing.assert_allclose(heights[-1] * vectors + fetch(found), expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-4, 1e-9, 1e-11])
@pytest.mark.parametrize("spectrum", ["even", "one far above", "one far below", "ties", "negative"])
def test_any_spectrum_meets_its_tolerance_with_the_filter_or_without(run, monkeypatch, spectrum, tolerance):
    monkeypatch.setattr(filtering, "_FILTERED_FROM", 0)
    even = np.linspace(0, 1, 400) ** 4
    diagonal = {
        "even": even,
        "one far above": np.append(even, 50),
        "one far below": np.append(even, -50),
        "ties": np.append(even, np.full(30, 1.5)),
        "negative": even - 2,
    }[spectrum]
    values, vectors = gpucluster.eigsh(
        sparse.diags_array(diagonal), 4, tol=tolerance, backend=run.backend.name
    )
    np.testing.assert_allclose(values, np.sort(diagonal)[-4:], rtol=max(tolerance, 1e-10))
    residuals = np.linalg.norm((diagonal[:, None] - values) * vectors, axis=0)
    assert residuals.max() < max(1.01 * tolerance * abs(values[0]), 2e-11 * np.ptp(diagonal))
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(4), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_davidson_finds_the_slow_modes_of_a_dense_rate_matrix(run, seed):
    points = blobs((200, 150, 50), 60, 3 + 4 * seed, seed)[0]
    flows = np.exp(-cdist(points, points, "sqeuclidean") / 60)
    matrix, constant = np.diag(flows.sum(axis=1)) - flows, np.full((1, 400), 0.05)
    with run.backend.active():
        values, vectors, _ = lowest_of_dense(run.backend, matrix, constant, 10, 1e-8)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[1:11], rtol=1e-7)
    np.testing.assert_allclose(vectors @ matrix, values[:, None] * vectors, atol=1e-7 * values[-1])


def test_a_large_distance_matrix_is_mirrored_from_its_upper_half(run, rng):
    points = rng.normal(size=(150, 7))
    points[140], run.backend.tile_bytes = points[3] + 1e-9, 64 * 32**2
    found = fetch(run.stage("distances", distance_matrix, DenseSpace(points)))
    np.testing.assert_allclose(found, cdist(points, points), rtol=1e-7)
