"""Check a precomputed matrix of distances or similarities."""

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import HostMatrix, densified, with_entries
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings

_ROUNDING = 1e-6
"""Errors up to this share of the largest entry come from float32, or from writing a matrix as text."""
_NOISE = 1e-14
"""And up to this share from float64, even in a row that should be all zeros."""
_SIMILARITIES = (
    "The matrix has ones on its diagonal, so it holds correlations or similarities, and not distances. "
    "Use affinity='precomputed', or give 1 − R."
)


def _is_square(matrix: HostMatrix) -> bool:
    return matrix.shape[0] == matrix.shape[1]


def _has_unit_diagonal(matrix: HostMatrix) -> bool:
    return _is_square(matrix) and bool(
        abs(matrix.diagonal() - 1).max() <= _ROUNDING and abs(matrix).max() <= 1 + _ROUNDING
    )


def has_signed_correlations(matrix: HostMatrix) -> bool:
    return not sparse.issparse(matrix) and _has_unit_diagonal(matrix) and matrix.min() < -_ROUNDING


def has_positive_correlations(matrix: HostMatrix) -> bool:
    """Tell correlations from a graph, which has zeros, and from blocks of ones."""
    if sparse.issparse(matrix) or not _has_unit_diagonal(matrix):
        return False
    return bool(matrix.min() > 0 and np.count_nonzero(matrix >= 1 - _ROUNDING) < 2 * len(matrix))


def correlation_distances(matrix: HostMatrix) -> HostMatrix:
    distances = 1 - matrix
    distances[distances < 1e-12] = 0
    return distances


def _symmetric_lists(lists: HostMatrix, *, distances: bool) -> HostMatrix:
    """Join lists of nearest neighbours as scikit-learn does. A stored distance of zero must stay stored."""
    if not distances:
        return sparse.csr_array((lists + lists.T) / 2)
    lists = with_entries(lists, np.maximum(lists.data, 1e-150))
    return sparse.csr_array(lists.maximum(lists.T))


def _first_asymmetry(matrix: HostMatrix) -> tuple[int, int] | None:
    """Judge each row by its own largest entry, so that a large one elsewhere hides nothing."""
    step = len(matrix.indptr) if sparse.issparse(matrix) else 512
    floor = _NOISE * matrix.max()
    for start in range(0, matrix.shape[0], step):
        rows = matrix[start : start + step]
        difference = abs(rows - matrix[:, start : start + step].T)
        worst, largest = (densified(own.max(axis=1)).ravel() for own in (difference, rows))
        if (is_asymmetric := worst > np.maximum(_ROUNDING * largest, floor)).any():
            row = int(is_asymmetric.argmax())
            return start + row, int(difference[[row]].argmax())
    return None


def checked_pairwise(
    matrix: HostMatrix, findings: Findings, *, square: bool = True, distances: bool = False
) -> HostMatrix:
    """Refuse a matrix that is not square, negative or asymmetric, beyond rounding and kNN lists."""
    if square and not _is_square(matrix):
        raise InputError(
            f"A precomputed matrix must be square, but this one is not square: {matrix.shape[0]} × "
            f"{matrix.shape[1]}. For items × features, do not use 'precomputed'."
        )
    if mistaken := square and distances and _has_unit_diagonal(matrix):
        findings.add(_SIMILARITIES)
    if (lowest := matrix.min()) < -_ROUNDING * matrix.max():
        row, column = divmod(int(matrix.argmin()), matrix.shape[1])
        raise InputError(
            f"Negative values in data: the precomputed matrix has the negative entry {lowest:g} at row "
            f"{row}, column {column}. {_SIMILARITIES if mistaken else 'Clip or shift it.'}"
        )
    if lowest < 0:
        matrix = (
            with_entries(matrix, np.maximum(matrix.data, 0))
            if sparse.issparse(matrix)
            else np.maximum(matrix, 0)
        )
    if not square or (place := _first_asymmetry(matrix)) is None:
        return matrix
    if sparse.issparse(matrix) and np.ptp(np.diff(matrix.indptr)) == 0:
        return _symmetric_lists(matrix, distances=distances)
    raise InputError(
        f"The precomputed matrix is not symmetric: entries {place} and {place[::-1]} differ. Average it "
        "with its transpose."
    )
