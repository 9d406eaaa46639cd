"""Time what a first run on a GPU must compile, with NVRTC and without a GPU: python -m benchmarks.first_run

Our own kernels are compiled as they are. CuPy's are counted on the emulated device, and each is
taken to cost as much as a small elementwise kernel over CuPy's headers.
"""

import statistics
import time

import cupy._core.core
from cupy.cuda import nvrtc

import gpucluster
from benchmarks.sizes import sized
from benchmarks.workloads import cells, genes
from gpucluster_backends.cuda.sources import OPTIONS, kernel_files, kernel_source
from tests.emulator import emulated_cuda

ELEMENTWISE = "".join(
    f"#include <cupy/{name}>\n" for name in ("complex.cuh", "carray.cuh", "atomics.cuh", "math_constants.h")
)
ELEMENTWISE += """extern "C" __global__ void scale(CArray<double, 1, 1, 1> values, CIndexer<1, 1> index) {
    CUPY_FOR(i, index.size()) { index.set(i); values[index.get()] *= %d; }
}"""


def compile_seconds(source, *options):
    started = time.perf_counter()
    nvrtc.compileProgram(nvrtc.createProgram(source, "kernel.cu", [], []), ["-arch=sm_80", *options])
    return time.perf_counter() - started


def main():
    own = sum(compile_seconds(kernel_source(name), *OPTIONS) for name in kernel_files())
    options = (*cupy._core.core.assemble_cupy_compiler_options(()), "--device-as-default-execution-space")
    plain, precompiled = (
        statistics.median(compile_seconds(ELEMENTWISE % factor, *options, *more) for factor in range(2, 9))
        for more in ((), ("--pch",))
    )
    print(
        f"Our kernels: {own:.1f} s. One of CuPy's: {precompiled:.2f} s, "
        f"or {plain:.2f} s without precompiled headers."
    )
    jobs = {
        "a macrostate fit": lambda: gpucluster.MacrostateClustering(backend="cuda").fit(
            genes(sized(1500), 100)[0]
        ),
        "a whole job on counts": lambda: gpucluster.cluster(
            cells(sized(600, 60), sized(1000))[0], method="all", backend="cuda"
        ),
    }
    for name, job in jobs.items():
        with emulated_cuda() as device:
            job()
        print(
            f"{name}: {len(device.compiled)} of CuPy's kernels, "
            f"about {own + precompiled * len(device.compiled):.0f} s in all"
        )


if __name__ == "__main__":
    main()
