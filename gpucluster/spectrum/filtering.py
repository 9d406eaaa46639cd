"""Lanczos on a Chebyshev polynomial of a large sparse matrix.

Keeping a long basis orthogonal costs several sparse products. A polynomial that is small on the unwanted
eigenvalues and steep above them buys far fewer Lanczos steps with slightly more products.
"""

from functools import partial

import numpy as np

from gpucluster.spectrum.lanczos import Eigenpairs, Operator, largest_eigenpairs
from gpucluster_backends.arrays import Device, Host, squared_lengths
from gpucluster_backends.protocol import Backend, Recurrence
from gpucluster_backends.reductions import sum_down

_FILTERED_FROM = 20_000
"""Rows. Below, the basis stays in cache."""
_SPARE = 6
_FIRST_RESTARTS = 3
_POWER_STEPS = 20
_HIGHEST_DEGREE = 12
_RANGE = 1e3
"""Of the polynomial over the wanted eigenvalues. The last of them loses that many times the rounding."""
_ATTAINABLE = 1e-11
"""A residual, as a share of the spectrum's width."""


def _lowest_bound(backend: Backend, matrix: Device, top: float) -> float:
    """Estimate the lowest eigenvalue by power iteration, and go a tenth of the spectrum beyond it."""
    vector = backend.to_device(np.random.default_rng(0).standard_normal(matrix.shape[0]))
    for _ in range(_POWER_STEPS):
        vector = vector / backend.xp.sqrt(vector @ vector)
        vector = backend.recurrence_step(matrix, vector, Recurrence(top, -1.0, None))
    return top - 1.1 * float(backend.xp.sqrt(vector @ vector))


def _chebyshev(
    backend: Backend, matrix: Device, low: float, cut: float, degree: int, vectors: Device
) -> Device:
    """The degree is odd, so that an eigenvalue below `low` cannot come out among the largest."""
    centre, factor = (cut + low) / 2, 4 / (cut - low)
    before = vectors
    last = backend.recurrence_step(matrix, vectors, Recurrence(centre, factor / 2, None))
    for _ in range(degree - 1):
        before, last = last, backend.recurrence_step(matrix, last, Recurrence(centre, factor, before))
    return last


def _by_filter(
    backend: Backend,
    matrix: Device,
    known: Host | None,
    rough: Eigenpairs,
    count: int,
    limits: tuple[float, int],
) -> Eigenpairs | None:
    """Return the pairs, or None if the matrix's own residuals do not bear them out."""
    (tolerance, restarts), top, cut = limits, rough.values[0], rough.values[-1]
    # A Ritz value lies below the eigenvalue of its rank, so all that are wanted lie above the cut.
    if not (low := _lowest_bound(backend, matrix, top)) < cut < top:
        return None
    growth = np.arccosh(1 + 2 * (top - cut) / (cut - low))
    if (degree := (int(min(_HIGHEST_DEGREE, np.arccosh(_RANGE) / growth)) - 1) | 1) < 3:
        return None
    allowed = max(tolerance * min(abs(rough.values[[0, count - 1]])), _ATTAINABLE * (top - low))
    polynomial = Operator(matrix.shape[0], partial(_chebyshev, backend, matrix, low, cut, degree), known)
    found = largest_eigenpairs(backend, polynomial, count, allowed / (top - low), restarts)
    images = backend.product(matrix, backend.xp.ascontiguousarray(found.vectors.T)).T
    values = sum_down((images * found.vectors).T)
    residual = float(squared_lengths(images - values[:, None] * found.vectors).max()) ** 0.5
    order = np.argsort(-backend.to_host(values), kind="stable")
    pairs = Eigenpairs(backend.to_host(values)[order], found.vectors[backend.to_device(order)], 0.0)
    is_sound = residual <= max(tolerance * abs(pairs.values[-1]), _ATTAINABLE * (top - low))
    return pairs if is_sound and not found.residual else None


def largest_of_sparse(
    backend: Backend, matrix: Device, count: int, tolerance: float, restarts: int, known: Host | None = None
) -> Eigenpairs:
    """Do what `largest_eigenpairs` does, for a CSR matrix. `known` is as in an `Operator`."""
    operator = Operator(matrix.shape[0], partial(backend.product, matrix), known)
    if operator.size >= max(_FILTERED_FROM, 50 * count):
        rough = largest_eigenpairs(backend, operator, count + _SPARE, tolerance, _FIRST_RESTARTS)
        if not rough.residual:
            return Eigenpairs(rough.values[:count], rough.vectors[:count], 0.0)
        if (pairs := _by_filter(backend, matrix, known, rough, count, (tolerance, restarts))) is not None:
            return pairs
    return largest_eigenpairs(backend, operator, count, tolerance, restarts)
