"""Seeded inputs of every offset, scale, type and format, against SciPy. A function is right, or says why."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

import gpucluster as gc
from gpucluster.graph import shortlists
from gpucluster_backends.arrays import densified, fetch
from tests.emulator import emulated_cuda

FORMATS = [
    np.array,
    np.asfortranarray,
    sparse.csr_array,
    sparse.csc_matrix,
    sparse.coo_array,
    sparse.lil_array,
]
SCALES = [1.0, 1e-8, 1e9, 1e-150, 1e160, 1e-300, 1e290]


def drawn(rng, choices):
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(14))
def test_distances_and_neighbours(call, seed):
    rng, scale = np.random.default_rng(seed), SCALES[seed % len(SCALES)]
    rows = np.maximum(rng.normal(size=(40, 7)), 0)
    rows[:, 0] = drawn(rng, [0, 1e3, 1.7e9]) * (rng.random(40) < drawn(rng, [0.4, 1])) + np.arange(40)
    metric, given = (
        drawn(rng, ["euclidean", "euclidean", "cosine", "correlation"]),
        drawn(rng, FORMATS)(rows * scale),
    )
    unit, expected = scale if metric == "euclidean" else 1, cdist(rows, rows, metric)
    found = call(gc.pairwise_distances, given, metric=metric)
    np.testing.assert_allclose(found / unit, expected, rtol=1e-6, atol=1e-14)
    assert (found == found.T).all() and not found.diagonal().any()
    nearest = call(gc.nearest_neighbors, given, 3, metric=metric).distances
    np.testing.assert_allclose(nearest / unit, np.sort(expected)[:, 1:4], rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.uint8, np.uint32, np.int64])
@pytest.mark.parametrize("metric", ["euclidean", "correlation", "cosine"])
def test_narrow_integers_do_not_overflow(call, rng, dtype, metric):
    rows = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (12, 5), dtype)
    expected = cdist(*[rows.astype(float)] * 2, metric)
    np.testing.assert_allclose(call(gc.pairwise_distances, rows, metric=metric), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(14))
def test_eigenpairs(call, seed):
    rng, scale = np.random.default_rng(seed), SCALES[seed % len(SCALES)]
    half = rng.normal(size=(110, 110)) * (rng.random((110, 110)) < 0.1)
    matrix, which = half + half.T + drawn(rng, [0, 50]) * np.eye(110), drawn(rng, ["LA", "SA"])
    masses = drawn(rng, [np.ones(110), rng.uniform(0.5, 2, 110)])
    given = drawn(rng, FORMATS)(matrix * scale)
    values, vectors = call(
        gc.eigsh, given, 2, which=which, M=drawn(rng, [masses, sparse.diags_array(masses)])
    )
    expected = linalg.eigvalsh(matrix, np.diag(masses))
    np.testing.assert_allclose(values / scale, expected[-2:] if which == "LA" else expected[:2], rtol=1e-8)
    np.testing.assert_allclose(vectors.T @ (masses[:, None] * vectors), np.eye(2), atol=1e-8)


@pytest.mark.parametrize("scale", SCALES)
def test_operators_and_similarities_of_any_scale(backend, rng, scale):
    diagonal = np.linspace(1, 2, 120)
    found = gc.eigsh(aslinearoperator(np.diag(diagonal) * scale), 2, which="SA", backend=backend).values
    np.testing.assert_allclose(found / scale, diagonal[:2])
    half = rng.random((9, 9))
    np.testing.assert_allclose(gc.doubly_stochastic((half + half.T) * scale, backend=backend).sum(axis=0), 1)
    rates = [gc.rate_matrix(half * own, backend=backend).matrix.toarray() for own in (1, scale)]
    np.testing.assert_allclose(*rates, atol=1e-12)


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
@pytest.mark.parametrize("bridge", [0, 1e-6])
def test_a_small_eigenvalue_is_not_taken_for_zero(call, wrap, bridge):
    links = np.kron(np.eye(2), np.ones((60, 60)))
    links[0, 60] = links[60, 0] = bridge
    values = call(gc.eigsh, wrap(np.diag(links.sum(axis=1)) - links), 3, which="SA").values
    np.testing.assert_allclose(values, [0, bridge / 30, 60], rtol=1e-4)


def test_an_operator_must_be_real_and_symmetric(rng):
    real, imaginary = rng.normal(size=(2, 30, 30))
    for matrix, cause in (
        (real, "not symmetric"),
        (real + real.T + 1j * (imaginary - imaginary.T), "Complex"),
    ):
        with pytest.raises(gc.InputError, match=cause):
            gc.eigsh(aslinearoperator(matrix), 2)
    with pytest.raises(gc.InputError, match="M is not positive definite"):
        gc.eigsh(real + real.T, 2, M=real + real.T)


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
@pytest.mark.parametrize("function", [gc.doubly_stochastic, lambda given, **more: gc.eigsh(given, 1, **more)])
def test_one_large_entry_does_not_hide_asymmetry(call, wrap, function):
    with pytest.raises(gc.InputError, match="not symmetric"):
        call(function, wrap([[1e7, 1, 0], [1, 1, 5], [0, 0.1, 1]]))


def ring(size):
    step = np.roll(np.eye(size), 1, axis=1)
    return step + step.T


def test_a_nearly_bipartite_matrix_is_balanced(call):
    torus = np.kron(ring(6), np.eye(6)) + np.kron(np.eye(6), ring(6))
    links = np.kron(np.eye(3), torus) + 1e-3 * np.eye(108)
    links[[0, 37, 38, 73], [37, 0, 73, 38]] = 0.05
    np.testing.assert_allclose(densified(call(gc.doubly_stochastic, links)).sum(axis=1), 1, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bridge", [0, 1e-4])
@pytest.mark.filterwarnings("error")
def test_power_iteration_tells_two_rings_apart(backend, seed, bridge):
    links = np.kron(np.eye(2), ring(60) + np.eye(60))
    links[0, 60] = links[60, 0] = bridge
    walk = gc.doubly_stochastic(sparse.csr_array(links))
    labels = gc.power_iteration(walk, 2, random_state=seed, backend=backend).labels
    assert (labels == labels[0]).tolist() == [True] * 60 + [False] * 60


def test_power_iteration_says_when_it_has_not_converged():
    links = sparse.block_diag([sparse.csr_array(ring(1000) + np.eye(1000))] * 2, "lil")
    links[0, 1000] = links[1000, 0] = 1e-6
    with pytest.warns(ConvergenceWarning, match="mixes too slowly"):
        gc.power_iteration(gc.doubly_stochastic(links), 2)


def test_a_short_list_never_names_the_item(backend):
    chain = sparse.diags_array([np.arange(1.0, 6)] * 2, offsets=[1, -1], format="csr")
    distances, indices = gc.nearest_neighbors(chain, 3, metric="precomputed", backend=backend)
    assert not (indices == np.arange(6)[:, None]).any() and np.isinf(distances[:, 2]).all()


@pytest.mark.parametrize(("n_values", "step"), [(2, 1), (3, 0.5), (5, 1), (3, 0.1)])
def test_ties_on_a_grid_need_no_second_search(run, rng, monkeypatch, n_values, step):
    points, again, search = rng.integers(n_values, size=(1100, 9)) * step, [], shortlists.nearest_items
    monkeypatch.setattr(shortlists, "nearest_items", lambda *given: again.extend(given[4]) or search(*given))
    distances, indices = gc.nearest_neighbors(points, 8, backend=run.backend.name)
    exact = cdist(points, points) + 99 * np.eye(1100)
    np.testing.assert_allclose(distances, np.sort(exact)[:, :8], atol=1e-12)
    assert bool(again) == (step == 0.1)  # which float32 cannot hold
    assert again or (indices == np.argsort(exact, axis=1, kind="stable")[:, :8]).all()


def test_a_gap_is_blamed_on_its_own_argument():
    class Frame:
        """As polars has it: with columns, and no index."""

        columns = ("a", "b")

        def __array__(self, dtype=None, copy=None):
            return np.array([[np.nan, 1.0]])

    with pytest.raises(gc.InputError, match=r"^Y has 1 NaN"):
        gc.pairwise_distances([[0.0, 1.0]], Frame())


def test_cluster_takes_an_array_whose_size_is_a_method(rng):
    rows = rng.normal(size=(30, 4))
    members = {"shape": rows.shape, "size": lambda self: rows.shape, "__array__": lambda self, *_, **__: rows}
    assert len(gc.cluster(type("Tensor", (), members)(), stability=False).labels) == 30


def test_cupys_other_formats_and_subclasses_of_its_operator():
    with emulated_cuda():
        to_device, diagonal = gc.get_backend("cuda").to_device, np.diag(np.arange(1.0, 7))
        csr, dense = to_device(sparse.csr_array(diagonal)), to_device(diagonal)
        of_cupy = {"__module__": "cupyx.scipy.sparse", "shape": (6, 6)}
        coo = type("coo_matrix", (), of_cupy | {"format": "coo", "data": csr.data, "tocsr": lambda self: csr})
        own = type(
            "Own",
            (type("LinearOperator", (), of_cupy),),
            {"matvec": None, "__matmul__": lambda self, x: dense @ x},
        )
        for given in (coo(), own()):
            np.testing.assert_allclose(fetch(gc.eigsh(given, 2).values), [5, 6])
