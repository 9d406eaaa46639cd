"""A stand-in for a GPU: `with emulated_cuda():` makes backend="cuda" run on it.

The unmodified CUDA backend runs over a strict imitation of CuPy, and its .cu files are built by g++.
Blocks run one after another, so races between blocks, memory ordering and speed are not tested.
"""

import sys
from contextlib import contextmanager

from tests.emulator import device, modules


@contextmanager
def emulated_cuda(memory_limit=None, **machine):
    """Yield the emulated device, which counts launches, waits, transfers and memory."""
    names = [name for name in sys.modules if name.partition(".")[0] in ("cupy", "cupyx")]
    hidden = {name: sys.modules.pop(name) for name in names}
    before, device.current = device.current, device.Device(memory_limit, **machine)
    stand_ins = modules.build()
    sys.modules.update(stand_ins)
    try:
        yield device.current
    finally:
        device.current = before
        for name in stand_ins:
            sys.modules.pop(name, None)
        sys.modules.update(hidden)
