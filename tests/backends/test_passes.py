"""The primitives that pass over the input, against NumPy, and what they may cost."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import gpucluster
from gpucluster.app.interpretation import ranks
from gpucluster.preparation import scores
from gpucluster_backends.arrays import densified, fetch, take_rows
from gpucluster_backends.cuda import backend as cuda
from gpucluster_backends.cuda import cells, uploads
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.protocol import Logs
from gpucluster_backends.selection import select_backend
from tests.data import cell_counts
from tests.emulator import emulated_cuda

SCALES = {"one byte": 1, "two bytes": 300, "fractions": 0.37, "beyond two bytes": 70_000}


def counts_of(rng, scale, dtype=np.float32):
    counts = (rng.poisson(0.8, (150, 170)) * scale).astype(dtype)
    counts[7] = 0
    return counts


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", SCALES)
def test_sums_by_row_column_and_group(run, rng, scale, dtype, wrap):
    backend, counts = run.backend, counts_of(rng, SCALES[scale], dtype)
    factors, groups, exact = (
        rng.uniform(0.5, 2, 150),
        rng.choice([0, 1, 3], 150).astype(np.int32),
        counts.astype(float),
    )
    with backend.active():
        rows, own, sums = (
            backend.to_device(wrap(counts)),
            backend.to_device(factors),
            backend.xp.zeros((4, 170, 2)),
        )
        totals = fetch(backend.row_totals(rows))
        moments = fetch(backend.column_moments(rows, backend.xp.zeros(170), Logs(own, 0.0)))
        backend.add_moments(rows, backend.to_device(groups), own, sums)
    logs, members = np.log2(1 + exact * factors[:, None]), np.arange(4)[:, None] == groups
    np.testing.assert_allclose(totals, exact.sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(moments, [logs.sum(axis=0), (logs**2).sum(axis=0), exact.sum(axis=0)])
    np.testing.assert_allclose(fetch(sums), np.dstack([members @ exact, (members * factors) @ exact**2]))


@pytest.mark.parametrize("wrap", [np.array, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("n_rows", [20, 700, 1300])
def test_each_row_is_multiplied_by_the_vector_of_its_group(run, rng, n_rows, wrap):
    backend, counts = run.backend, rng.poisson(0.8, (n_rows, 170)).astype(np.float32)
    groups, vectors = rng.choice([0, 1, 3], n_rows).astype(np.int32), rng.normal(size=(4, 170))
    with backend.active():
        products = fetch(backend.group_products(*map(backend.to_device, (wrap(counts), groups, vectors))))
    np.testing.assert_allclose(products, (counts * vectors[groups]).sum(axis=1), atol=1e-10)


@pytest.mark.parametrize("scale", SCALES)
def test_rows_and_columns_of_a_csr_matrix(run, rng, scale):
    backend, counts = run.backend, counts_of(rng, SCALES[scale])
    columns = np.sort(rng.permutation(170)[:60])
    with backend.active():
        matrix = backend.to_device(sparse.csr_array(counts))
        for rows in (slice(5, 90), slice(7, 8), slice(None, None, 7), rng.integers(0, 150, 200)):
            taken = fetch(backend.sparse_columns(take_rows(matrix, rows), columns))
            assert taken.dtype == np.float32
            np.testing.assert_array_equal(densified(taken), counts[rows][:, columns])


def test_counts_are_narrow_and_slices_are_views(rng):
    counts = sparse.csr_array(counts_of(rng, 1))
    with emulated_cuda() as device:
        matrix = select_backend("cuda").to_device(counts)
        assert device.bytes_to_device < 5.2 * counts.nnz
        held, waits = device.used_bytes, device.waits
        part = matrix[20:140]
        assert (part.shape, device.waits) == ((120, 170), waits) and device.used_bytes - held <= 8 * 121


@pytest.mark.parametrize("n_features", [3, 50, 64, 70])
def test_cells_are_searched_as_by_all_distances(run, rng, monkeypatch, n_features):
    monkeypatch.setattr(cells, "_DIFFERENCES_PER_LAUNCH", 1e5)
    points, bounds = rng.normal(size=(400, n_features)).astype(np.float32), np.array([0, 140, 140, 200, 400])
    probed, cell = np.eye(4, dtype=bool), np.repeat(range(4), np.diff(bounds))
    probed[0, 3] = probed[3, 0] = True
    squared = np.where(probed[cell][:, cell] & ~np.eye(400, dtype=bool), cdist(points, points) ** 2, np.inf)
    with run.backend.active():
        found = run.backend.shortlist_cells(
            run.backend.to_device(points), bounds, sparse.csr_array(probed), 6
        )
    distances, indices = map(fetch, found)
    np.testing.assert_allclose(distances, np.sort(squared)[:, :6], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(np.take_along_axis(squared, indices, 1), distances, rtol=1e-4, atol=1e-5)


def test_a_long_direct_search_is_many_short_launches(rng, monkeypatch):
    points = rng.integers(0, 9, (300, 3)).astype(float)
    monkeypatch.setattr(cuda, "_LONGEST_LAUNCH", cuda.direct_search_seconds(300, 3) / 7)
    with emulated_cuda() as device:
        backend = select_backend("cuda")
        before = device.launches
        indices = backend.nearest_directly(backend.to_device(points), 5)[1].get()
    assert device.launches - before >= 7
    expected = np.argsort(cdist(points, points) + 99 * np.eye(300), axis=1, kind="stable")[:, :5]
    np.testing.assert_array_equal(indices, expected)


class Watched(RowSource):
    def __init__(self, matrix):
        self.matrix, self.most_rows, self.is_sparse = matrix, 0, True
        self.shape, self.dtype, self.size = matrix.shape, matrix.dtype, matrix.nnz

    def read(self, rows):
        self.most_rows = max(self.most_rows, len(rows))
        return self.matrix[rows]


@pytest.mark.slow
@pytest.mark.parametrize("n_features", [None, 20])
def test_the_devices_tile_does_not_size_a_read_into_the_host(monkeypatch, n_features):
    counts = cell_counts(np.arange(900) % 3)
    source = Watched(counts)
    monkeypatch.setattr(uploads, "_HELD_AT_ONCE", 2 * (source.nbytes // 4))
    monkeypatch.setattr(cuda.CudaBackend, "keeps", lambda self, matrix: not isinstance(matrix, RowSource))
    monkeypatch.setattr(ranks, "_RANKED_EXACTLY", 0)
    monkeypatch.setattr(scores, "ONLY_SCORES_FROM", 0)
    monkeypatch.setattr("gpucluster.preparation.value_scale._SAMPLED", 20_000)
    options = {"n_features": n_features, "stability": False}
    with emulated_cuda():
        found = gpucluster.cluster(source, backend="cuda", require_gpu=True, **options)
    assert source.most_rows <= 900 // 4
    expected = gpucluster.cluster(counts, backend="cpu", **options)
    assert found.labels.equals(expected.labels) and found.markers["feature"].equals(
        expected.markers["feature"]
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64, bool])
@pytest.mark.parametrize("width", [2, 5, 16, 17, 50])
def test_a_sparse_matrix_times_a_block_of_any_width(rng, width, dtype):
    matrix = sparse.csr_array((rng.poisson(0.9, (700, 300)) * 1.5).astype(dtype))
    vectors = rng.normal(size=(width, 300)).T
    backend = select_backend("cpu", 2)
    with backend.active():
        np.testing.assert_allclose(backend.product(matrix, vectors), matrix.toarray() @ vectors, atol=1e-12)
