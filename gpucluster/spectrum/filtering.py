"""The largest eigenpairs of a large sparse matrix, by subspace iteration with a Chebyshev filter.

A product with a block reads the matrix once for all its vectors, and leaves no long basis to keep orthogonal.
For an approximate pair (θ, x) with the residual r, a polynomial gives p(A) x = p(θ) x + z, where z depends on
r alone. Only z is found in float32, so its rounding shrinks with the residual and limits no tolerance.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpucluster.spectrum.lanczos import LARGEST, Aim, Eigenpairs, Operator, largest_eigenpairs
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend, Chebyshev

_FILTERED_FROM = 20_000
"""Rows. Below, a Lanczos basis stays in cache."""
_LANES = 16
"""A block's width is a multiple of this, so that each of its rows fills whole cache lines."""
_BOUNDING_STEPS = 16
_FIRST_DEGREE, _HIGHEST_DEGREE = 6, 200
_SWAMPING = 1e4
"""The most that a leading vector may outweigh the others by, in their columns, after a filter."""
_SINGLE_ROUNDING = 1e-7
_STEPS_PER_RESTART = 25
"""The filter gives up after about the work that the caller allows to Lanczos."""
_ATTAINABLE = 1e-11
"""A residual, as a share of the spectrum's width."""


class _RitzPairs(NamedTuple):
    values: Host  # descending
    vectors: Device  # (rows, width)
    residuals: Device
    lengths: Host
    """Of the residuals."""


def _lowest_bound(backend: Backend, matrix: Device) -> float:
    """Estimate the lowest eigenvalue by a few Lanczos steps, and go a twentieth of the spectrum beyond it."""
    xp, start = backend.xp, np.random.default_rng(0).standard_normal(matrix.shape[0])
    earlier, vector = xp.zeros(len(start)), backend.to_device(start / np.linalg.norm(start))
    diagonal, beside = xp.zeros(_BOUNDING_STEPS), xp.zeros(_BOUNDING_STEPS + 1)
    for step in range(_BOUNDING_STEPS):
        image = backend.product(matrix, vector) - beside[step] * earlier
        diagonal[step] = image @ vector
        image -= diagonal[step] * vector
        beside[step + 1] = xp.sqrt(image @ image)
        earlier, vector = vector, image / (beside[step + 1] + 1e-300)
    values = linalg.eigvalsh_tridiagonal(backend.to_host(diagonal), backend.to_host(beside)[1:-1])
    return float(values[0] - (values[-1] - values[0]) / 20)


def _tiles(backend: Backend, block: Device) -> list[slice]:
    return backend.tiles(len(block), 64 * block.shape[1])


def _ritz_pairs(backend: Backend, matrix: Device, block: Device) -> _RitzPairs | None:
    """Turn a block into the best pairs in its span; None if its columns are no longer independent."""
    images = backend.product(matrix, block)

    def products(rows: slice) -> Device:
        return backend.xp.concatenate([block[rows].T @ block[rows], block[rows].T @ images[rows]])

    overlaps, projected = np.split(backend.to_host(backend.summed(products, _tiles(backend, block))), 2)
    scales = overlaps.diagonal() ** -0.5
    try:
        values, rotation = linalg.eigh(*(own * scales * scales[:, None] for own in (projected, overlaps)))
    except (linalg.LinAlgError, ValueError):
        return None
    values = values[::-1].copy()
    turn, rates = backend.to_device(rotation[:, ::-1] * scales[:, None]), backend.to_device(values)

    def rotate(rows: slice) -> Device:
        block[rows] = vectors = block[rows] @ turn
        images[rows] = residuals = images[rows] @ turn - vectors * rates
        return residuals.T @ residuals

    squares = backend.to_host(backend.summed(rotate, _tiles(backend, block))).diagonal()
    return _RitzPairs(values, block, images, np.sqrt(squares))


def _growth(value: Host, low: float, cut: float) -> Host:
    """Return the log of the factor by which a degree lifts an eigenvalue over those from `low` to `cut`."""
    return np.arccosh(1 + 2 * (value - cut) / (cut - low))


