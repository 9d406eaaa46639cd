"""What would be slow on any GPU, told by counts on the emulated one."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import gpucluster
from benchmarks.workloads import cells, compendium, genes
from gpucluster import PottsClustering, StochasticClustering
from gpucluster.app.subclusters import splitting
from gpucluster.graph import neighbors
from gpucluster.preparation.blocks import rows_of
from gpucluster.structure import significance
from gpucluster_backends import reductions
from gpucluster_backends.arrays import densified, fetch
from gpucluster_backends.cpu.threads import Workers
from gpucluster_backends.cuda import sparse as cuda_sparse
from gpucluster_backends.cuda import uploads
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.protocol import Chebyshev, LanczosStep
from gpucluster_backends.selection import select_backend
from tests.data import blobs, with_a_hidden_kind
from tests.emulator import emulated_cuda
from tests.emulator.counting import counted_stages


@pytest.mark.slow
def test_no_long_reduction_runs_as_one_or_two_blocks(monkeypatch):
    monkeypatch.setattr(reductions, "_TWO_STAGES_FROM", 2048)
    monkeypatch.setattr(reductions, "_SIDE_BY_SIDE", 1024)
    values = genes(800, 20)[0]
    with emulated_cuda() as device:
        to_device = gpucluster.get_backend("cuda").to_device
        given = to_device(values)
        (given > 0).any()
        assert list(device.narrow_reductions.values()) == [16_000]
        device.narrow_reductions.clear()
        gpucluster.pairwise_distances(given.T, metric="correlation")
        gpucluster.pairwise_distances(given[::2])
        for affinity in ("neighbors", "diffusion"):
            gpucluster.eigsh(gpucluster.rate_matrix(given, affinity=affinity).matrix, 2, which="SA", tol=0.01)
        walk = gpucluster.doubly_stochastic(to_device(np.exp(-20 * cdist(values, values))))
        gpucluster.power_iteration(walk, 2)
        gpucluster.cluster(to_device(np.where(values > 0.7, np.nan, values)), stability=False)
        gpucluster.cluster(to_device(cells(800, 300)[0]), stability=False)
    assert {line: size for line, size in device.narrow_reductions.items() if size > 4096} == {}


@pytest.mark.parametrize("shape", [(140_001,), (20_000, 7), (2300, 3, 20), (15, 9000), (0, 4)])
def test_reductions_in_two_stages_equal_numpys(run, rng, shape):
    values = rng.normal(size=shape)
    with run.backend.active():
        own = run.backend.to_device(values)
        np.testing.assert_allclose(fetch(reductions.sum_down(own)), values.sum(axis=0), atol=1e-9)
        for bound in (0, 3.9, 9):
            assert reductions.count_marked(bound < own.T) == (values > bound).sum()
            assert reductions.any_marked(bound < own.T) == (values > bound).any()


class Repeated(RowSource):
    """One row, as often as one likes."""

    def __init__(self, row, n_rows):
        self._row, self.is_sparse, self.dtype = row, sparse.issparse(row), row.dtype
        self.shape, self.size = (n_rows, row.shape[1]), n_rows * row.size

    def read(self, rows):
        return self._row[np.zeros(len(rows), int)]


def test_a_card_of_16_gb_keeps_100_000_arrays_or_a_million_cells():
    cell = sparse.csr_array(np.arange(20_000)[None] < 1100, dtype=np.float32)
    with emulated_cuda(memory_limit=15 * 10**9):  # a context and a display take the rest
        backend = select_backend("cuda")
        assert backend.keeps(Repeated(compendium(1)[0], 100_000))
        assert backend.keeps(Repeated(cell, 1_000_000))
        assert backend.keeps(Repeated(cell, 1_500_000))  # as narrowed counts
        assert not backend.keeps(Repeated(cell / np.float32(3), 1_500_000))


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(uploads, "_HELD_AT_ONCE", 60_000)
    monkeypatch.setattr(uploads, "_BUFFER", 2048)
    monkeypatch.setattr(uploads, "_PIECE", 512)


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_an_input_of_two_thirds_of_the_memory_is_uploaded_once(rng, small_blocks, wrap):
    row = wrap(rng.random((1, 500), np.float32))
    first, second = (Repeated(row, 1000) for _ in range(2))
    with emulated_cuda(memory_limit=first.nbytes * 3 // 2) as device:
        backend = select_backend("cuda")
        for source in (first, first, first, second, second):
            np.testing.assert_array_equal(
                densified(fetch(rows_of(backend, source, slice(1)))), densified(row)
            )
    assert device.bytes_to_device < 2.01 * first.nbytes
    assert device.peak_bytes < 1.01 * first.nbytes
    assert device.pinned_bytes == 2048


class Guessed(RowSource):
    is_sparse = True

    def __init__(self, matrix, share):
        self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
        self.size = int(share * matrix.nnz)

    def read(self, rows):
        return self._matrix[rows]


@pytest.mark.parametrize("late_value", [1, 300, 70_000, 0.5])
def test_blocks_arrive_whole_whatever_the_later_ones_hold(run, rng, small_blocks, late_value):
    counts = rng.poisson(0.8, (400, 170)).astype(np.float32)
    counts[:90] = 0
    counts[350, 3] = late_value
    matrix = sparse.csr_array(counts)
    given = [counts, np.asfortranarray(counts), matrix, matrix.tocsc()]
    if run.backend.name == "cuda":
        given += [Guessed(matrix, 0.5), Guessed(matrix, 2)]
    with run.backend.active():
        for own in given:
            found = fetch(run.backend.to_device(own))
            assert found.dtype == np.float32
            np.testing.assert_array_equal(densified(found), counts)


@pytest.mark.slow
def test_wide_rows_are_seldom_searched_again(monkeypatch):
    values, again, search = compendium(2000)[0], [], neighbors.nearest_items
    monkeypatch.setattr(neighbors, "nearest_items", lambda *given: again.extend(given[4]) or search(*given))
    found = gpucluster.nearest_neighbors(values, 15, backend="cpu").indices
    assert len(again) <= 20
    expected = np.argsort(cdist(values[:40], values), axis=1, kind="stable")[:, 1:16]
    np.testing.assert_array_equal(found[:40], expected)


def test_rows_of_several_spans_get_their_exact_neighbours(backend):
    values = compendium(300, 2500)[0]
    expected = np.argsort(cdist(values, values), axis=1, kind="stable")[:, 1:6]
    np.testing.assert_array_equal(gpucluster.nearest_neighbors(values, 5, backend=backend).indices, expected)


@pytest.mark.parametrize("metric", ["euclidean", "correlation"])
def test_a_distance_moves_24_bytes(rng, metric):
    """The product writes it, and one kernel reads and writes it. The emulator counts that kernel's once."""
    values = rng.normal(size=(900, 3))
    with emulated_cuda() as device:
        found = gpucluster.pairwise_distances(values, metric=metric, backend="cuda")
    assert device.bytes_moved / found.size + 8 < 25
    assert device.peak_bytes < 1.02 * found.nbytes
    np.testing.assert_allclose(found, cdist(values, values, metric), atol=1e-12)


