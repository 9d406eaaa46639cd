"""Thick-restart Lanczos for the largest eigenpairs, written once for every backend.

The steps of a restart never wait for the host. One transfer at its end brings the small projected
matrix, whose eigenvectors give the residuals.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucluster_backends.arrays import Anywhere, Device, Host
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend, LanczosStep

_NOISE = 3e-14
_TRACE = 1e-10
_FLOOR = 1e-12
"""Residuals cannot be asked to go below this share of the operator's norm."""
_TIE = 10
"""Within this many tolerances of the last eigenvalue, another is as good."""
_NOTHING = 1e-120
_SHIFTS = 4096
"""One vector of noise serves this many steps, each reading it from another place."""
_FEWEST_STEPS = 24
_WHOLE = 96
"""Up to this size the basis would fill most of the space, so the whole matrix is diagonalised."""


class Operator(NamedTuple):
    """A symmetric operator. `apply` takes a vector, or vectors as columns, on the backend."""

    size: int
    apply: Callable[[Anywhere], Anywhere]
    known: Host | None = None
    """Orthonormal eigenvectors to leave out, as the rows of a host array."""
    mass: Callable[[Host], Host] | None = None
    """The matrix of the inner product, if that is not the plain one. It works on the host alone."""

    def weigh(self, vectors: Anywhere) -> Anywhere:
        return vectors if self.mass is None else self.mass(vectors)


class Aim(NamedTuple):
    """Which eigenvalues are sought, and from where."""

    merit: Callable[[Any], Any] = np.positive
    """Those of the largest merit are wanted. It may change no faster than they do."""
    start: Host | None = None
    seed: int = 0
    """A search that leaves out an earlier one's vectors needs its own: they may span that one's noise."""


LARGEST = Aim()


class _Limits(NamedTuple):
    tolerance: float
    restarts: int
    to_beat: float = -np.inf
    """The search ends early once the merits are seen to stay below this."""
    norm: float = 0.0
    """Of the operator, as far as it is known."""


class Eigenpairs(NamedTuple):
    values: Host  # host, by falling merit
    vectors: Anywhere  # backend, one to a row
    residual: float
    """The largest residual relative to the last eigenvalue; 0 when all met the tolerance."""


def note_unconverged(backend: Backend, pairs: Eigenpairs) -> None:
    if pairs.residual:
        backend.findings.add_unconverged(
            f"The eigensolver did not converge: its relative residual is {pairs.residual:.2g}, so the "
            "result may be wrong."
        )


def largest_eigenpairs(
    backend: Backend,
    operator: Operator,
    count: int,
    tolerance: float = 1e-9,
    restarts: int = 300,
    aim: Aim = LARGEST,
) -> Eigenpairs:
    """Find the `count` leading eigenpairs, each to a residual of `tolerance` times the last of them."""
    xp = backend.xp
    known = np.empty((0, operator.size)) if operator.known is None else operator.known
    count = min(count, operator.size - len(known))
    if operator.size - len(known) <= max(_WHOLE, 4 * count):
        return diagonalise(backend, operator, known, count, aim)
    require_memory(32 * operator.size * count, f"Finding {count} eigenvectors", "Ask for fewer clusters.")
    rng = np.random.default_rng(aim.seed)  # on the host, so that every backend starts alike
    locked = backend.to_device(known)
    found = _converge(backend, operator, locked, rng, count, _Limits(tolerance, restarts), aim)
    # One start vector sees one direction of each eigenspace. Look again, at right angles to what
    # has been found, until nothing there beats the last eigenvalue.
    while not found.residual:
        last, norm = found.values[-1], max(abs(found.values).max(), _NOTHING)
        to_beat = aim.merit(last) + max(_TIE * tolerance * abs(last), _FLOOR * norm)
        others = xp.concatenate([locked, found.vectors])
        limits = _Limits(tolerance, restarts, to_beat, norm)
        missed = _converge(backend, operator, others, rng, 1, limits, aim._replace(start=None))
        if aim.merit(missed.values[0]) <= to_beat:
            break
        values = np.concatenate([found.values[:-1], missed.values])
        order = np.argsort(-aim.merit(values), kind="stable")
        vectors = xp.concatenate([found.vectors[:-1], missed.vectors])[backend.to_device(order)]
        found = Eigenpairs(values[order], vectors, missed.residual)
    return found


def _by_merit(projected: Host, aim: Aim) -> tuple[Host, Host]:
    """Diagonalise a small matrix, of which the lower half is read."""
    values, vectors = np.linalg.eigh(projected, UPLO="L")
    order = np.argsort(aim.merit(values), kind="stable")[::-1]
    return values[order], vectors[:, order]


