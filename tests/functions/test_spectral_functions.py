"""`rate_matrix`, `eigsh` and `refine_memberships`, against LAPACK, the papers and the estimator."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

from gpucluster import (
    ConvergenceWarning,
    InputError,
    MacrostateClustering,
    eigsh,
    rate_matrix,
    refine_memberships,
)
from gpucluster.functions import spectrum
from gpucluster_backends.arrays import densified
from tests.data import blobs, public, same_clusters


def assert_solves(found, A, masses, k, which):
    expected = linalg.eigvalsh(densified(A), np.diag(masses))
    size = abs(expected).max()
    np.testing.assert_allclose(
        found.values, expected[-k:] if which == "LA" else expected[:k], atol=1e-9 * size
    )
    weighed = masses[:, None] * found.vectors
    np.testing.assert_allclose(found.vectors.T @ weighed, np.eye(k), atol=1e-7)
    np.testing.assert_allclose(A @ found.vectors, weighed * found.values, atol=1e-6 * size)


@pytest.mark.parametrize("seed", range(6))
def test_eigenpairs_are_those_of_lapack(call, seed):
    rng, size, which = np.random.default_rng(seed), (12, 130, 200)[seed % 3], ("LA", "SA")[seed % 2]
    A = sparse.random_array((size, size), density=0.1, rng=rng, data_sampler=rng.normal)
    A, masses = (A + A.T).tocsr(), rng.uniform(0.5, 2, size) if seed > 1 else None
    found = call(eigsh, A if seed % 4 else A.toarray(), 5, M=masses, which=which)
    assert_solves(found, A, np.ones(size) if masses is None else masses, 5, which)


@pytest.mark.parametrize("k", [2, 7])
def test_repeated_eigenvalues_are_all_found(call, k):
    """Four equal rings have the eigenvalue 0 four times, and the next one eight times."""
    ring = 2 * np.eye(30) - np.roll(np.eye(30), 1, 0) - np.roll(np.eye(30), -1, 0)
    A = sparse.block_diag([ring] * 4, format="csr")
    for which in ("SA", "LA"):
        assert_solves(call(eigsh, A, k, which=which), A, np.ones(120), k, which)


def test_an_operator_serves_as_its_matrix(backend):
    A = np.diag(np.arange(150.0))
    found = eigsh(aslinearoperator(A), 3, backend=backend)
    assert_solves(found, A, np.ones(150), 3, "LA")


def test_stopping_short_warns(monkeypatch):
    monkeypatch.setattr(spectrum, "_RESTARTS", 1)
    with pytest.warns(ConvergenceWarning, match="residual"):
        eigsh(sparse.diags_array(np.linspace(0, 1, 3000)), 4)


@pytest.mark.parametrize(
    ("A", "settings", "message"),
    [
        (np.triu(np.ones((4, 4))), {}, "not symmetric"),
        (np.ones((4, 3)), {}, "square"),
        (np.eye(4), {"k": 5}, "k must be"),
        (np.eye(4), {"which": "LR"}, "which must be"),
        (np.eye(4), {"M": [1, 0, 1, 1]}, "entry 1 is 0"),
    ],
)
def test_bad_problems_are_named(call, A, settings, message):
    with pytest.raises(InputError, match=message):
        call(eigsh, A, **{"k": 2, **settings})


def test_the_papers_rates_follow_equation_10(call, rng):
    X = rng.normal(size=(60, 20))
    squared = cdist(X, X, "sqeuclidean") + np.diag(np.full(60, np.inf))
    flows = np.exp(-squared / (2 * squared.min(axis=1).mean())) / squared
    matrix, masses = call(rate_matrix, X, affinity="diffusion")
    np.testing.assert_allclose(matrix, np.diag(flows.sum(axis=1)) - flows, rtol=1e-8)
    assert (masses == 1).all()


@pytest.mark.parametrize("affinity", ["neighbors", "diffusion"])
@pytest.mark.parametrize("n_features", [3, 12])
def test_the_three_steps_give_what_the_estimator_does(call, affinity, n_features):
    X = blobs(n_features=n_features, apart=4.5)[0]
    model = MacrostateClustering(affinity=affinity, n_clusters=3, min_cluster_size=1, backend="cpu").fit(X)
    matrix, masses = call(rate_matrix, X, affinity=affinity)
    np.testing.assert_allclose(densified(matrix), densified(matrix).T, rtol=1e-12)
    np.testing.assert_allclose(matrix.sum(axis=1), 0, atol=1e-12 * abs(matrix).max())
    modes = call(eigsh, matrix, 3, M=masses, which="SA")
    assert_solves(modes, matrix, masses, 3, "SA")
    np.testing.assert_allclose(modes.values, model.eigenvalues_[:3], rtol=1e-5, atol=1e-11)
    np.testing.assert_allclose(
        refine_memberships(modes.vectors, masses=masses), model.memberships_, atol=5e-3
    )


@pytest.mark.parametrize("seed", range(5))
def test_any_basis_of_a_simplex_gives_back_its_memberships(seed):
    rng, count = np.random.default_rng(seed), 2 + seed
    truth = np.vstack([np.eye(count), rng.dirichlet(np.full(count, 0.2), 60)])
    found = refine_memberships(truth @ rng.normal(size=(count, count)) * 10.0 ** rng.integers(-5, 5, count))
    np.testing.assert_allclose(found[:, found[:count].argmax(axis=1)], truth, atol=1e-7)
    assert (np.diff(np.bincount(found.argmax(axis=1))) <= 0).all()


def test_modes_that_cannot_give_memberships_are_refused(rng):
    with pytest.raises(InputError, match="constant"):
        refine_memberships(rng.normal(size=(20, 2)))
    with pytest.raises(InputError, match="not independent"):
        refine_memberships(np.ones((20, 2)))
    assert refine_memberships(np.full((3, 1), -2.0)).tolist() == [[1.0]] * 3


@pytest.mark.slow
def test_tetra_has_the_papers_gap(call):
    X, truth = public("shapes/fcps-tetra")
    rates, vectors = call(eigsh, call(rate_matrix, X, affinity="diffusion").matrix, 5, which="SA")
    assert rates[4] / rates[3] == pytest.approx(17.2, abs=0.05)
    assert same_clusters(truth, refine_memberships(vectors[:, :4]).argmax(axis=1))
