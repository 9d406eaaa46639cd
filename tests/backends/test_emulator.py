"""Layers 2 and 3: the shim and the stand-in catch planted faults, and offer nothing that CuPy lacks."""

import inspect
import os
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

from gpucluster import MacrostateClustering
from gpucluster_backends.cuda import launch
from gpucluster_backends.cuda.backend import CudaBackend
from gpucluster_backends.cuda.sources import kernel_source
from tests.data import ROOT, blobs
from tests.emulator import emulated_cuda, kernels, modules


def plant(monkeypatch, old, new):
    def faulty(name):
        assert old in kernel_source(name)
        return kernel_source(name).replace(old, new)

    monkeypatch.setattr(launch, "kernel_source", faulty)


def star_is_one_component():
    with emulated_cuda():
        backend = CudaBackend(0, 1)
        hubs = np.repeat(np.arange(500, 1000, dtype=np.int32), 2)
        leaves = np.arange(1, 1001, dtype=np.int32) // 2 % 500
        return not backend.components(1000, backend.to_device(hubs), backend.to_device(leaves)).get().any()


def test_planted_plain_store_for_compare_and_swap_is_caught(monkeypatch):
    assert all(star_is_one_component() for _ in range(5))
    plant(monkeypatch, "atomicCAS(&parent[high], high, low)", "(atomicExch(&parent[high], low), high)")
    assert not any(star_is_one_component() for _ in range(5))


def shortlist_is_sorted():
    with emulated_cuda():
        backend = CudaBackend(0, 1)
        points = backend.to_device(np.random.default_rng(0).random((100, 4), np.float32))
        distances = backend.shortlist(points, slice(0, 100), slice(0, 100), 40)[0].get()
        return bool((np.diff(distances) > 0).mean() > 0.999)


def test_planted_missing_barrier_is_caught(monkeypatch):
    assert shortlist_is_sorted()
    plant(monkeypatch, "__syncwarp();\n        if (changes)", "if (changes)")
    assert not shortlist_is_sorted()


def run_on_one_block(body):
    with emulated_cuda():
        import cupy

        out = cupy.zeros(64, np.int32)
        module = cupy.RawModule(code=f'extern "C" __global__ void k(int* out) {{ {body} }}')
        module.get_function("k")((1,), (64,), (out,))
        return out.get()


def test_shared_memory_starts_poisoned():
    assert run_on_one_block("__shared__ int s[64]; out[threadIdx.x] = s[threadIdx.x];").all()
    reversal = (
        "__shared__ int s[64]; s[threadIdx.x] = threadIdx.x; __syncthreads(); out[threadIdx.x] = s[63 - "
        "threadIdx.x];"
    )
    assert run_on_one_block(reversal).tolist() == list(range(63, -1, -1))


def test_warp_operation_without_all_lanes_is_caught():
    with pytest.raises(RuntimeError, match="32 lanes"):
        run_on_one_block("if (threadIdx.x % 2) out[threadIdx.x] = __ballot_sync(~0u, true);")
    assert (run_on_one_block("out[threadIdx.x] = __popc(__ballot_sync(~0u, threadIdx.x % 2));") == 16).all()


SANITIZED = """
import sys
from gpucluster.app.cli.parity import parity_checks
from gpucluster_backends.cuda import launch, sources
from tests.emulator import emulated_cuda

launch.kernel_source = lambda name: sources.kernel_source(name).replace(*sys.argv[1:])
with emulated_cuda() as device:
    for check in parity_checks("cuda", 270):
        assert check.passed, check
        if check.name == "k-means":
            break
print(*sorted(device.kernels_run))
"""


def under_address_sanitizer(old, new):
    found = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = os.environ | {
        "LD_PRELOAD": " ".join(found),
        "ASAN_OPTIONS": "detect_leaks=0",
        kernels.SANITIZE: "1",
    }
    return subprocess.run(
        [sys.executable, "-c", SANITIZED, old, new], env=environment, cwd=ROOT, capture_output=True, text=True
    )


linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's libasan and CuPy")


@linux_only
@pytest.mark.slow
def test_every_kernel_is_clean_under_address_sanitizer():
    from gpucluster_backends.cuda.sources import kernel_files

    result = under_address_sanitizer("", "")
    assert result.returncode == 0, result.stderr[-3000:]
    every = [name for file in kernel_files() for name, _ in kernels._SIGNATURE.findall(kernel_source(file))]
    assert result.stdout.split() == sorted(every)


@linux_only
@pytest.mark.slow
def test_planted_overrun_is_caught_with_its_line():
    result = under_address_sanitizer(
        "FOR_EACH_THREAD(entry, n_items * width)", "FOR_EACH_THREAD(entry, n_items * width + 1)"
    )
    assert "heap-buffer-overflow" in result.stderr
    assert "neighbors.cu:" in result.stderr


def test_planted_missing_transfer_is_caught(monkeypatch):
    monkeypatch.setattr(CudaBackend, "resident", lambda self, host: host)
    values = blobs(n_features=40)[0]
    with emulated_cuda(), pytest.raises(TypeError, match=r"NumPy array|numpy\.ndarray|device array"):
        MacrostateClustering(backend="cuda").fit(values)


def test_wrong_kernel_arguments_are_caught():
    with emulated_cuda():
        backend = CudaBackend(0, 1)
        with pytest.raises(TypeError, match="int64, but the kernel takes int"):
            backend.components(3, backend.xp.arange(2), backend.xp.arange(2))
        with pytest.raises(TypeError, match="not contiguous"):
            backend.neighbor_overlap(backend.xp.zeros((4, 3), np.int32).T)


def test_arrays_behave_as_cupy_and_count_hidden_waits():
    with emulated_cuda(memory_limit=1000) as device:
        import cupy

        x = cupy.arange(4)
        with pytest.raises(TypeError):
            np.asarray(x)
        with pytest.raises(TypeError):
            np.ones(4) + x
        with pytest.raises(MemoryError):
            cupy.zeros(200)
        assert isinstance(x.sum(), cupy.ndarray)
        assert device.waits == 0
        assert len(x[x > 1]) == 2
        assert bool(x.sum() > 1)
        assert device.waits == 2
        assert x[cupy.asarray([5])].get() == 1


def unknown_to_cupy(stand_ins):
    """List the names and keywords that the stand-in offers and the installed CuPy does not."""

    def parameters(function):
        try:
            return set(inspect.signature(function).parameters) - {"self"}
        except (TypeError, ValueError):
            return None

    unknown = []
    for module_name, module in stand_ins.items():
        real_module = pkgutil.resolve_name(module_name)
        for name, offered in vars(module).items():
            if name.startswith("_"):
                continue
            if (real := getattr(real_module, name, None)) is None:
                unknown.append(name)
            elif inspect.isclass(offered):
                unknown += [
                    f"{name}.{part}"
                    for part in vars(offered)
                    if not part.startswith("_") and not hasattr(real, part)
                ]
            elif inspect.isfunction(offered) and inspect.isfunction(real):
                unknown += [f"{name}({keyword})" for keyword in parameters(offered) - parameters(real)]
    return unknown


@linux_only
def test_stand_in_offers_only_what_cupy_has():
    stand_ins = modules.build()
    assert unknown_to_cupy(stand_ins) == []
    stand_ins["cupy"].errstate = np.errstate
    stand_ins["cupy"].sort = lambda a, stable_please: a
    assert sorted(unknown_to_cupy(stand_ins)) == ["errstate", "sort(stable_please)"]
