"""The places where CuPy is less forgiving than NumPy, and what may cross to the host."""

import numpy as np
import pytest
from scipy import sparse

import gpucluster
from benchmarks.workloads import cells, genes
from gpucluster import MacrostateClustering, PottsClustering, Preparation, StochasticClustering
from gpucluster.app.interpretation import ranks
from gpucluster.execution.run import Run
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.spaces import DenseSpace
from gpucluster.spectrum.lanczos import Operator, largest_eigenpairs
from gpucluster.stochastic import defaults
from gpucluster_backends.arrays import fetch, take_rows
from gpucluster_backends.cuda.backend import CudaBackend
from gpucluster_backends.cuda.launch import Kernels
from gpucluster_backends.cuda.probe import GpuUnavailableError, require_device
from gpucluster_backends.selection import select_backend
from tests.data import blobs
from tests.emulator import emulated_cuda


def on_device(values):
    import cupy
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(values) if sparse.issparse(values) else cupy.asarray(values)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [MacrostateClustering, PottsClustering, StochasticClustering])
def test_a_fit_moves_little_pins_little_and_gives_its_memory_back(estimator, monkeypatch):
    values, looks = genes(1500, 100)[0], defaults.cluster_resamples

    def each_by_itself(*arguments):
        """A resample uploads no data. Like the first look, it fetches its graph and its valleys' points."""
        before = device.bytes_to_device, device.bytes_to_host
        found = looks(*arguments)
        assert device.bytes_to_device - before[0] <= 0.1 * len(found) * values.nbytes
        assert device.bytes_to_host - before[1] <= 0.55 * len(found) * values.nbytes
        device.bytes_to_device, device.bytes_to_host = before
        return found

    monkeypatch.setattr(defaults, "cluster_resamples", each_by_itself)
    with emulated_cuda() as device:
        model = estimator(backend="cuda").fit(values)
        assert device.pooled_bytes < values.nbytes / 10 or device.used_bytes == 0
    monkeypatch.undo()
    assert device.bytes_to_device <= 1.5 * values.nbytes
    assert device.bytes_to_host <= 0.75 * values.nbytes
    assert device.pinned_bytes < values.nbytes / 100
    assert not [name for name, *_ in device.compiled if name.startswith("CUB")]
    assert device.reduction_accelerators == [1]
    np.testing.assert_array_equal(model.labels_, estimator(backend="cpu").fit_predict(values))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
@pytest.mark.filterwarnings("ignore:The clusters follow sequencing depth")
def test_device_input_stays_on_the_device(rng, wrap):
    truth = np.repeat([0, 1], [400, 300])
    counts = wrap(rng.poisson(np.exp(rng.normal(0, 1.2, (2, 200)))[truth]).astype(float))
    expected = Preparation(preset="expression", backend="cpu").fit_transform(counts)
    dense_bytes = 8 * 700 * 200
    with emulated_cuda() as device:
        given = on_device(counts)
        prepared = Preparation(preset="expression").fit_transform(given)
        assert device.bytes_to_host < dense_bytes / 30
        for values, on_host in ((given, counts), (prepared, expected)):
            before = device.bytes_to_host
            model = MacrostateClustering(metric="cosine").fit(values)
            labels = MacrostateClustering(metric="cosine", backend="cpu").fit_predict(on_host)
            assert (model.backend_, model.labels_.tolist()) == ("cuda", labels.tolist())
            assert device.bytes_to_host - before < 0.75 * dense_bytes
        np.testing.assert_allclose(
            prepared.get(), expected.toarray() if wrap is not np.array else expected, atol=1e-6
        )
        assert gpucluster.cluster(given).labels.tolist() == truth.tolist()