def test_a_chebyshev_step_is_one_launch(rng):
    matrix, residuals = sparse.eye_array(50, dtype=np.float32).tocsr(), rng.normal(size=(50, 3))
    launches = []
    with emulated_cuda() as device:
        backend = select_backend("cuda")
        given = backend.to_device(matrix), backend.to_device(residuals)
        for degree in (2, 9):
            before = device.launches
            backend.filtered_residuals(*given, Chebyshev(0.0, 2.0, np.ones((degree, 3))))
            launches.append(device.launches - before)
    assert launches[1] - launches[0] == 7


@pytest.mark.parametrize("per_row", [3, 14, 30, 60, 100])
@pytest.mark.parametrize("width", [1, 3])
def test_any_number_of_lanes_gives_the_product(run, rng, monkeypatch, per_row, width):
    monkeypatch.setattr(cuda_sparse, "_MANY_ROWS", 0)
    monkeypatch.setattr(cuda_sparse, "_FILLS_A_CARD", 0)
    matrix = sparse.random_array((131, 131), density=per_row / 131, format="csr", random_state=rng)
    vectors = rng.normal(size=(131, width))
    backend = run.backend
    with backend.active():
        found = fetch(backend.product(backend.to_device(matrix), backend.to_device(vectors)))
    np.testing.assert_allclose(found, matrix.toarray() @ vectors)


