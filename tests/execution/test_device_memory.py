import warnings

import numpy as np
import pytest

from gpucluster import MacrostateClustering
from gpucluster.execution.run import Run
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import fetch_all
from gpucluster_backends.selection import select_backend
from tests.conftest import QUICK
from tests.data import blobs
from tests.emulator import emulated_cuda

VALUES = blobs((200, 150, 100), 12, 5)[0]


def test_tiles_shrink_when_memory_is_taken_away():
    space = DenseSpace(VALUES)
    with emulated_cuda() as device:
        run = Run(select_backend("cuda"))
        device.memory_limit = 400_000
        found = fetch_all(nearest_neighbors(run, space, 5))
    assert run.backend.name == "cuda"
    assert run.backend.tile_bytes < 400_000
    np.testing.assert_array_equal(
        found.indices, nearest_neighbors(Run(select_backend("cpu")), space, 5).indices
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", QUICK)
@pytest.mark.parametrize(("limit", "place"), [(3_000_000, "cuda"), (120_000, "cpu"), (100, "cpu")])
def test_a_small_device_gives_the_same_labels(estimator, limit, place):
    with emulated_cuda(memory_limit=limit), warnings.catch_warnings(record=True, action="always") as caught:
        model = estimator(backend="cuda", **QUICK[estimator]).fit(VALUES)
    assert model.backend_ == place
    assert sum("finishing on the CPU" in str(warning.message) for warning in caught) == (place == "cpu")
    np.testing.assert_array_equal(
        model.labels_, estimator(backend="cpu", **QUICK[estimator]).fit_predict(VALUES)
    )


def test_a_required_gpu_does_not_fall_back(monkeypatch):
    monkeypatch.setenv("GPUCLUSTER_REQUIRE_GPU", "1")
    with emulated_cuda(memory_limit=100), pytest.raises(MemoryError):
        MacrostateClustering(backend="cuda").fit(VALUES)
