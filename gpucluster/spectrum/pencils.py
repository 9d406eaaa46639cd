"""A v = λ M v for any matrix M, or about a shift.

Every step solves a linear system on the host, so the Lanczos basis stays there too. The transformations of
the spectrum are those of SciPy's `eigsh`.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, minres

from gpucluster.spectrum.lanczos import Aim, Eigenpairs, Operator, diagonalise, largest_eigenpairs
from gpucluster.spectrum.selection import select
from gpucluster.spectrum.shift_invert import Solver, definite_solver, indefinite_solver
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

Mode = Literal["normal", "buckling", "cayley"]
MODES = get_args(Mode)

_NUDGE = 1e-12
"""A shift that is an eigenvalue moves down by this share of the spectrum's size."""
_SWAMPING = 1e4
"""Pairs that are lifted this much less than others have lost digits to those, and are sought again."""
_FORMED_UP_TO = 1000
"""Up to this size an operator is turned into its matrix, and factorised."""
_SOLVED = 1e-13
_REFINEMENTS = 3
_ROUNDING = 1e-14
"""A solution's relative error, for each unit of the condition number."""
_SOUND = 1e-6
"""A residual of the problem as it was given, as a share of the matrices' size."""


class Side(NamedTuple):
    """A or M."""

    times: Callable[[Host], Host]
    matrix: Anywhere | None
    """None for an operator, whose entries cannot be read."""
    norm: float
    """Roughly: the length of its product with a unit vector."""


class Pencil(NamedTuple):
    size: int
    stiffness: Side
    mass: Side | None
    shift: float | None
    mode: str
    solve: Solver | None
    """The user's own inverse: of M or, with a shift, of A − shift × M."""

    def times_mass(self, vectors: Host) -> Host:
        return vectors if self.mass is None else self.mass.times(vectors)

    @property
    def mass_norm(self) -> float:
        return 1.0 if self.mass is None else self.mass.norm

    @property
    def span(self) -> float:
        """Roughly the size of the eigenvalues, or of the shift if that is larger."""
        return max(abs(self.shift or 0.0), self.stiffness.norm / self.mass_norm)


def _entries(side: Side | None, size: int) -> HostMatrix | None:
    if side is None:
        return sparse.eye_array(size, format="csr")
    if side.matrix is None:
        return side.times(np.eye(size)) if size <= _FORMED_UP_TO else None
    return fetch(side.matrix)


def _iterative_solver(times: Callable[[Host], Host], size: int) -> Solver:
    operator = LinearOperator((size, size), times, dtype=float)

    def solve(vectors: Host) -> Host:
        if vectors.ndim == 2:
            return np.column_stack([solve(own) for own in vectors.T])
        solution, rest = np.zeros(size), vectors
        # MINRES measures its residual against the solution's size, so it may stop early.
        for _ in range(_REFINEMENTS):
            if np.linalg.norm(rest) <= 100 * _SOLVED * np.linalg.norm(vectors):
                break
            solution += minres(operator, rest, rtol=_SOLVED, maxiter=20 * size)[0]
            rest = vectors - times(solution)
        return solution

    return solve


def _mass_solver(pencil: Pencil) -> Solver:
    matrix = _entries(pencil.mass, pencil.size)
    if matrix is None:
        return _iterative_solver(pencil.times_mass, pencil.size)
    try:
        return definite_solver(matrix.copy(), checks=True)
    except linalg.LinAlgError as error:
        raise InputError("M is not positive definite. A semi-definite one needs a sigma.") from error


def _condition(pencil: Pencil, solve: Solver) -> float:
    """Estimate the spectrum's size over the distance from the shift to the nearest eigenvalue."""
    once = solve(pencil.times_mass(np.random.default_rng(0).normal(size=pencil.size)))
    twice = solve(pencil.times_mass(once / (np.linalg.norm(once) or 1.0)))
    return pencil.span * float(np.linalg.norm(twice))


def _shifted_solver(pencil: Pencil, shift: float) -> Solver:
    stiffness, mass = (_entries(side, pencil.size) for side in (pencil.stiffness, pencil.mass))
    if stiffness is None or mass is None:
        return _iterative_solver(
            lambda vectors: pencil.stiffness.times(vectors) - shift * pencil.times_mass(vectors), pencil.size
        )
    if not (sparse.issparse(stiffness) and sparse.issparse(mass)):
        require_memory(24 * pencil.size**2, "Factorising A − sigma M", "Give both as sparse matrices.")
    with suppress(linalg.LinAlgError):
        solve = indefinite_solver(stiffness - shift * mass)
        if _condition(pencil, solve) < 10 / _NUDGE:
            return solve
    try:
        return indefinite_solver(stiffness - (shift - _NUDGE * pencil.span) * mass)
    except linalg.LinAlgError as error:
        raise InputError(
            "A − sigma M is singular, and so near sigma too: A and M share a null vector."
        ) from error