def _filter(
    backend: Backend, single: Device, pairs: _RitzPairs, low: float, degree: int, n_done: int
) -> None:
    """Apply the polynomial that is small from `low` to the last Ritz value to the vectors after `n_done`.

    They stay near length 1.
    """
    cut = pairs.values[-1]
    centre, factor = (cut + low) / 2, 4 / (cut - low)
    places = np.maximum((pairs.values[n_done:] - centre) * factor / 2, 1)
    heights = np.cosh(np.arange(degree + 1)[:, None] * np.arccosh(places))  # of each degree, at each value
    unit = pairs.lengths.max()  # keeps the corrections within float32's range
    recurrence = Chebyshev(centre, factor, heights[:-1] / heights[-1] / unit)
    if n_done:
        period = max(1, int(np.log(_SWAMPING / _SINGLE_ROUNDING) / 2 / _growth(pairs.values[0], low, cut)))
        recurrence = recurrence._replace(found=pairs.vectors[:, :n_done].astype(np.float32), period=period)
    corrections = backend.filtered_residuals(single, pairs.residuals[:, n_done:], recurrence)
    corrections *= unit
    pairs.vectors[:, n_done:] += corrections


def _by_filter(
    backend: Backend, matrix: Device, known: Host | None, count: int, tolerance: float, most_steps: int
) -> Eigenpairs | None:
    """Return the pairs, or None if the spectrum does not suit the filter."""
    low, single = _lowest_bound(backend, matrix), matrix.astype(np.float32)
    width = -(-(count + max(6, count // 2)) // _LANES) * _LANES
    block = backend.to_device(np.random.default_rng(0).random((matrix.shape[0], width)) - 0.5)
    locked = None if known is None else backend.to_device(np.ascontiguousarray(known.T))
    n_steps = degree = 0
    while n_steps < most_steps:
        if locked is not None:
            block -= locked @ (locked.T @ block)
        pairs = _ritz_pairs(backend, matrix, block)
        if pairs is None or not low < pairs.values[-1] < pairs.values[count - 1]:
            return None
        top, last, cut = pairs.values[0] + pairs.lengths[0], pairs.values[count - 1], pairs.values[-1]
        allowed = max(tolerance * abs(last), _ATTAINABLE * (top - low))
        excess = pairs.lengths[:count].max() / allowed
        if excess <= 1:
            pairs = _ritz_pairs(
                backend, matrix, pairs.vectors[:, :count].copy()
            )  # orthogonal to the last bit
            return pairs and Eigenpairs(pairs.values, backend.xp.ascontiguousarray(pairs.vectors.T), 0.0)
        needed = 1.1 * np.log(2 * excess) / _growth(last, low, cut) + 1  # a further round costs more
        if n_steps > most_steps / 10 and needed > 3 * most_steps:  # many eigenvalues tie with the last
            return None
        n_done = int(np.argmax(pairs.lengths > allowed))
        # A vector's trace in the other columns is about as large as its own residual.
        traces = np.maximum(pairs.lengths / (top - low), _SINGLE_ROUNDING)
        bearable = (np.log(_SWAMPING / traces) / _growth(pairs.values + pairs.lengths, low, cut))[
            n_done:
        ].min()
        degree = max(2, int(min(needed, bearable, max(_FIRST_DEGREE, 2 * degree), _HIGHEST_DEGREE)))
        _filter(backend, single, pairs, low, degree, n_done=n_done)
        block = pairs.vectors
        n_steps += degree + _FIRST_DEGREE  # finding the Ritz pairs costs about as much
    return None


def largest_of_sparse(
    backend: Backend,
    matrix: Device,
    count: int,
    tolerance: float,
    restarts: int,
    known: Host | None = None,
    aim: Aim = LARGEST,
) -> Eigenpairs:
    """Do what `largest_eigenpairs` does, for a CSR matrix. `known` is as in an `Operator`."""
    operator = Operator(matrix.shape[0], partial(backend.product, matrix), known)
    # The filter lifts only the top of the spectrum. It starts from a whole block, so one vector is no help.
    if operator.size >= max(_FILTERED_FROM, 50 * count) and matrix.nnz and aim.merit is LARGEST.merit:
        pairs = _by_filter(backend, matrix, known, count, tolerance, _STEPS_PER_RESTART * restarts)
        if pairs is not None:
            return pairs
    return largest_eigenpairs(backend, operator, count, tolerance, restarts, aim)
