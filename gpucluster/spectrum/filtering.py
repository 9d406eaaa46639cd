"""Lanczos on a Chebyshev polynomial of a large sparse operator.

Keeping a long basis orthogonal costs several sparse products. A polynomial that is small on the unwanted
eigenvalues and steep above them buys far fewer Lanczos steps with slightly more products.
"""

import numpy as np

from gpucluster.spectrum.lanczos import Eigenpairs, Operator, largest_eigenpairs
from gpucluster_backends.arrays import Device, squared_lengths
from gpucluster_backends.protocol import Backend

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


def _lowest_bound(backend: Backend, operator: Operator, top: float) -> float:
    """Estimate the lowest eigenvalue by power iteration, and go a tenth of the spectrum beyond it."""
    vector = backend.to_device(np.random.default_rng(0).standard_normal(operator.size))
    for _ in range(_POWER_STEPS):
        vector = vector / backend.xp.sqrt(vector @ vector)
        vector = top * vector - operator.apply(vector)
    return top - 1.1 * float(backend.xp.sqrt(vector @ vector))


def _chebyshev(operator: Operator, low: float, cut: float, degree: int) -> Operator:
    """The degree is odd, so that an eigenvalue below `low` cannot come out among the largest."""
    centre, factor = (cut + low) / 2, 4 / (cut - low)

    def twice_scaled(vectors: Device) -> Device:
        images = operator.apply(vectors)
        images -= centre * vectors
        images *= factor
        return images

    def apply(vectors: Device) -> Device:
        before, last = vectors, twice_scaled(vectors) / 2
        for _ in range(degree - 1):
            following = twice_scaled(last)
            following -= before
            before, last = last, following
        return last

    return operator._replace(apply=apply)


def _by_filter(
    backend: Backend, operator: Operator, rough: Eigenpairs, count: int, limits: tuple[float, int]
) -> Eigenpairs | None:
    """Return the pairs, or None if the operator's own residuals do not bear them out."""
    (tolerance, restarts), top, cut = limits, rough.values[0], rough.values[-1]
    # A Ritz value lies below the eigenvalue of its rank, so all that are wanted lie above the cut.
    if not (low := _lowest_bound(backend, operator, top)) < cut < top:
        return None
    growth = np.arccosh(1 + 2 * (top - cut) / (cut - low))
    if (degree := (int(min(_HIGHEST_DEGREE, np.arccosh(_RANGE) / growth)) - 1) | 1) < 3:
        return None
    allowed = max(tolerance * min(abs(rough.values[[0, count - 1]])), _ATTAINABLE * (top - low))
    found = largest_eigenpairs(
        backend, _chebyshev(operator, low, cut, degree), count, allowed / (top - low), restarts
    )
    images = operator.apply(backend.xp.ascontiguousarray(found.vectors.T)).T
    values = (images * found.vectors).sum(axis=1)
    residual = float(squared_lengths(images - values[:, None] * found.vectors).max()) ** 0.5
    order = np.argsort(-backend.to_host(values), kind="stable")
    pairs = Eigenpairs(backend.to_host(values)[order], found.vectors[backend.to_device(order)], 0.0)
    is_sound = residual <= max(tolerance * abs(pairs.values[-1]), _ATTAINABLE * (top - low))
    return pairs if is_sound and not found.residual else None


def largest_of_sparse(
    backend: Backend, operator: Operator, count: int, tolerance: float, restarts: int
) -> Eigenpairs:
    """Do what `largest_eigenpairs` does, for an operator whose products are cheap."""
    if operator.size >= max(_FILTERED_FROM, 50 * count):
        rough = largest_eigenpairs(backend, operator, count + _SPARE, tolerance, _FIRST_RESTARTS)
        if not rough.residual:
            return Eigenpairs(rough.values[:count], rough.vectors[:count], 0.0)
        if (pairs := _by_filter(backend, operator, rough, count, (tolerance, restarts))) is not None:
            return pairs
    return largest_eigenpairs(backend, operator, count, tolerance, restarts)