def _transformed(pencil: Pencil) -> tuple[Operator, Solver]:
    """Return an operator with the pencil's eigenvectors, and the solver within it."""
    times_a, times_m, shift = pencil.stiffness.times, pencil.times_mass, pencil.shift
    mass = None if pencil.mass is None else times_m
    if shift is None:
        solve = pencil.solve or _mass_solver(pencil)
        return Operator(pencil.size, lambda vectors: solve(times_a(vectors)), mass=mass), solve
    solve = pencil.solve or _shifted_solver(pencil, shift)
    if pencil.mode == "buckling":  # λ / (λ − shift)
        return Operator(pencil.size, lambda vectors: solve(times_a(vectors)), mass=times_a), solve
    if pencil.mode == "cayley":  # (λ + shift) / (λ − shift)
        return Operator(
            pencil.size, lambda vectors: vectors + 2 * shift * solve(times_m(vectors)), mass=mass
        ), solve
    return Operator(pencil.size, lambda vectors: solve(times_m(vectors)), mass=mass), solve  # 1 / (λ − shift)


def _without(operator: Operator, known: Host, vectors: Host) -> Host:
    return vectors - known.T @ (known @ operator.weigh(vectors))


class _Searcher(NamedTuple):
    backend: Backend
    pencil: Pencil
    operator: Operator
    solve: Solver
    tolerance: float
    restarts: int

    def _round(self, sign: float, aim: Aim, count: int, known: Host) -> Eigenpairs:
        def apply(vectors: Host) -> Host:
            images = self.operator.apply(_without(self.operator, known, vectors))
            return sign * _without(self.operator, known, images)

        deflated = self.operator._replace(apply=apply, known=known)
        pairs = largest_eigenpairs(self.backend, deflated, count, self._tolerance(known), self.restarts, aim)
        if (
            pairs.residual and self.pencil.size <= _FORMED_UP_TO
        ):  # as inside the spectrum, where Lanczos crawls
            return diagonalise(self.backend, deflated, known, count, aim)
        return pairs

    def _tolerance(self, known: Host) -> float:
        """Close to an eigenvalue the solutions have few digits. What they lack lies along its own vectors."""
        if self.pencil.shift is None:
            return self.tolerance

        def solve(vectors: Host) -> Host:
            return _without(self.operator, known, self.solve(vectors))

        return max(self.tolerance, _ROUNDING * _condition(self.pencil, solve))

    def _purified(self, vectors: Host, known: Host) -> Host:
        """Solve once more, which keeps each vector's direction.

        That takes out what has no mass, which the inner product cannot see, and what a wide tolerance left.
        """
        if self.pencil.shift is None:
            return vectors
        if self.operator.mass is None and self._tolerance(known) == self.tolerance:
            return vectors
        images = _without(self.operator, known, self.solve(self.operator.weigh(vectors.T)))
        overlaps = images.T @ self.operator.weigh(images)
        lengths = np.sqrt(overlaps.diagonal())
        factor = linalg.cholesky(overlaps / lengths / lengths[:, None], lower=True, check_finite=False)
        return linalg.solve_triangular(factor, (images / lengths).T, lower=True, check_finite=False)

    def search(self, sign: float, aim: Aim, count: int, known: Host | None) -> Eigenpairs:
        locked = np.empty((0, self.pencil.size)) if known is None else known
        values, residual = np.empty(0), 0.0
        while len(values) < count:
            pairs = self._round(sign, aim._replace(seed=len(locked)), count - len(values), locked)
            if len(pairs.values) < count - len(values):
                raise InputError("M has too low a rank for k finite eigenvalues. Lower k.")
            is_sharp = np.ones(len(pairs.values), bool)
            if self.pencil.shift is not None:
                is_sharp = _SWAMPING * abs(pairs.values) >= abs(pairs.values).max()
            locked = np.vstack([locked, self._purified(pairs.vectors[is_sharp], locked)])
            values = np.append(values, pairs.values[is_sharp])
            residual = max(residual, pairs.residual * bool(is_sharp.all()))
        return Eigenpairs(values, locked[-count:], residual)


def pencil_eigenpairs(
    backend: Backend, pencil: Pencil, which: str, count: int, limits: tuple[float, int], start: Host | None
) -> Eigenpairs:
    """Return the pencil's own eigenvalues, in any order. `limits` are the tolerance and the restarts."""
    with backend.on_host("linear systems"):
        searcher = _Searcher(backend.host, pencil, *_transformed(pencil), *limits)
        pairs = select(backend.host, searcher.search, which, count, start)
    # The solves may have been inexact, so the pairs are checked against the problem as it was given.
    vectors = pairs.vectors.T
    by_stiffness, by_mass = pencil.stiffness.times(vectors), pencil.times_mass(vectors)
    values = (vectors * by_stiffness).sum(axis=0) / (vectors * by_mass).sum(axis=0)
    sizes = (pencil.stiffness.norm + abs(values) * pencil.mass_norm) * np.linalg.norm(vectors, axis=0)
    worst = float((np.linalg.norm(by_stiffness - values * by_mass, axis=0) / (sizes + 1e-300)).max())
    is_sound = worst <= max(_SOUND, 10 * limits[0])
    return Eigenpairs(values, pairs.vectors, pairs.residual if is_sound else worst)
