"""The card's name, the versions, and the card's own limits as measured."""

import json
import platform
import re
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

import gpucluster
from benchmarks.gpu_check.clock import warm_median
from gpucluster.app.analysis.run_record import versions
from gpucluster_backends.cuda import probe
from gpucluster_backends.host import thread_count

COPIED_BYTES = 1 << 30
PRODUCT_SIDE = 4096


def processor():
    facts = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    return named[1] if named else platform.machine()


def peer_versions():
    found = {}
    for name in ("torch", "cuvs-cu13", "cuvs-cu12"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    return found


def warm_rate(amount, work):
    work()
    return amount / warm_median(work)


def ceilings():
    """Measure a large copy in bytes read and written, and large products in operations, each a second."""
    backend = gpucluster.get_backend("cuda")
    square = backend.to_device(np.random.default_rng(0).normal(size=(PRODUCT_SIDE, PRODUCT_SIDE)))
    single = square.astype(np.float32)
    long = backend.xp.concatenate([square] * (COPIED_BYTES // square.nbytes))
    return {
        "bytes": warm_rate(2 * long.nbytes, long.copy),
        "float32": warm_rate(2 * PRODUCT_SIDE**3, lambda: single @ single),
        "float64": warm_rate(2 * PRODUCT_SIDE**3, lambda: square @ square),
    }


def measured_ceilings(setting):
    """Return what this step has measured, for a later one; None if it did not get so far."""
    rows = map(json.loads, (setting.scratch / "machine.jsonl").read_text().splitlines())
    return next((row["ceilings"] for row in rows if "ceilings" in row), None)


def describe(setting):
    try:
        card = probe.devices()[probe.require_device(None)]
    except probe.GpuUnavailableError as problem:
        print(f"No usable GPU ({problem.cause}). {problem}", file=sys.stderr)
        yield {"passed": False}
        return
    yield {
        "card": card.name,
        "capability": card.capability,
        "memory": card.memory,
        "processor": processor(),
        "cores": thread_count(None),
        "versions": versions() | probe.versions() | peer_versions(),
    }
    if not setting.is_rehearsal:
        yield {"ceilings": ceilings()}
