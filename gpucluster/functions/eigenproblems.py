"""Check the parts of an eigenproblem as a user gives them: matrices, operators and masses."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from gpucluster.estimator import settings
from gpucluster.execution.run import Run
from gpucluster.functions.calls import checked_square, in_units, symmetric, unit_for, unit_of
from gpucluster.spectrum.pencils import Side
from gpucluster_backends.arrays import Anywhere, Host, fetch, is_on_device, is_sparse
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import on_host
from gpucluster_backends.protocol import Backend

_ASYMMETRY = 1e-5


def is_operator(matrix: Any) -> bool:
    return hasattr(matrix, "matvec") and hasattr(matrix, "shape")


def checked_shape(given: Any, name: str, size: int | None = None) -> Any:
    """Return a square matrix or operator, which must have `size` rows if that is given."""
    if is_operator(given) and not hasattr(given, "__matmul__"):  # SciPy asks for no more than matvec
        given = aslinearoperator(given)
    matrix = given if is_operator(given) else checked_square(given, name)
    n_rows, n_columns = matrix.shape
    if n_rows != n_columns:
        raise InputError(f"{name} must be square, but it is {n_rows} × {n_columns}.")
    if size not in (None, n_rows):
        raise InputError(f"{name} must be {size} × {size}, as A is, but it is {n_rows} × {n_columns}.")
    return matrix


def product(backend: Backend, matrix: Any, vectors: Anywhere) -> Anywhere:
    if not is_operator(matrix):
        return backend.product(backend.resident(matrix), vectors)
    # CuPy's operators take its arrays, and all others NumPy's.
    if is_on_device(matrix):
        return matrix @ vectors
    return backend.to_device(np.asarray(matrix @ fetch(vectors), float))


def host_product(backend: Backend, matrix: Any, vectors: Host) -> Host:
    """Multiply where the matrix lives."""
    if not vectors.size:
        return vectors
    if not is_on_device(matrix):
        return product(backend.host, matrix, vectors)
    return backend.to_host(product(backend, matrix, backend.to_device(np.ascontiguousarray(vectors))))


def _probe_operator(backend: Backend, operator: Any, name: str) -> float:
    """Refuse an operator that is not real, finite and symmetric. Return the size of its products."""
    probes = np.random.default_rng(0).normal(size=(operator.shape[0], 2))
    given = backend.to_device(probes) if is_on_device(operator) else probes
    images = np.asarray(fetch(operator @ given))
    if images.dtype.kind == "c" or not np.isfinite(images).all():
        raise InputError(f"{name} must give real and finite products. Complex operators are not supported.")
    size = float(abs(images).max())
    images = images / (size or 1.0)
    # Both sides sum as many terms as the lengths do, so their rounding is a small share of those.
    if abs(probes[:, 0] @ images[:, 1] - probes[:, 1] @ images[:, 0]) > _ASYMMETRY * np.linalg.norm(images):
        raise InputError(f"{name} is not symmetric. Average it with its transpose.")
    return size


class Scaled(NamedTuple):
    """A symmetric matrix or operator at a size whose squares are safe."""

    matrix: Any
    unit: float
    """What the given one is divided by."""

    @classmethod
    def of(cls, run: Run, matrix: Any, name: str) -> "Scaled":
        if is_operator(matrix):
            return cls(matrix, unit_for(run.stage("checks", _probe_operator, matrix, name)))
        unit = unit_of(run, matrix)
        return cls(symmetric(run, in_units(run, matrix, unit), name), unit)

    @property
    def factor(self) -> float:
        """What its products still need. A matrix's entries have been divided already."""
        return 1 / self.unit if is_operator(self.matrix) else 1.0

    def side(self, backend: Backend) -> Side:
        def times(vectors: Host) -> Host:
            return self.factor * host_product(backend, self.matrix, vectors)

        probe = np.random.default_rng(0).normal(size=self.matrix.shape[0])
        norm = float(np.linalg.norm(times(probe)) / np.linalg.norm(probe))
        return Side(times, None if is_operator(self.matrix) else self.matrix, norm or 1.0)


def diagonal_masses(given: Any, size: int) -> Host | None:
    """Return M's diagonal if M is a vector, or a matrix with no other entry and only positive ones there."""
    if is_operator(given):
        return None
    if len(given.shape if hasattr(given, "shape") else np.shape(given)) < 2:
        return settings.positive_per_item("M", given, size)
    matrix = fetch(checked_shape(given, "M", size))
    diagonal = np.asarray(matrix.diagonal(), float)
    n_entries = matrix.count_nonzero() if is_sparse(matrix) else np.count_nonzero(matrix)
    return diagonal if n_entries == size and diagonal.min() > 0 else None


def checked_start(given: Any, size: int) -> Host | None:
    if given is None:
        return None
    start = np.asarray(on_host(given))
    if (
        start.dtype.kind not in "biuf"
        or start.size != size
        or not np.isfinite(start).all()
        or not start.any()
    ):
        raise InputError(f"v0 must hold {size} real and finite numbers, not all of them zero.")
    return start.astype(float).ravel()