def _complement(operator: Operator, known: Host) -> Host:
    """Return orthonormal columns that span what `known` leaves, short of directions that have no mass."""
    basis = np.linalg.qr(operator.weigh(known.T), mode="complete")[0][:, len(known) :]
    if operator.mass is None:
        return basis
    overlaps = basis.T @ operator.mass(basis)
    units = np.sqrt(np.maximum(overlaps.diagonal(), _NOTHING))  # so that small masses are not taken for none
    spread, axes = np.linalg.eigh(overlaps / units / units[:, None])
    has_mass = spread > _FLOOR * spread[-1]
    return (basis / units) @ (axes[:, has_mass] / np.sqrt(spread[has_mass]))


def diagonalise(backend: Backend, operator: Operator, known: Host, count: int, aim: Aim) -> Eigenpairs:
    """Form the operator's matrix at right angles to `known`, and solve that whole."""
    require_memory(40 * operator.size**2, f"Finding {count} eigenvectors", "Ask for fewer clusters.")
    basis = _complement(operator, known)
    projected = operator.weigh(basis).T @ backend.to_host(operator.apply(backend.to_device(basis)))
    values, vectors = _by_merit((projected + projected.T) / 2, aim)
    return Eigenpairs(values[:count], backend.to_device((basis @ vectors[:, :count]).T), 0.0)


def _extend_under_mass(
    operator: Operator, basis: Anywhere, vector: Anywhere, step: LanczosStep, column: Anywhere
) -> None:
    """Do `Backend.extend_basis` in the operator's own inner product."""
    earlier = basis[: step.last + 1]
    vector = vector + step.noise_share * max(float(np.linalg.norm(vector)), _NOTHING) * step.noise
    for _ in range(2):
        overlaps = earlier @ operator.weigh(vector)
        vector -= overlaps @ earlier
        column[: step.last + 1] += overlaps
    column[step.last + 1] = length = np.sqrt(abs(vector @ operator.weigh(vector)))
    basis[step.last + 1] = vector / length


def _converge(
    backend: Backend,
    operator: Operator,
    locked: Device,
    rng: np.random.Generator,
    count: int,
    limits: _Limits,
    aim: Aim,
) -> Eigenpairs:
    """Restart until the residuals are small, or show that no eigenvalue is good enough."""
    xp, skip = backend.xp, len(locked)
    extend = backend.extend_basis if operator.mass is None else partial(_extend_under_mass, operator)
    size = max(2 * count + 4, count + _FEWEST_STEPS)
    basis = xp.empty((skip + size + 1, operator.size), np.float64)
    basis[:skip] = locked
    noise = backend.to_device((rng.random(operator.size + _SHIFTS) - 0.5) * (12 / operator.size) ** 0.5)
    start = noise[: operator.size]
    n_sweeps = 1 if skip else 0
    if aim.start is not None:  # it may lie among the locked vectors, so a trace of noise remains
        start = backend.to_device(aim.start / abs(aim.start).max()) + _TRACE * start
        n_sweeps *= 2
    for _ in range(n_sweeps):
        start = start - (locked @ operator.weigh(start)) @ locked
    basis[skip] = start / xp.sqrt(start @ operator.weigh(start))
    kept, kept_values, steps, norm = 0, np.empty(0), 0, max(limits.norm, _NOTHING)
    reach = xp.full(1, norm)  # the operator's norm so far, kept on the device
    for _ in range(limits.restarts):
        columns = xp.zeros((size, skip + size + 1), np.float64)
        for step in range(kept, size):
            steps += 1
            # Only the first step after a restart couples to more than the two vectors before it.
            near = skip if step == kept else skip + step - 1
            vector = operator.apply(basis[skip + step])
            place = LanczosStep(skip + step, near, noise[steps % _SHIFTS :][: operator.size], _NOISE, reach)
            extend(basis, vector, place, columns[step])
        projected = backend.to_host(columns)[:, skip:]
        projected[:kept, :kept] = np.diag(kept_values)
        values, rotation = _by_merit(projected[:, :size], aim)
        residuals = np.abs(projected[-1, -1] * rotation[-1, :count])
        norm = max(norm, abs(values).max())
        done = residuals.max() <= max(limits.tolerance * abs(values[count - 1]), _FLOOR * norm)
        done |= aim.merit(values[0]) + residuals[0] < limits.to_beat
        kept = count if done else count + (size - count) // 3
        kept_values = values[:kept]
        basis[skip : skip + kept] = backend.to_device(rotation[:, :kept].T.copy()) @ basis[skip : skip + size]
        if done:
            break
        basis[skip + kept] = basis[skip + size]
    residual = 0.0 if done else residuals.max() / max(abs(values[count - 1]), _FLOOR * norm)
    return Eigenpairs(values[:count], basis[skip : skip + count].copy(), residual)