def test_a_lanczos_pass_over_100_000_items_has_390_blocks(rng):
    first, vector = rng.normal(size=(2, 100_000))
    first /= np.linalg.norm(first)
    with emulated_cuda(n_processors=108) as device:
        backend = select_backend("cuda")
        basis, column = backend.to_device(np.stack([first, first])), backend.xp.zeros(2)
        step = LanczosStep(0, 0, backend.xp.zeros(100_000), 3e-14, backend.xp.zeros(1))
        backend.extend_basis(basis, backend.to_device(vector), step, column)
    assert device.most_blocks["lanczos_pass"] >= 390
    rest = vector - (first @ vector) * first
    np.testing.assert_allclose(column.get(), [first @ vector, np.linalg.norm(rest)])
    np.testing.assert_allclose(basis.get()[1], rest / np.linalg.norm(rest), atol=1e-15)


@pytest.mark.parametrize(("n_processors", "most_blocks"), [(1, 2), (5, 6), (12, 12)])
def test_a_larger_card_gets_larger_launches_of_the_search_of_cells(
    rng, monkeypatch, n_processors, most_blocks
):
    monkeypatch.setattr("gpucluster_backends.cuda.cells._DIFFERENCES_PER_LAUNCH", 2 * 128 * 20 * 3)
    points, bounds = rng.normal(size=(240, 3)).astype(np.float32), np.arange(0, 241, 20)
    with emulated_cuda(n_processors=n_processors) as device:
        backend = select_backend("cuda")
        backend.shortlist_cells(backend.to_device(points), bounds, sparse.csr_array(np.eye(12)), 4)
    assert device.most_blocks["search_cells"] == most_blocks


def test_small_eigenproblems_and_tests_of_splits_go_to_the_hosts_threads(monkeypatch):
    shared, share_out = [], Workers.map

    def watched(workers, function, parts):
        if workers.count == 4 and workers._pool is not None and not workers._busy:
            shared.append((function.__module__, len(parts := list(parts))))
        return share_out(workers, function, parts)

    monkeypatch.setattr(Workers, "map", watched)
    with emulated_cuda():
        gpucluster.cluster(with_a_hidden_kind()[0], backend="cuda", n_jobs=4, stability=False)
    assert max(count for module, count in shared if module == splitting.__name__) >= 2
    # A level's clouds go together, and one split has three at first.
    assert max(count for module, count in shared if module == significance.__name__) > 3


def test_sparse_nmf_uploads_its_matrix_once():
    values = sparse.csr_array(np.maximum(blobs(n_features=30)[0], 0))
    settings = {"ensemble": "nmf", "nmf_loss": "kullback_leibler", "k_values": [3], "n_runs": 2}
    n_uploads = []
    for n_steps in (2, 8):
        with emulated_cuda() as device, counted_stages(device) as stages:
            StochasticClustering(backend="cuda", max_run_steps=n_steps, **settings).fit(values)
        n_uploads.append(stages["NMF"]["uploads"])
    assert n_uploads[0] == n_uploads[1]


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_penalised_sampler_says_that_it_ran_on_the_cpu():
    with emulated_cuda():
        model = PottsClustering(backend="cuda", sampler="penalized_wolff", n_sweeps=8, temperatures=4)
        places = {stage["stage"]: stage["backend"] for stage in model.fit(blobs()[0]).stages_}
    assert places["sweeps: penalised sampler"] == "cpu"
