"""The text of the CUDA kernels, as it is given to the compiler."""

from importlib.resources import files

from gpucluster_backends import application, protocol

OPTIONS = ("--std=c++17", "--fmad=false")
"""Without fused multiply-add the kernels round as the CPU's do."""

DIRECT_FEATURES = 8
"""The most features that the direct neighbour search holds in registers."""
PROBED_FEATURES = 64
"""And the search of cells."""
DISTANCES_AT_ONCE = 4
"""Loads that a thread has in flight while it finishes distances. With one, the memory would idle."""

_FOLDER = files("gpucluster_backends.cuda") / "kernels"


def kernel_files() -> list[str]:
    """Name the .cu files."""
    return sorted(entry.name for entry in _FOLDER.iterdir() if entry.name.endswith(".cu"))


def kernel_source(name: str) -> str:
    """Return one .cu file behind the shared constants and device.cuh."""
    constants = {
        "SPIN_BITS": protocol.SPIN_BITS,
        "N_LARGEST": protocol.N_LARGEST,
        "DIRECT_FEATURES": DIRECT_FEATURES,
        "PROBED_FEATURES": PROBED_FEATURES,
        "DISTANCES_AT_ONCE": DISTANCES_AT_ONCE,
        "RANK_BINS": application.RANK_BINS,
        "FIXED_POINT": f"{protocol.FIXED_POINT}f",
        **{sampler.name: sampler.value for sampler in protocol.Sampler},
    }
    parts = [f"#define {key} {value}" for key, value in constants.items()]
    for file in ("device.cuh", name):
        parts += [f'#line 1 "{file}"', (_FOLDER / file).read_text(encoding="utf-8")]
    return "\n".join(parts)
