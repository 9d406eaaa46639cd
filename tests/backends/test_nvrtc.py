"""Layer 1: the real compiler accepts every kernel. These tests never skip on Linux."""

import re
import sys

import pytest

from gpucluster_backends.cuda.sources import OPTIONS, kernel_files, kernel_source

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="CuPy is a test dependency on Linux only")


def spilled_bytes(source, architecture, *options):
    """Compile, and return the bytes that each kernel spills."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v", *options])
    except nvrtc.NVRTCError as error:
        raise SyntaxError(nvrtc.getProgramLog(program)) from error
    assert len(nvrtc.getCUBIN(program)) > 1000
    return [int(size) for size in re.findall(r"(\d+) bytes spill stores", nvrtc.getProgramLog(program))]


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 80, 90, 100, 120])
@pytest.mark.parametrize("name", kernel_files())
def test_kernels_compile_without_spills(name, architecture):
    source = kernel_source(name)
    assert spilled_bytes(source, architecture) == [0] * source.count("__global__")


def test_planted_host_only_name_is_caught():
    source = kernel_source("neighbors.cu").replace("double total = 0.0;", "double total = INFINITY;")
    with pytest.raises(SyntaxError, match="INFINITY"):
        spilled_bytes(source, 80)


def test_planted_spill_is_caught():
    hungry = """
    extern "C" __global__ void __launch_bounds__(1024, 2) hungry(double* x, int n) {
        double kept[64];
        _Pragma("unroll") for (int i = 0; i < 64; ++i) kept[i] = x[i * n];
        for (int turn = 0; turn < n; ++turn)
            _Pragma("unroll") for (int i = 0; i < 64; ++i) kept[i] = kept[i] * kept[(i + 7) % 64] + x[turn];
        _Pragma("unroll") for (int i = 0; i < 64; ++i) x[i * n] = kept[i];
    }"""
    assert spilled_bytes(hungry, 80)[0] > 0
