"""Turn a `backend=` setting into a backend, falling back to the CPU where allowed."""

import logging
import math
import os
import re

from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.cuda.backend import CudaBackend
from gpucluster_backends.cuda.probe import GpuUnavailableError, require_device, seems_present
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings
from gpucluster_backends.host import thread_count
from gpucluster_backends.protocol import Backend

REQUIRE_GPU = "GPUCLUSTER_REQUIRE_GPU"

GPU_PAYS_FROM = 3.0
"""Estimated seconds of work on the host's threads from which `auto` takes a GPU; see docs/gpu.md."""


class BackendFallbackWarning(UserWarning):
    """Work that was meant for a GPU runs on the CPU."""


def gpu_required() -> bool:
    """Tell whether the environment makes falling back to the CPU an error."""
    return os.environ.get(REQUIRE_GPU, "").strip().lower() not in ("", "0", "false", "no")


def parse_backend(setting: object) -> tuple[str, int | None]:
    """Split a setting into its kind and its device number."""
    match = re.fullmatch(r"auto|cpu|cuda(?::(\d+))?", setting) if isinstance(setting, str) else None
    if match is None:
        raise InputError(f"backend must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {setting!r}.")
    return match[0].partition(":")[0], None if match[1] is None else int(match[1])


def _on_threads(cpu_seconds: float, threads: int) -> float:
    """Scale an estimate for two cores. A job has serial parts, so it gains less than its threads."""
    return cpu_seconds * math.sqrt(2 / threads)


def _passing_over(reason: str, threads: int, findings: Findings) -> Backend:
    backend = CpuBackend(threads, findings)
    if seems_present():
        backend.passed_over = f"Running on the CPU, although this machine has a GPU. {reason}"
        logging.getLogger("gpucluster").info(backend.passed_over)
    return backend


def select_backend(
    setting: str,
    n_jobs: int | None = None,
    cpu_seconds: float = 0.0,
    *,
    needs_gpu: bool = False,
    findings: Findings | None = None,
) -> Backend:
    """Return the backend for `setting`, given a rough estimate of the job's time on two cores."""
    kind, device = parse_backend(setting)
    threads, findings = thread_count(n_jobs), findings or Findings()
    if kind == "cpu":
        return CpuBackend(threads, findings)
    if kind == "auto" and _on_threads(cpu_seconds, threads) < GPU_PAYS_FROM:
        return _passing_over(
            "This work is done sooner than a GPU starts; backend cuda takes it anyway.", threads, findings
        )
    try:
        return CudaBackend(require_device(device), threads, findings)
    except GpuUnavailableError as problem:
        if kind == "auto":
            return _passing_over(str(problem), threads, findings)
        if needs_gpu or gpu_required():
            raise
        findings.add(f"Running on the CPU. {problem}", BackendFallbackWarning)
    return CpuBackend(threads, findings)
