import numpy as np
import pytest
from scipy import linalg, sparse
from sklearn.decomposition import PCA

from gpucluster.graph.metrics import fit_metric
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.weights import neighbor_graph
from gpucluster.preparation.pca import count_above_noise, principal_components, signal_subspace
from gpucluster.spectrum.lanczos import Operator, largest_eigenpairs
from gpucluster.spectrum.modes import Chain, slow_modes
from gpucluster_backends.selection import select_backend
from tests.emulator import emulated_cuda

SPECTRA = {
    "simple": np.linspace(0, 1, 300),
    "repeated": np.r_[np.linspace(0, 0.8, 290), [0.9] * 4, [1.0] * 6],
    "low rank": np.r_[np.zeros(296), 1.0, 1.0, 2.0, 2.0],
    "identity": np.ones(300),
    "zero": np.zeros(300),
    "tiny": np.linspace(-1, 1, 300) * 1e-16,
}


def eigenpairs(backend, matrix, count, **limits):
    on_device = backend.to_device(matrix)
    return largest_eigenpairs(
        backend, Operator(len(matrix), lambda vectors: on_device @ vectors), count, **limits
    )


@pytest.mark.parametrize("name", SPECTRA)
def test_known_spectra(run, rng, name):
    basis = np.linalg.qr(rng.normal(size=(300, 300)))[0]
    matrix, scale = basis * SPECTRA[name] @ basis.T, abs(SPECTRA[name]).max()
    values, vectors, residual = run.stage("", eigenpairs, matrix, 12)
    vectors = run.backend.to_host(vectors)
    assert residual == 0
    np.testing.assert_allclose(values, SPECTRA[name][::-1][:12], atol=1e-9 * scale + 1e-100)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(12), atol=1e-9)
    np.testing.assert_allclose(vectors @ matrix, values[:, None] * vectors, atol=1e-8 * scale + 1e-100)


def test_transfers_do_not_grow_with_the_steps_of_a_restart():
    counts = []
    for count in (5, 50):
        with emulated_cuda() as device:
            assert (
                eigenpairs(
                    select_backend("cuda"), np.diag(np.linspace(0, 1, 900)), count, restarts=1
                ).residual
                > 0
            )
            counts.append((device.transfers, device.waits, device.launches))
    assert counts[0][:2] == counts[1][:2]
    assert counts[1][2] > 2 * counts[0][2]


@pytest.mark.parametrize("shape", ["stiff", "expander", "dense"])
def test_slow_modes_match_lapack_with_the_solver_that_suits(run, rng, shape):
    if shape == "stiff":
        flows = sparse.diags_array(10 ** rng.uniform(-3, 3, 599), offsets=1, format="csr")
        flows = sparse.csr_array(flows + flows.T)
    else:
        flows = neighbor_graph(run, DenseSpace(rng.normal(size=(600, 12))), 10).local_weights().matrix()
    masses = rng.uniform(1, 2, 600) * (1 if shape == "stiff" else flows.sum(axis=1))
    chain = Chain(flows.toarray() if shape == "dense" else flows, masses)
    rates, vectors = run.stage("modes", slow_modes, chain, np.zeros(600, int), 8)
    expected = linalg.eigvalsh(np.diag(flows.sum(axis=1)) - flows.toarray(), np.diag(masses))[:8]
    np.testing.assert_allclose(rates, expected, rtol=1e-5, atol=1e-11)
    np.testing.assert_allclose(vectors.T * masses @ vectors / masses.sum(), np.eye(8), atol=1e-7)
    np.testing.assert_allclose(vectors[:, 0], 1)
    assert any("factorisation" in stage["stage"] for stage in run.stages) == (shape == "stiff")


@pytest.mark.parametrize("shape", [(200, 30), (30, 200), (150, 160)])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("metric", ["euclidean", "correlation"])
def test_principal_components_match_scikit_learn(run, rng, shape, is_sparse, metric):
    values = rng.gamma(2, size=shape) * (rng.random(shape) < 0.5)
    given = sparse.csr_array(values) if is_sparse else values
    space = fit_metric(given, metric, None).embed(given)
    points = fit_metric(values, metric, None).embed(values).points
    projection = run.stage("", principal_components, space, 4)
    scores = run.stage("", projection.apply, space).fetched().points
    np.testing.assert_allclose(abs(scores), abs(PCA(4, svd_solver="full").fit_transform(points)), atol=2e-3)
    assert projection.total_variance == pytest.approx(points.var(axis=0).sum())


@pytest.mark.parametrize("shape", [(2500, 700), (700, 2500), (2100, 2200)])
def test_large_matrices_give_the_components_that_stand_out(rng, shape):
    points = rng.normal(size=shape) + rng.normal(size=(shape[0], 4)) @ (
        rng.normal(size=(4, shape[1])) * [[1], [0.7], [0.4], [0.2]]
    )
    backend, space = select_backend("cpu"), DenseSpace(points)
    scores = principal_components(backend, space, 20).apply(backend, space).points
    np.testing.assert_allclose(
        abs(scores[:, :4]), abs(PCA(4, svd_solver="arpack").fit_transform(points)), atol=1e-6
    )


def test_signal_is_kept_and_noise_is_not_taken_for_it(run, rng):
    def count(points):
        return count_above_noise(run.stage("", principal_components, DenseSpace(points), 50), *points.shape)

    assert count(rng.normal(size=(360, 20)) + 9 * np.repeat(rng.normal(size=(12, 20)), 30, axis=0)) == 11
    assert count(rng.normal(size=(2500, 20)) + 3 * np.repeat(rng.normal(size=(25, 20)), 100, axis=0)) >= 15
    assert run.stage("", signal_subspace, DenseSpace(rng.normal(size=(100, 400)))) == ()
