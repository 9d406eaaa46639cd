"""A few eigenpairs of a symmetric matrix."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gpucluster.estimator import settings
from gpucluster.execution.costs import stored_entries
from gpucluster.execution.run import Run
from gpucluster.functions.backends import get_backend
from gpucluster.functions.calls import call_on, placed_like, unit_for
from gpucluster.functions.eigenproblems import (
    Scaled,
    checked_shape,
    checked_start,
    diagonal_masses,
    host_product,
    is_operator,
    product,
)
from gpucluster.graph.edges import matrix_components, off_diagonal
from gpucluster.graph.partitions import renumbered
from gpucluster.spectrum.filtering import largest_of_sparse
from gpucluster.spectrum.lanczos import Aim, Eigenpairs, Operator, largest_eigenpairs, note_unconverged
from gpucluster.spectrum.modes import Chain, slow_modes, zero_modes
from gpucluster.spectrum.pencils import MODES, Mode, Pencil, pencil_eigenpairs
from gpucluster.spectrum.selection import WHICH, Which, select
from gpucluster_backends.arrays import (
    Anywhere,
    Host,
    entry_rows,
    fetch,
    is_on_device,
    is_sparse,
    row_sums,
    with_entries,
)
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import native
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import any_marked, count_marked

_SECONDS_PER_ENTRY = 5e-7
"""Some hundreds of products on a CPU."""
_RESTARTS = 1000
_RESTARTS_BEFORE_FACTORISING = 100
_ROUNDING = 1e-10
"""A negative eigenvalue this small beside the matrix is a zero."""


class Eigensystem(NamedTuple):
    values: NDArray[np.float64]
    vectors: NDArray[np.float64]


class _Wanted(NamedTuple):
    n_pairs: int
    which: str
    tolerance: float
    restarts: int
    start: Host | None

    def before_factorising(self, which: str) -> "_Wanted":
        return self._replace(which=which, restarts=min(self.restarts, _RESTARTS_BEFORE_FACTORISING))


class _Shift(NamedTuple):
    sigma: float | None
    mode: str
    inverse: Any
    """OPinv, or without a sigma Minv."""


def _by_products(
    backend: Backend, given: Scaled, masses: Host, wanted: _Wanted, zeros: Host | None = None
) -> Eigenpairs:
    """Solve on the backend, as M^(−1/2) A M^(−1/2).

    `zeros` holds its vectors of the eigenvalue 0, if those lead.
    """
    matrix, scale, is_plain = given.matrix, backend.to_device(masses**-0.5), bool((masses == 1).all())

    def search(sign: float, aim: Aim, count: int, known: Host | None) -> Eigenpairs:
        known = zeros if known is None else known
        factor = sign * given.factor
        limits = (count, wanted.tolerance, wanted.restarts)
        if is_sparse(matrix):  # scaled once, so that each step is a bare product
            own = backend.resident(matrix)
            if not is_plain or factor != 1:
                own = with_entries(own, own.data * ((factor * scale)[entry_rows(own)] * scale[own.indices]))
            return largest_of_sparse(backend, own, *limits, known, aim)

        def apply(vectors: Anywhere) -> Anywhere:
            if is_plain and factor == 1 and not is_operator(matrix):
                return product(backend, matrix, vectors)
            if is_plain:
                return factor * product(backend, matrix, vectors)
            own = scale.reshape((-1,) if vectors.ndim == 1 else (-1, 1))
            return factor * own * product(backend, matrix, own * vectors)

        return largest_eigenpairs(backend, Operator(len(scale), apply, known), *limits, aim)

    start = None if wanted.start is None else wanted.start * masses**0.5
    pairs = select(
        backend, search, wanted.which, wanted.n_pairs - (0 if zeros is None else len(zeros)), start
    )
    if zeros is not None:
        vectors = backend.xp.concatenate([backend.to_device(zeros), pairs.vectors])
        pairs = Eigenpairs(
            np.append(np.zeros(len(zeros)), np.maximum(pairs.values, 0)), vectors, pairs.residual
        )
    return pairs._replace(vectors=pairs.vectors * scale)


def _by_solves(
    backend: Backend, given: Scaled, mass: Scaled | None, shift: _Shift, wanted: _Wanted
) -> Eigenpairs:
    """`shift` is in the units of the problem as it was given."""
    mass_unit = 1.0 if mass is None else mass.unit
    sigma = None if shift.sigma is None else shift.sigma * mass_unit / given.unit
    inverse_unit = mass_unit if sigma is None else given.unit

    def solve(vectors: Host) -> Host:
        return inverse_unit * host_product(backend, shift.inverse, vectors)

    pencil = Pencil(
        size=given.matrix.shape[0],
        stiffness=given.side(backend),
        mass=None if mass is None else mass.side(backend),
        shift=sigma,
        mode=shift.mode,
        solve=None if shift.inverse is None else solve,
    )
    limits = (wanted.tolerance, wanted.restarts)
    return pencil_eigenpairs(backend, pencil, wanted.which, wanted.n_pairs, limits, wanted.start)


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


def _slowest_of_rates(run: Run, given: Scaled, masses: Host, wanted: _Wanted) -> Eigenpairs:
    """A rate matrix has a zero mode for each component, so no small eigenvalue need be taken for one."""
    components = renumbered(run.stage("components", _linked_parts, given.matrix))
    # Of more zero modes than are wanted, any will do, so the smallest components count as one.
    components = np.minimum(components, wanted.n_pairs - 1)
    if is_on_device(given.matrix) and components.max() + 1 < wanted.n_pairs:
        zeros = zero_modes(masses, components)
        pairs = run.stage("spectrum", _by_products, given, masses, wanted.before_factorising("SA"), zeros)
        if not pairs.residual:
            return pairs
    # The estimators' solver knows when to factorise, which needs the host.
    chain = Chain(off_diagonal(-fetch(given.matrix)), masses)
    rates, vectors = run.stage("spectrum", slow_modes, chain, components, wanted.n_pairs, wanted.tolerance)
    return Eigenpairs(rates, vectors.T / np.sqrt(masses.sum()), 0.0)


def _nearest_to_zero(
    run: Run, given: Scaled, mass: Scaled | None, masses: Host | None, wanted: _Wanted
) -> Eigenpairs:
    """They lie inside the spectrum, where only a shift reaches quickly, unless none is negative."""
    if masses is not None:
        lowest = run.stage("spectrum", _by_products, given, masses, wanted.before_factorising("SA"))
        norm = run.stage("checks", given.side).norm / masses.min()
        if not lowest.residual and lowest.values.min() >= -_ROUNDING * norm:
            return lowest
    return run.stage(
        "spectrum", _by_solves, given, mass, _Shift(0.0, "normal", None), wanted._replace(which="LM")
    )


def _solve(
    run: Run, given: Scaled, mass: Scaled | None, masses: Host | None, shift: _Shift, wanted: _Wanted
) -> Eigenpairs:
    """`masses` is the diagonal of `mass`, where that has no other entries."""
    if shift.sigma is not None or (masses is None and wanted.which != "SM"):
        return run.stage("spectrum", _by_solves, given, mass, shift, wanted)
    may_be_rates = masses is not None and wanted.which in ("SA", "SM") and not is_operator(given.matrix)
    if may_be_rates and run.stage("checks", _is_rate_matrix, given.matrix):
        assert masses is not None
        return _slowest_of_rates(run, given, masses, wanted)
    if wanted.which == "SM":
        return _nearest_to_zero(run, given, mass, masses, wanted)
    return run.stage("spectrum", _by_products, given, masses, wanted)


def _checked_shift(size: int, sigma: Any, mode: str, M: Any, Minv: Any, OPinv: Any) -> _Shift:
    settings.one_of("mode", mode, MODES)
    if sigma is None:
        if OPinv is not None or (Minv is not None and M is None):
            raise InputError("OPinv needs a sigma, and Minv an M.")
        return _Shift(None, "normal", None if Minv is None else checked_shape(native(Minv), "Minv", size))
    if isinstance(sigma, bool) or not isinstance(sigma, Real) or not math.isfinite(sigma):
        raise InputError(f"sigma must be a real number or None, not {sigma!r}.")
    if Minv is not None:
        raise InputError("With a sigma, M is not inverted. Leave Minv out, or give OPinv.")
    if mode != "normal" and not sigma:
        raise InputError(f"The mode {mode!r} needs a sigma other than 0.")
    return _Shift(float(sigma), mode, None if OPinv is None else checked_shape(native(OPinv), "OPinv", size))


def _ascending(backend: Backend, pairs: Eigenpairs, factor: float) -> tuple[Host, Anywhere]:
    """Return the values, and the vectors times `factor` as columns, where those are."""
    order = np.argsort(pairs.values, kind="stable")
    owner = backend if is_on_device(pairs.vectors) else backend.host
    vectors = owner.resident(pairs.vectors)[owner.to_device(order)] * factor
    return pairs.values[order], owner.xp.ascontiguousarray(vectors.T)


def eigsh(
    A: Any,
    k: int = 6,
    *,
    M: Any = None,
    sigma: float | None = None,
    which: Which = "LA",
    v0: Any = None,
    maxiter: int | None = None,
    tol: float = 0.0,
    mode: Mode = "normal",
    Minv: Any = None,
    OPinv: Any = None,
    backend: str = "auto",
    n_jobs: int | None = None,
) -> Eigensystem:
    """Find `k` eigenpairs of A v = λ M v, for a real symmetric `A`, as SciPy's `eigsh` does.

    That is by Lanczos, or for a large sparse matrix by filtered subspace iteration. With a `sigma`, or an `M`
    that is not diagonal, each step solves a linear system on the host. Repeated eigenvalues are found as
    often as they occur. A solver that stops short gives a `ConvergenceWarning`, and not SciPy's error.

    Parameters
    ----------
    A : (n, n), dense, sparse or a linear operator
    k : int
        From 1 to n.
    M : (n, n), the (n,) of a diagonal, or None
        A positive definite matrix or operator. With a `sigma` it may be semi-definite.
    sigma : float or None
        A shift. `which` then speaks of 1 / (λ − sigma), so that "LM" finds the eigenvalues nearest to it.
    which : {"LA", "SA", "LM", "SM", "BE"}
        The largest or smallest eigenvalues, those of the largest or smallest magnitude, or half from each
        end. **SciPy's default is "LM"**, which matters above all with a `sigma`.
    v0 : (n,) or None
        Where Lanczos starts. The filter, and the solvers for the slow modes of a rate matrix, do without.
    maxiter : int or None
        The restarts allowed. None is 1,000.
    tol : float
        The residual allowed, as a share of the innermost eigenvalue found. 0 is 1e-9.
    mode : {"normal", "buckling", "cayley"}
        With a `sigma`, the last two make `which` speak of λ / (λ − sigma) and (λ + sigma) / (λ − sigma).
        For "buckling" it is `A` that must be semi-definite, and not `M`.
    Minv, OPinv : (n, n) or None
        Your own inverses of `M` and of A − sigma M, as matrices or operators.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    values : (k,)
        Ascending.
    vectors : (n, k)
        Orthonormal under `M`, or for "buckling" under `A`. Both are CuPy arrays if `A` is on a GPU.

    Examples
    --------
    >>> eigsh([[2, 1, 0], [1, 2, 0], [0, 0, 3]], 2).values.round(9).tolist()
    [3.0, 3.0]
    """
    settings.one_of("which", which, WHICH)
    settings.number("tol", tol, 0, 1)
    settings.whole("maxiter", maxiter, 1, optional=True)
    A, M = native(A), native(M)
    matrix = checked_shape(A, "A")
    size = matrix.shape[0]
    settings.whole("k", k, 1, size)
    shift = _checked_shift(size, sigma, mode, M, Minv, OPinv)
    wanted = _Wanted(int(k), which, tol or 1e-9, int(maxiter or _RESTARTS), checked_start(v0, size))
    masses = np.ones(size) if M is None else diagonal_masses(M, size)
    # An operator has no array to say where the results should go, so one is made.
    home = get_backend("cuda").xp.empty(1) if is_operator(A) and is_on_device(A) else A
    seconds = 0.0 if is_operator(A) else _SECONDS_PER_ENTRY * stored_entries(matrix)
    with call_on(backend, n_jobs, home, seconds) as run:
        given, mass = Scaled.of(run, matrix, "A"), None
        if masses is None:
            mass = Scaled.of(run, checked_shape(M, "M", size), "M")
        elif M is not None:
            mass_unit = unit_for(masses.max())
            masses = masses / mass_unit
            mass = Scaled(sparse.diags_array(masses, format="csr"), mass_unit)
        pairs = _solve(run, given, mass, masses, shift, wanted)
        note_unconverged(run.backend, pairs)
        mass_unit = 1.0 if mass is None else mass.unit
        length_unit = given.unit if shift.mode == "buckling" else mass_unit
        values, vectors = run.stage("spectrum", _ascending, pairs, length_unit**-0.5)
        return Eigensystem(placed_like(home, values * (given.unit / mass_unit)), placed_like(home, vectors))