def test_very_sparse_rows_need_no_product_of_two_sparse_matrices(rng):
    values = sparse.random_array((200, 12), density=0.03, format="csr", random_state=rng)
    with emulated_cuda():  # whose sparse matrices have no products at all
        found = MacrostateClustering(backend="cuda", n_clusters=2).fit_predict(values)
    np.testing.assert_array_equal(
        found, MacrostateClustering(backend="cpu", n_clusters=2).fit_predict(values)
    )


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_numpy_integers_serve_as_settings(make):
    values, truth = blobs(n_features=12)
    np.testing.assert_array_equal(
        make(n_neighbors=np.int64(10), n_clusters=np.int32(3)).fit_predict(values), truth
    )


def test_a_library_that_cannot_allocate_is_out_of_memory_and_not_missing(monkeypatch):
    values, truth = blobs(n_features=40)
    with emulated_cuda(library_failures=1), pytest.raises(GpuUnavailableError, match="no memory left"):
        require_device(None)
    with emulated_cuda() as device:
        monkeypatch.setattr("gpucluster_backends.selection.require_device", lambda number: 0)
        device.library_failures = 10**6
        with pytest.warns(UserWarning, match="ALLOC_FAILED.*finishing on the CPU"):
            model = MacrostateClustering(backend="cuda").fit(values)
    assert (model.backend_, model.labels_.tolist()) == ("cpu", truth.tolist())


def test_a_numbered_device_opens_no_context_elsewhere(command):
    with emulated_cuda(n_devices=2, busy=(0,)) as device:
        assert MacrostateClustering(backend="cuda:1").fit(blobs()[0]).explanation_.startswith("3 clusters")
        assert device.contexts == {1}
        report = command("doctor", "--backend", "cuda:0").stdout
    assert "GPU 1: Emulated device" in report
    assert "No usable GPU (device unusable)" in report


def test_the_callers_device_is_current_again_afterwards():
    with emulated_cuda(n_devices=2) as device:
        on_device(np.ones(3))
        MacrostateClustering(backend="cuda:1").fit(blobs()[0])
        assert device.selected == 0


def test_missing_headers_show_before_the_fit():
    with emulated_cuda(missing_library="headers"), pytest.raises(GpuUnavailableError, match="CUDA headers"):
        require_device(None)


def test_a_lanczos_step_takes_five_launches():
    launches = []
    for count in (30, 50):
        with emulated_cuda() as device:
            backend = select_backend("cuda")
            matrix = backend.to_device(sparse.diags_array(np.linspace(0, 1, 5000)).tocsr())
            largest_eigenpairs(backend, Operator(5000, matrix.__matmul__), count, restarts=1)
            launches.append(device.launches)
    assert launches[1] - launches[0] == 5 * 2 * (50 - 30)


