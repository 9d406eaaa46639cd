"""A few eigenpairs of a symmetric matrix."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.estimator import settings
from gpucluster.execution.costs import stored_entries
from gpucluster.execution.run import Run
from gpucluster.functions.backends import get_backend
from gpucluster.functions.calls import (
    call_on,
    checked_square,
    in_units,
    placed_like,
    symmetric,
    unit_for,
    unit_of,
)
from gpucluster.graph.edges import matrix_components, off_diagonal
from gpucluster.graph.partitions import renumbered
from gpucluster.spectrum.filtering import largest_of_sparse
from gpucluster.spectrum.lanczos import Eigenpairs, Operator, largest_eigenpairs, note_unconverged
from gpucluster.spectrum.modes import Chain, slow_modes, zero_modes
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    entry_rows,
    fetch,
    is_on_device,
    is_sparse,
    row_sums,
    with_entries,
)
from gpucluster_backends.errors import InputError
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import any_marked, count_marked

_SECONDS_PER_ENTRY = 5e-7
"""Some hundreds of products on a CPU."""
_ASYMMETRY = 1e-5
_RESTARTS = 1000
_RESTARTS_BEFORE_FACTORISING = 100


class Eigensystem(NamedTuple):
    values: Any
    vectors: Any


class _Wanted(NamedTuple):
    n_pairs: int
    sign: float
    """1 for the largest eigenvalues, and −1 for the smallest; over its unit, for an extreme operator."""
    masses: Host
    tolerance: float


def _is_operator(matrix: Any) -> bool:
    return hasattr(matrix, "matvec") and hasattr(matrix, "shape")


def _product(backend: Backend, matrix: Any, vectors: Device) -> Device:
    if not _is_operator(matrix):
        return backend.product(backend.resident(matrix), vectors)
    # CuPy's operators take its arrays, and all others NumPy's.
    return (
        matrix @ vectors if is_on_device(matrix) else backend.to_device(np.asarray(matrix @ fetch(vectors)))
    )


def _by_lanczos(
    backend: Backend, matrix: Any, wanted: _Wanted, restarts: int, known: Host | None
) -> tuple[Eigenpairs, Device]:
    """Return the pairs of ± M^(−1/2) A M^(−1/2), and the vectors of A as ascending columns.

    The rows of `known` are its vectors of the eigenvalue 0, if those lead.
    """
    scale = backend.to_device(wanted.masses**-0.5)
    signed_scale, is_plain = wanted.sign * scale, bool((wanted.masses == 1).all())

    def apply(vectors: Device) -> Device:
        if is_plain and wanted.sign > 0 and not _is_operator(matrix):
            return _product(backend, matrix, vectors)
        if is_plain:
            return wanted.sign * _product(backend, matrix, vectors)
        shape = (-1,) if vectors.ndim == 1 else (-1, 1)
        return signed_scale.reshape(shape) * _product(backend, matrix, scale.reshape(shape) * vectors)

    limits = (wanted.n_pairs - (0 if known is None else len(known)), wanted.tolerance, restarts)
    if is_sparse(matrix):  # scaled once, so that each step is a bare product
        own = backend.resident(matrix)
        if not is_plain or wanted.sign < 0:
            own = with_entries(own, own.data * (signed_scale[entry_rows(own)] * scale[own.indices]))
        pairs = largest_of_sparse(backend, own, *limits, known)
    else:
        pairs = largest_eigenpairs(backend, Operator(len(scale), apply, known), *limits)
    if known is not None:
        vectors = backend.xp.concatenate([backend.to_device(known), pairs.vectors])
        pairs = Eigenpairs(
            np.append(np.zeros(len(known)), np.minimum(pairs.values, 0)), vectors, pairs.residual
        )
    ascending = pairs.vectors[::-1] if wanted.sign > 0 else pairs.vectors
    return pairs, backend.xp.ascontiguousarray((ascending * scale).T)


def _is_rate_matrix(backend: Backend, matrix: Anywhere) -> bool:
    """Tell whether the rows sum to 0 and nothing off the diagonal is positive."""
    own = backend.resident(matrix)
    entries = own.data if is_sparse(own) else own
    if not entries.size or not (largest := float(abs(entries).max())):
        return False
    if float(abs(row_sums(own)).max()) > 1e-12 * largest:
        return False
    if is_sparse(own):
        return not any_marked((entries > 0) & (entry_rows(own) != own.indices))
    items = backend.xp.arange(len(own))
    return count_marked(own > 0) == count_marked(own[items, items] > 0)


def _linked_parts(backend: Backend, matrix: Anywhere) -> Host:
    own = backend.resident(matrix)
    return matrix_components(backend, with_entries(own, -own.data) if is_sparse(own) else -own, 0.0)


def _by_slow_modes(run: Run, matrix: Anywhere, components: Host, wanted: _Wanted) -> Eigensystem:
    """Use what the estimators know of a rate matrix: its zero modes, and when to factorise it."""
    chain = Chain(off_diagonal(-fetch(matrix)), wanted.masses)
    rates, vectors = run.stage("spectrum", slow_modes, chain, components, wanted.n_pairs, wanted.tolerance)
    return Eigensystem(rates, vectors / np.sqrt(wanted.masses.sum()))


def _slowest_of_rates(run: Run, matrix: Anywhere, wanted: _Wanted) -> Eigensystem:
    """A rate matrix has a zero mode for each component, so no small eigenvalue need be taken for one."""
    components = renumbered(run.stage("components", _linked_parts, matrix))
    # Of more zero modes than are wanted, any will do, so the smallest components count as one.
    components = np.minimum(components, wanted.n_pairs - 1)
    if is_on_device(matrix) and components.max() + 1 < wanted.n_pairs:
        known = zero_modes(wanted.masses, components)
        pairs, vectors = run.stage(
            "spectrum", _by_lanczos, matrix, wanted, _RESTARTS_BEFORE_FACTORISING, known
        )
        if not pairs.residual:
            return Eigensystem(abs(pairs.values), vectors)
    return _by_slow_modes(run, matrix, components, wanted)  # a stiff one needs factors, which need the host


def _solve(run: Run, matrix: Any, wanted: _Wanted) -> Eigensystem:
    if wanted.sign < 0 and not _is_operator(matrix) and run.stage("checks", _is_rate_matrix, matrix):
        return _slowest_of_rates(run, matrix, wanted)
    pairs, vectors = run.stage("spectrum", _by_lanczos, matrix, wanted, _RESTARTS, None)
    note_unconverged(run.backend, pairs)
    return Eigensystem(np.sort(np.sign(wanted.sign) * pairs.values), vectors)


def _probe_operator(backend: Backend, operator: Any) -> float:
    """Refuse an operator that is not real, finite and symmetric. Return the size of its products."""
    probes = np.random.default_rng(0).normal(size=(operator.shape[0], 2))
    given = backend.to_device(probes) if is_on_device(operator) else probes
    images = np.asarray(fetch(operator @ given))
    if images.dtype.kind == "c" or not np.isfinite(images).all():
        raise InputError("A must give real and finite products. Complex operators are not supported.")
    size = float(abs(images).max())
    images = images / (size or 1.0)
    # Both sides sum as many terms as the lengths do, so their rounding is a small share of those.
    if abs(probes[:, 0] @ images[:, 1] - probes[:, 1] @ images[:, 0]) > _ASYMMETRY * np.linalg.norm(images):
        raise InputError("A is not symmetric. Average it with its transpose.")
    return size


def _checked_masses(masses: Any, size: int) -> Host:
    """Take them as a vector, or as a diagonal matrix."""
    masses = fetch(masses)
    if is_sparse(masses) or np.shape(masses) == (size, size):
        matrix = sparse.csr_array(masses)
        if matrix.shape != (size, size) or matrix.count_nonzero() != np.count_nonzero(matrix.diagonal()):
            raise InputError(f"M must be {size} positive masses, or a diagonal matrix of them.")
        masses = matrix.diagonal()
    return settings.positive_per_item("M", masses, size)


def eigsh(
    A: Any,
    k: int = 6,
    *,
    M: Any = None,
    which: str = "LA",
    tol: float = 0.0,
    backend: str = "auto",
    n_jobs: int | None = None,
) -> Eigensystem:
    """Find `k` eigenpairs of a symmetric matrix, as SciPy's `eigsh` does.

    That is by Lanczos, or for a large sparse matrix by filtered subspace iteration.
    Repeated eigenvalues are found as often as they occur. A solver that stops short gives a
    `ConvergenceWarning`.

    Parameters
    ----------
    A : (n, n), dense, sparse or a linear operator
    k : int
        From 1 to n.
    M : (n,), a diagonal (n, n), or None
        Positive masses, for the problem A v = λ diag(M) v.
    which : {"LA", "SA"}
        The largest eigenvalues, or the smallest.
    tol : float
        The residual allowed, as a share of the innermost eigenvalue found. 0 is 1e-9.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    values : (k,)
        Ascending.
    vectors : (n, k)
        Orthonormal under `M`. Both are CuPy arrays if `A` is on a GPU.

    Examples
    --------
    >>> eigsh([[2, 1, 0], [1, 2, 0], [0, 0, 3]], 2).values.round(9).tolist()
    [3.0, 3.0]
    """
    settings.one_of("which", which, ("LA", "SA"))
    settings.number("tol", tol, 0, 1)
    matrix = A if _is_operator(A) else checked_square(A, "A")
    size = matrix.shape[0]
    if matrix.shape != (size, size):
        raise InputError(f"A must be square, but it is {size} × {matrix.shape[1]}.")
    settings.whole("k", k, 1, size)
    masses = np.ones(size) if M is None else _checked_masses(M, size)
    mass_unit = unit_for(masses.max())
    wanted = _Wanted(int(k), 1.0 if which == "LA" else -1.0, masses / mass_unit, tol or 1e-9)
    # An operator has no array to say where the results should go, so one is made.
    home = get_backend("cuda").xp.empty(1) if _is_operator(A) and is_on_device(A) else A
    seconds = 0.0 if _is_operator(A) else _SECONDS_PER_ENTRY * stored_entries(matrix)
    with call_on(backend, n_jobs, home, seconds) as run:
        if _is_operator(A):
            unit = unit_for(run.stage("checks", _probe_operator, A))
            wanted = wanted._replace(sign=wanted.sign / unit)
        else:
            unit = unit_of(run, matrix)
            matrix = symmetric(run, in_units(run, matrix, unit), "A")
        values, vectors = _solve(run, matrix, wanted)
        values, vectors = values * (unit / mass_unit), vectors * mass_unit**-0.5
        return Eigensystem(placed_like(home, values), placed_like(home, vectors))
