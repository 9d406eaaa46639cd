import os
import subprocess
import sys
import tempfile
import warnings

import joblib
import numpy as np
import pytest

from gpucluster import MacrostateClustering
from gpucluster_backends import host
from gpucluster_backends.cuda.probe import GpuUnavailableError
from gpucluster_backends.selection import GPU_PAYS_FROM, select_backend
from tests.data import blobs
from tests.emulator import emulated_cuda

BROKEN = {
    "No NVIDIA driver.*--gpus all": {"driver": 0},
    "driver is too old.*580": {"driver": 12040},
    "sees no GPU.*CUDA_VISIBLE_DEVICES": {"n_devices": 0},
    "library is missing: cuBLAS.*Reinstall": {"missing_library": "cublas"},
    "CuPy 14.0.1 is too old.*14.2": {"cupy_version": "14.0.1"},
    "too old for this CuPy.*cuda12": {"capability": "70"},
}


@pytest.mark.parametrize("message", BROKEN)
def test_cuda_falls_back_with_one_warning_of_cause_and_cure(message):
    with emulated_cuda(**BROKEN[message]), pytest.warns(UserWarning, match=message) as caught:
        model = MacrostateClustering(backend="cuda").fit(blobs()[0])
        model.predict(blobs(seed=1)[0])
    assert (len(caught), model.backend_) == (1, "cpu")


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.warns(UserWarning, match="CuPy is not installed.*cuda13"):
        assert select_backend("cuda").name == "cpu"
    with warnings.catch_warnings(action="error"):
        assert select_backend("auto", cpu_seconds=1e9).name == "cpu"
    monkeypatch.setenv("GPUCLUSTER_REQUIRE_GPU", "1")
    with pytest.raises(GpuUnavailableError, match="CuPy is not installed"):
        select_backend("cuda")


def test_auto_takes_a_gpu_for_large_work_even_with_no_kernel_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    with emulated_cuda():
        assert select_backend("auto", 2, GPU_PAYS_FROM / 2).name == "cpu"
        assert select_backend("auto", 2, GPU_PAYS_FROM * 2).name == "cuda"
        assert select_backend("auto", 16, GPU_PAYS_FROM * 2).name == "cpu"  # so many cores are soon done
        assert select_backend("cpu", cpu_seconds=1e9).name == "cpu"


def test_auto_says_when_it_passes_a_gpu_over(command):
    np.save("few.npy", blobs()[0])
    for machine, times in (({}, 1), ({"driver": 0}, 0)):
        with emulated_cuda(**machine):
            said = command("cluster", "few.npy", "--force", "--no-report").stderr
        assert said.count("although this machine has a GPU") == times
    with emulated_cuda(driver=12040):
        assert "driver is too old" in select_backend("auto", cpu_seconds=1e9).passed_over


def test_a_cache_that_cannot_be_written_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # permissions would not stop root
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with emulated_cuda(caches_kernels=True):
        assert select_backend("cuda", needs_gpu=True).name == "cuda"
    assert list(tmp_path.glob("gpucluster-cupy-*/arange.cubin"))


@pytest.mark.skipif(not hasattr(os, "getuid") or os.getuid() != 0, reason="only root can give a file away")
def test_another_users_cache_gets_a_neighbour(tmp_path, monkeypatch):
    (tmp_path / "cupy").mkdir()
    (tmp_path / "cupy" / "arange.cubin").touch()
    os.chown(tmp_path / "cupy" / "arange.cubin", 1234, 1234)
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "cupy"))
    with emulated_cuda(caches_kernels=True):
        assert select_backend("cuda", needs_gpu=True).name == "cuda"
    assert (tmp_path / "cupy-0" / "arange.cubin").exists()


def test_a_numbered_device_gets_all_the_work():
    with emulated_cuda(n_devices=2) as device:
        MacrostateClustering(backend="cuda:1").fit(blobs()[0])
        assert device.devices_used == {1}
        with pytest.warns(UserWarning, match="no GPU 2"):
            select_backend("cuda:2")


def test_unknown_backend():
    with pytest.raises(ValueError, match="'gpu'"):
        select_backend("gpu")


@pytest.mark.parametrize("file", ["memory.max", "job/memory.max", "memory/old/memory.limit_in_bytes"])
def test_container_memory_limit_is_respected(file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("64000000\n")
    (tmp_path / "own").write_text("4:memory:/old\n0::/job/step\n")
    monkeypatch.setattr(host, "_CGROUP", tmp_path)
    monkeypatch.setattr(host, "_MEMBERSHIP", tmp_path / "own")
    assert host.memory_limit() == 64_000_000
    assert select_backend("cpu").tile_bytes <= 2_000_000


def test_threads_follow_the_usable_cores(monkeypatch):
    monkeypatch.setattr(host, "_read_limits", host._read_limits.__wrapped__)  # without its cache
    monkeypatch.setattr(joblib, "cpu_count", lambda: 6)  # it reads affinity and the container's quota
    assert [host.thread_count(n_jobs) for n_jobs in (None, -1, -2, 3, -9)] == [6, 6, 5, 3, 1]


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, check=True
    )


def test_a_fit_on_the_cpu_loads_neither_cupy_nor_matplotlib():
    code = """import sys, gpucluster.app.cli.main
assert "numpy" not in sys.modules
gpucluster.MacrostateClustering().fit([[0], [1], [5]])
print(*sys.modules)"""
    assert not {"cupy", "matplotlib", "numba"} & set(python(code).stdout.split())


@pytest.mark.slow
def test_kernels_are_cached_even_where_only_the_temporary_folder_is_writable(tmp_path):
    # The tests may run as root, whom permissions do not stop, so refuse the writes in Numba itself.
    code = f"""import numba.core.caching as caching, numpy as np
locator = caching._CacheLocator
def refuse(self, ensure=locator.ensure_cache_path):
    if not self.get_cache_path().startswith({str(tmp_path)!r}):
        raise PermissionError
    ensure(self)
locator.ensure_cache_path = refuse
from gpucluster_backends.cpu.graph import pair_distances
out = np.empty(1)
pair_distances(np.zeros((1, 2)), np.ones((1, 2)), np.zeros(1, "i4"), np.zeros(1, "i4"), out)
print(out[0])"""
    first, second = (python(code, TMPDIR=str(tmp_path)) for _ in range(2))
    assert first.stdout == second.stdout == "2.0\n"
    assert "Compiling" in first.stderr
    assert second.stderr == ""