def test_host_work_is_not_called_cuda():
    with emulated_cuda():
        stages = MacrostateClustering(backend="cuda").fit(blobs(n_features=40, apart=5)[0]).stages_
    places = {stage["stage"]: stage["backend"] for stage in stages}
    assert [places[name] for name in ("bottlenecks", "refinement", "bookkeeping")] == ["cpu"] * 3
    assert [places[name] for name in ("principal components", "graph", "memberships")] == ["cuda"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_input_on_another_gpu_than_the_current_one(wrap):
    values, truth = blobs(n_features=20)
    with emulated_cuda(n_devices=2) as device:
        import cupy

        with cupy.cuda.Device(1):
            given = on_device(wrap(values))
        for setting in ("auto", "cuda:0", "cuda:1"):
            assert MacrostateClustering(backend=setting).fit_predict(given).tolist() == truth.tolist()
            assert gpucluster.cluster(given, backend=setting).labels.tolist() == truth.tolist()
            assert Preparation(center=True, backend=setting).fit_transform(given).shape == values.shape
        assert not [name for name, *_ in device.compiled if name.startswith("CUB")]


@pytest.mark.parametrize("metric", ["cosine", "correlation", "euclidean"])
def test_boolean_input_on_the_device(metric):
    values = np.tile(blobs(apart=4)[0], 8) + np.random.default_rng(0).normal(size=(120, 40)) > 2
    with emulated_cuda():
        found = MacrostateClustering(metric=metric).fit_predict(on_device(values))
    assert found.tolist() == MacrostateClustering(metric=metric, backend="cpu").fit_predict(values).tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The clusters follow")
def test_a_job_uploads_its_matrix_once_and_frees_the_pool(monkeypatch):
    monkeypatch.setattr("gpucluster.preparation.scores.ONLY_SCORES_FROM", 100)
    monkeypatch.setattr(ranks, "_RANKED_EXACTLY", 0)
    counts, sent, to_device = cells(600, 1000)[0], [], CudaBackend.to_device

    def counted(backend, host):
        if sparse.issparse(host) and host.shape[1] == 1000:
            sent.append(host.shape[0])
        return to_device(backend, host)

    monkeypatch.setattr(CudaBackend, "to_device", counted)
    with emulated_cuda() as device:
        result = gpucluster.cluster(counts, backend="cuda")
        assert device.pooled_bytes < counts.data.nbytes
    assert sent == [600]
    assert result.labels.equals(gpucluster.cluster(counts, backend="cpu").labels)


def test_what_stays_resident_grows_with_the_device():
    large = np.broadcast_to(np.float32(0), (3_000_000, 1000))
    for size, is_kept in ((80 << 30, True), (12 << 30, False)):
        with emulated_cuda(memory_limit=size):
            assert select_backend("cuda").keeps(large) == is_kept


def test_a_sparse_block_is_uploaded_without_a_copy_on_the_host(monkeypatch):
    counts, sent, upload = cells(200, 1000)[0], [], Kernels.upload
    fractions = counts / np.float32(3)
    monkeypatch.setattr(Kernels, "upload", lambda own, host: sent.append(host) or upload(own, host))
    with emulated_cuda():
        backend = select_backend("cuda")
        sent.clear()
        for matrix in (fractions, counts):
            backend.to_device(take_rows(matrix, slice(10, 30)))
    assert np.shares_memory(sent[0], fractions.data) and np.shares_memory(sent[1], fractions.indices)
    assert sent[3].itemsize <= 2 and np.shares_memory(sent[4], counts.indices)  # counts are narrowed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_features", "kernel", "most"), [(12, "search_cells", 3), (80, "select_nearest", 27)]
)
def test_the_probed_search_takes_few_launches(rng, n_features, kernel, most):
    """The trial and the centres take one each. Wide points take one product for each of the 25 cells."""
    space = DenseSpace(rng.normal(size=(2500, n_features)))
    with emulated_cuda() as device:
        run, selections = Run(select_backend("cuda")), []
        launch = run.backend._kernels.launch
        run.backend._kernels.launch = lambda name, *more, **how: (
            selections.append(name) or launch(name, *more, **how)
        )
        run.backend.direct_search_seconds = lambda *_: np.inf
        found = fetch(nearest_neighbors(run, space, 10, "approximate").indices)
        assert kernel in device.kernels_run
    assert selections.count("neighbors.select_nearest") + selections.count("neighbors.search_cells") <= most
    assert (
        found == nearest_neighbors(Run(select_backend("cpu")), space, 10, "approximate").indices
    ).mean() > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("selection", ["leaves", "lifetime"])
def test_a_scan_downloads_less_than_its_input(selection):
    values = genes(1500, 100)[0]
    with emulated_cuda() as device:
        PottsClustering(backend="cuda", selection=selection, n_sweeps=8).fit(values)
    assert device.bytes_to_host < 0.6 * values.nbytes


def test_a_stage_without_memory_is_tried_only_a_few_times():
    tries = []

    def greedy(backend):
        tries.append(backend.name)
        return backend.xp.empty(1 << 24 if backend.name == "cuda" else 1)

    with (
        emulated_cuda(memory_limit=80 << 30) as device,
        pytest.warns(UserWarning, match="finishing on the CPU"),
    ):
        run = Run(select_backend("cuda"), setting="auto")
        device.memory_limit = 1000
        run.stage("greedy", greedy)
    assert tries == ["cuda"] * 5 + ["cpu"]
