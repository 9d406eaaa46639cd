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
from tests.data import blobs


@pytest.mark.parametrize("copies", [1, 2])
def test_a_filter_finds_every_eigenvalue_as_often_as_it_occurs(run, monkeypatch, copies):
    monkeypatch.setattr(filtering, "_FILTERED_FROM", 0)
    monkeypatch.setattr(filtering, "_FIRST_RESTARTS", 1)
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
