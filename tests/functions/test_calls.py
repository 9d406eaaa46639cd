"""What holds for all the public functions: their imports, their transfers, and their fallback."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

import gpucluster
from gpucluster_backends.arrays import is_on_device
from tests.data import blobs
from tests.emulator import emulated_cuda

EVERY_FUNCTION = """
import sys
import numpy as np
import gpucluster as g

X = np.random.default_rng(0).normal(size=(50, 3))
g.get_backend(), g.nearest_neighbors(X, 3), g.nearest_neighbors(X, 3, queries=X), g.principal_components(X, 2)
matrix, masses = g.rate_matrix(X)
g.refine_memberships(g.eigsh(matrix, 3, M=masses, which="SA").vectors)
S = np.exp(-g.pairwise_distances(X))
g.potts_chains(S, 1.0), g.power_iteration(g.doubly_stochastic(S), 2), g.InputError, g.ReadError
print(sorted({"sklearn", "pandas"} & set(sys.modules)))
"""


def test_neither_scikit_learn_nor_pandas_is_imported():
    done = subprocess.run([sys.executable, "-c", EVERY_FUNCTION], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[]"


def test_a_backend_moves_arrays_there_and_back(backend):
    chosen = gpucluster.get_backend(backend)
    assert chosen.name == backend and chosen.xp.__name__ == {"cpu": "numpy", "cuda": "cupy"}[backend]
    for matrix in (np.eye(3), sparse.eye_array(3, dtype=int)):
        moved = chosen.to_device(matrix)
        assert is_on_device(moved) == (backend == "cuda") and abs(chosen.to_host(moved) - matrix).sum() == 0


def test_square_matrices_stay_on_the_device():
    X = blobs((250, 200, 150), 20, apart=6)[0]
    with emulated_cuda() as device:
        points = gpucluster.get_backend("cuda").to_device(X)
        distances = gpucluster.pairwise_distances(points)
        matrix, masses = gpucluster.rate_matrix(points, affinity="diffusion")
        vectors = gpucluster.eigsh(matrix, 3, M=masses, which="SA").vectors
        walk = gpucluster.doubly_stochastic(1 / (1 + distances * distances))
        labels = gpucluster.power_iteration(walk, 3).labels
        assert all(map(is_on_device, (distances, matrix, vectors, walk, labels)))
        assert device.bytes_to_host + device.bytes_to_device < distances.nbytes / 4


def test_without_a_gpu_the_cpu_takes_over_with_a_warning(monkeypatch):
    monkeypatch.delenv("GPUCLUSTER_REQUIRE_GPU", raising=False)
    with emulated_cuda(n_devices=0):
        with pytest.warns(gpucluster.BackendFallbackWarning, match="Running on the CPU"):
            assert gpucluster.pairwise_distances([[0], [2]], backend="cuda")[0, 1] == 2
        monkeypatch.setenv("GPUCLUSTER_REQUIRE_GPU", "1")
        with pytest.raises(gpucluster.GpuUnavailableError):
            gpucluster.get_backend("cuda")


def test_a_matrix_too_large_for_the_device_is_finished_on_the_cpu(monkeypatch):
    monkeypatch.delenv("GPUCLUSTER_REQUIRE_GPU", raising=False)
    X = blobs((300, 300), 20)[0]
    with emulated_cuda(1_000_000), pytest.warns(gpucluster.BackendFallbackWarning, match="out of memory"):
        found = gpucluster.rate_matrix(X, affinity="diffusion", backend="cuda").matrix
    np.testing.assert_allclose(found, gpucluster.rate_matrix(X, affinity="diffusion").matrix)


def test_a_backend_serves_as_its_name(backend):
    chosen, X = gpucluster.get_backend(backend), blobs()[0]
    assert gpucluster.pairwise_distances([[0], [2]], backend=chosen)[0, 1] == 2
    model = pickle.loads(pickle.dumps(clone(gpucluster.MacrostateClustering(backend=chosen)).fit(X)))
    assert model.backend_ == model.backend.name == backend
    result = gpucluster.cluster(X, backend=chosen)
    assert backend in {stage["backend"] for stage in result.run["stages"]}
    assert gpucluster.get_backend(chosen).xp is chosen.xp


def test_a_backend_remembers_its_card():
    with emulated_cuda(n_devices=2):
        chosen = gpucluster.get_backend("cuda:1")
        assert gpucluster.get_backend(chosen).to_device([1.0]).device.id == 1
