"""What the public functions share: a run for the call, and results that go where the input lives."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpucluster.estimator import pairwise, settings
from gpucluster.estimator.matrices import checked_matrix
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    as_cupy,
    fetch,
    is_on_device,
    is_sparse,
    transposed,
    with_entries,
)
from gpucluster_backends.errors import InputError
from gpucluster_backends.matrices import SparseOnDevice
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import any_marked
from gpucluster_backends.selection import parse_backend, select_backend

_ROUNDING = 1e-5
"""Of a row's size. float32, or a matrix written as text, errs by a tenth of that."""
_NOISE = 1e-13
_PROBES = 4
_SAFE = 1e20


def _dense_part(matrix: Any) -> Any:
    return as_cupy(matrix) if hasattr(matrix, "__cuda_array_interface__") else matrix.data


@contextmanager
def call_on(backend: str, n_jobs: int | None, given: Any, cpu_seconds: float) -> Iterator[Run]:
    """Yield the run of one call. Under `auto`, input that is on a device is worked on there."""
    parse_backend(backend)
    settings.threads(n_jobs)
    if is_on_device(given) and backend in ("auto", "cuda"):
        backend, cpu_seconds = f"cuda:{_dense_part(given).device.id}", math.inf
    run = Run.start(backend, n_jobs, cpu_seconds)
    try:
        with run.backend.active():
            yield run
    finally:
        run.backend.release()


def placed_like(given: Any, result: Anywhere) -> Any:
    """Return a result on the device of `given`, or on the host if that is where `given` lives."""
    if not is_on_device(given):
        return fetch(result)
    own = _dense_part(given)
    if not is_on_device(result) or _dense_part(result).device.id != own.device.id:
        backend = select_backend(f"cuda:{own.device.id}", needs_gpu=True)
        with backend.active():
            result = backend.to_device(fetch(result))
    return result.for_users() if isinstance(result, SparseOnDevice) else result


def in_float64(backend: Backend, matrix: Anywhere) -> Device:
    return backend.resident(matrix).astype(np.float64, copy=False)


def _is_symmetric(backend: Backend, matrix: Anywhere) -> bool:
    """Compare the matrix and its transpose by what they make of a few random vectors.

    Each row is judged by its own size, so that one large entry hides nothing.
    """
    own = backend.resident(matrix)
    probes = backend.to_device(np.random.default_rng(0).normal(size=(matrix.shape[0], _PROBES)))
    turned = transposed(own) if is_sparse(own) else own.T
    image, mirrored = (backend.product(side, probes) for side in (own, turned))
    sizes = abs(image).max(axis=1)
    return not any_marked(abs(image - mirrored).max(axis=1) > _ROUNDING * sizes + _NOISE * sizes.max())


def _largest_entry(backend: Backend, matrix: Anywhere) -> float:
    own = backend.resident(matrix) if is_on_device(matrix) else matrix
    entries = own.data if is_sparse(own) else own
    if is_on_device(entries):
        entries = backend.xp.ascontiguousarray(entries)
    return max(float(entries.max()), -float(entries.min())) if entries.size else 0.0


def unit_for(largest: float) -> float:
    """Return 1, or a power of two near `largest` if squares of that might leave the range of floats."""
    is_safe = not largest or 1 / _SAFE < largest < _SAFE
    return 1.0 if is_safe else math.ldexp(1.0, math.frexp(largest)[1] - 1)


def largest_of(run: Run, *matrices: Anywhere) -> float:
    """Return the largest size of an entry."""
    return max(run.stage("checks", _largest_entry, matrix) for matrix in matrices)


def unit_of(run: Run, matrix: Anywhere) -> float:
    return unit_for(largest_of(run, matrix))


def in_units(run: Run, matrix: Anywhere, unit: float) -> Anywhere:
    """Divide by a power of two, which rounds nothing."""
    if unit == 1:
        return matrix
    own = run.stage("checks", in_float64, matrix) if is_on_device(matrix) else matrix.astype(float)
    return with_entries(own, own.data / unit) if is_sparse(own) else own / unit


def checked_square(data: Any, name: str) -> Anywhere:
    matrix = checked_matrix(data, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, but it is {matrix.shape[0]} × {matrix.shape[1]}.")
    return matrix


def symmetric(run: Run, matrix: Anywhere, name: str) -> Anywhere:
    """Return a square matrix in float64, having made sure that it is symmetric."""
    matrix = (
        run.stage("checks", in_float64, matrix) if is_on_device(matrix) else matrix.astype(float, copy=False)
    )
    if not run.stage("checks", _is_symmetric, matrix):
        raise InputError(f"{name} is not symmetric. Average it with its transpose.")
    return matrix


def similarities(run: Run, matrix: Anywhere) -> Anywhere:
    """Check a square matrix as the estimators check a precomputed one. A sound one stays on its device."""
    if is_on_device(matrix):
        matrix = run.stage("checks", in_float64, matrix)
        entries = matrix.data if is_sparse(matrix) else matrix
        if entries.size and float(entries.min()) >= 0 and run.stage("checks", _is_symmetric, matrix):
            return matrix
    return pairwise.checked_pairwise(fetch(matrix).astype(float, copy=False), run.findings)
