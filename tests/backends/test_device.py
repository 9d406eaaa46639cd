"""The places where CuPy is less forgiving than NumPy, and what may cross to the host."""

import numpy as np
import pytest
from scipy import sparse

import gpucluster
from benchmarks.workloads import genes
from gpucluster import MacrostateClustering, PottsClustering, Preparation, StochasticClustering
from gpucluster.spectrum.lanczos import Operator, largest_eigenpairs
from gpucluster_backends.cuda.probe import GpuUnavailableError, require_device
from gpucluster_backends.selection import select_backend
from tests.data import blobs
from tests.emulator import emulated_cuda


def on_device(values):
    import cupy
    import cupyx.scipy.sparse

    return cupyx.scipy.sparse.csr_matrix(values) if sparse.issparse(values) else cupy.asarray(values)


@pytest.mark.parametrize("estimator", [MacrostateClustering, PottsClustering, StochasticClustering])
def test_a_fit_moves_little_pins_little_and_gives_its_memory_back(estimator):
    values = genes(1500, 100)[0]
    with emulated_cuda() as device:
        model = estimator(backend="cuda").fit(values)
        assert device.pooled_bytes < values.nbytes / 10 or device.used_bytes == 0
    assert device.bytes_to_device <= 1.5 * values.nbytes
    assert device.bytes_to_host <= 0.75 * values.nbytes
    assert device.pinned_bytes < values.nbytes / 100
    assert not [name for name, *_ in device.compiled if name.startswith("CUB")]
    assert device.reduction_accelerators == [1]
    np.testing.assert_array_equal(model.labels_, estimator(backend="cpu").fit_predict(values))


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
    assert [places[name] for name in ("gaps", "refinement", "bookkeeping")] == ["cpu"] * 3
    assert [places[name] for name in ("principal components", "graph", "memberships")] == ["cuda"] * 3
