"""cupy.RawModule: build .cu text with g++ over shim.h, and check every argument of every launch."""

import ctypes
import hashlib
import os
import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

from tests.emulator import device
from tests.emulator.arrays import ndarray

SHIM = Path(__file__).with_name("shim.h")
BUILT = Path(__file__).parents[2] / "build" / "emulator"
SANITIZE = "GPUCLUSTER_EMULATOR_SANITIZE"

_SIGNATURE = re.compile(r'extern "C" __global__ void (\w+)\(([^)]*)\)')
_TYPES = {
    "bool": "?",
    "u8": "u1",
    "int": "i4",
    "u32": "u4",
    "i64": "i8",
    "u64": "u8",
    "float": "f4",
    "double": "f8",
}
_FAULTS = {1: "threads wait at a barrier that others never reach", 2: "a warp operation without all 32 lanes"}


@cache
def _build(code):
    """Return the library, and each kernel's parameters as (C type, name)."""
    signatures = {
        name: [tuple(parameter.split()[-2:]) for parameter in parameters.split(",")]
        for name, parameters in _SIGNATURE.findall(code)
    }
    # Shared arrays are poisoned by the first thread of a block to reach them.
    text = SHIM.read_text() + re.sub(
        r"__shared__ ([\w ]+) (\w+)(\[[^;]*\]);", r"static \1 \2\3; POISON(\2);", code
    )
    for name, parameters in signatures.items():
        arguments = ", ".join(f"*({kind}*)a[{at}]" for at, (kind, _) in enumerate(parameters))
        text += f'\nextern "C" void call_{name}(void** a) {{ {name}({arguments}); }}'
    flags = ["-O1", "-g", "-fsanitize=address"] if os.environ.get(SANITIZE) else ["-O2"]
    library = BUILT / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        BUILT.mkdir(parents=True, exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}")
        command = [
            "g++",
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-ffp-contract=off",
            "-fcf-protection=none",
            *flags,
        ]
        subprocess.run([*command, "-x", "c++", "-", "-o", partial], input=text.encode(), check=True)
        partial.replace(library)
    return ctypes.CDLL(str(library)), signatures


def _argument(kernel, parameter, value):
    """Return the bytes that CuPy would pass, refusing what it would pass wrongly without a word."""
    kind, name = parameter
    wanted = np.dtype(_TYPES[kind.rstrip("*")])
    if kind.endswith("*"):
        if not isinstance(value, ndarray):
            raise TypeError(f"{kernel}: {name} must be a device array, not {type(value)}")
        if not value.values.flags.c_contiguous:
            raise TypeError(f"{kernel}: {name} is not contiguous")
        given, passed = value.dtype, np.array(value.values.ctypes.data, np.uintp)
    else:
        if not isinstance(value, int | float | np.generic):
            raise TypeError(f"{kernel}: {name} must be a scalar, not {type(value)}")
        passed = np.array(value)  # a Python int goes as 64 bits and a float as a double
        given = passed.dtype
    if given != wanted:
        raise TypeError(f"{kernel}: {name} is {given}, but the kernel takes {kind}")
    return passed


class RawModule:
    def __init__(self, *, code=None, options=()):
        self._library, self._signatures = _build(code)

    def get_function(self, name):
        parameters = self._signatures[name]

        def launch(grid, block, args):
            (width, height), (threads,) = (*grid, 1)[:2], block
            if not (0 < width < 2**31 and 0 < height < 2**16 and 0 < threads <= 1024):
                raise ValueError(f"{name}: invalid grid {grid} or block {block}")
            values = [_argument(name, *pair) for pair in zip(parameters, args, strict=True)]
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            device.current.launches += 1
            device.current.modules.add(self._library)
            touched = args[-2:] * 2 if name == "take_rows" else args  # a gather reads only what it writes
            device.current.bytes_moved += sum(own.nbytes for own in touched if isinstance(own, ndarray))
            device.current.kernels_run.add(name)
            most_blocks = device.current.most_blocks
            most_blocks[name] = max(most_blocks.get(name, 0), width * height)
            entry = getattr(self._library, f"call_{name}")
            if fault := self._library.run_grid(entry, pointers, width, height, threads):
                raise RuntimeError(f"{name}: {_FAULTS[fault]}")

        return launch
