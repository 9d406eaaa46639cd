"""We share a card, a memory pool and CuPy's settings with the user's other work."""

import gc
import pickle
import re
from contextlib import ExitStack

import numpy as np
import pytest
from scipy import sparse

import gpucluster
from gpucluster import MacrostateClustering, Preparation
from gpucluster.execution import workers
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import fetch, is_on_device, take_rows
from gpucluster_backends.cuda.sparse import DeviceCsr
from gpucluster_backends.selection import select_backend
from tests.data import ROOT, blobs
from tests.emulator import emulated_cuda

VALUES, TRUTH = blobs(n_features=20)


class Tensor:
    """Another library's array, which offers the CUDA array interface and nothing else."""

    def __init__(self, values):
        self._owner = gpucluster.get_backend("cuda").to_device(values)
        self.__cuda_array_interface__ = self._owner.__cuda_array_interface__ | {"stream": 1}


@pytest.fixture
def cuda(backend):
    if backend == "cpu":
        pytest.skip("needs a device")


def test_a_stage_ends_when_its_device_work_does():
    def work(backend):
        roots = backend.xp.sqrt(backend.xp.arange(9.0))
        with backend.on_host("a step"):
            assert device.finished_launches == device.launches
        return roots + 1

    with emulated_cuda() as device:
        Run(select_backend("cuda")).stage("work", work)
        assert device.finished_launches == device.launches


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16, np.int32])
def test_any_cuda_array_serves_as_input(cuda, dtype):
    values = (10 * VALUES).astype(dtype)
    found = gpucluster.nearest_neighbors(Tensor(values), 5)
    assert is_on_device(found.indices)
    np.testing.assert_array_equal(fetch(found.indices), gpucluster.nearest_neighbors(values, 5).indices)
    model = MacrostateClustering().fit(Tensor(values), sample_weight=Tensor(np.ones(len(values))))
    assert (model.backend_, model.labels_.tolist()) == ("cuda", TRUTH.tolist())
    assert model.predict(Tensor(values)).tolist() == TRUTH.tolist()
    assert gpucluster.cluster(Tensor(values), stability=False).labels.tolist() == TRUTH.tolist()
    centred = fetch(Preparation(center=True).fit_transform(Tensor(values)))
    np.testing.assert_allclose(centred, values - values.mean(axis=0, dtype=float), atol=1e-4)
    own = gpucluster.get_backend("cuda")
    np.testing.assert_array_equal(own.to_host(own.to_device(Tensor(values))), values)


def test_the_stream_of_another_library_is_waited_for():
    with emulated_cuda() as device:
        gpucluster.pairwise_distances(Tensor(VALUES))
    assert set(device.streams_awaited) == {1}


def test_overlapping_calls_leave_cupys_settings_as_they_were():
    with emulated_cuda() as device, ExitStack() as second:
        with select_backend("cuda").active():
            second.enter_context(select_backend("cuda").active())
        assert device.reduction_accelerators == []
        second.close()
        assert device.reduction_accelerators == [1]


@pytest.mark.parametrize(
    "call",
    [
        lambda: gpucluster.pairwise_distances(VALUES, backend="cuda"),
        lambda: MacrostateClustering(backend="cuda").fit(VALUES),
        lambda: gpucluster.cluster(VALUES, backend="cuda", stability=False),
    ],
)
def test_what_the_user_has_in_the_pool_stays_there(call):
    with emulated_cuda() as device:
        gpucluster.get_backend("cuda").xp.empty(10_000_000)
        call()
        assert device.pooled_bytes > 70_000_000


def short_of_memory_once(backend, shared, task):
    """Return the size of the tiles."""
    tile_bytes = backend.tile_bytes
    backend.resident(shared)
    backend.shrink()
    backend.resident(shared)
    return tile_bytes


def test_a_worker_starts_each_stage_afresh_and_then_gives_its_memory_back(monkeypatch):
    monkeypatch.setattr(workers, "_own_threads", lambda: 1)
    tiles = []
    with emulated_cuda() as device:
        for _ in range(2):
            work = workers.Work(short_of_memory_once, np.zeros(1_000_000), "cuda", needs_gpu=True)
            tiles.append(pickle.loads(work(pickle.dumps(()))))
            assert device.used_bytes >= 8_000_000
            pickle.dumps(work)  # as Dask does, to send it to another worker
            del work
            gc.collect()
            assert device.used_bytes + device.pooled_bytes < 1000
    assert tiles[0] == tiles[1]


def test_another_allocators_pool_is_not_taken_for_used_memory():
    matrix = np.broadcast_to(np.float32(0), (1_000_000, 1000))
    with emulated_cuda(memory_limit=16 << 30, foreign_pool_bytes=15 << 30):
        assert select_backend("cuda").keeps(matrix)


def test_tiles_do_not_follow_the_free_memory():
    with emulated_cuda(memory_limit=1 << 28):
        idle = select_backend("cuda")
        taken = idle.xp.empty(1 << 24)
        assert taken.nbytes and select_backend("cuda").tile_bytes == idle.tile_bytes


@pytest.mark.parametrize(("n_entries", "index"), [(2**31 - 1, np.int32), (2**31, np.int64)])
def test_row_starts_are_wide_enough_for_the_entries(monkeypatch, n_entries, index):
    with emulated_cuda():
        matrix = select_backend("cuda").to_device(sparse.eye_array(3, format="csr"))
        monkeypatch.setattr(DeviceCsr, "nnz", n_entries)
        assert matrix.for_users().indptr.dtype == index


def test_an_upload_is_over_before_its_source_may_change():
    with emulated_cuda() as device:
        rows = select_backend("cuda").to_device(np.asfortranarray(VALUES))
        assert not device.uploads_under_way
        take_rows(rows, np.array([5, 3, 9]))
        assert not device.uploads_under_way


def test_the_image_finds_the_driver_where_kubernetes_mounts_it():
    (folders,) = re.findall(
        r"^ENV .*LD_LIBRARY_PATH=(\S+)", (ROOT / "docker/cuda.Dockerfile").read_text(), re.M
    )
    assert "/usr/local/nvidia/lib64" in folders.split(":")
