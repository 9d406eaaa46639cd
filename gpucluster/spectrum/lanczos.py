"""Thick-restart Lanczos for the largest eigenpairs, written once for every backend.

The steps of a restart never wait for the host. One transfer at its end brings the small projected
matrix, whose eigenvectors give the residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpucluster_backends.arrays import Anywhere, Device, Host
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend, LanczosStep

_NOISE = 3e-14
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


class Eigenpairs(NamedTuple):
    values: Host  # host, descending
    vectors: Anywhere  # backend, one to a row
    residual: float
    """The largest residual relative to the last eigenvalue; 0 when all met the tolerance."""


def note_unconverged(backend: Backend, pairs: Eigenpairs) -> None:
    if pairs.residual:
        backend.findings.add_unconverged(
            f"The eigensolver did not converge: its relative residual is {pairs.residual:.2g}, so the "
            "clusters may be wrong."
        )


def largest_eigenpairs(
    backend: Backend, operator: Operator, count: int, tolerance: float = 1e-9, restarts: int = 300
) -> Eigenpairs:
    """Find the `count` largest eigenpairs, each to a residual of `tolerance` times the last of them."""
    xp = backend.xp
    known = np.empty((0, operator.size)) if operator.known is None else operator.known
    count = min(count, operator.size - len(known))
    if operator.size - len(known) <= max(_WHOLE, 4 * count):
        return _diagonalise(backend, operator, known, count)
    require_memory(32 * operator.size * count, f"Finding {count} eigenvectors", "Ask for fewer clusters.")
    rng = np.random.default_rng(0)  # on the host, so that every backend starts alike
    locked = backend.to_device(known)
    found = _converge(backend, operator, locked, rng, count, (tolerance, restarts))
    # One start vector sees one direction of each eigenspace. Look again, at right angles to what
    # has been found, until nothing there beats the last eigenvalue.
    while not found.residual:
        last, norm = found.values[-1], max(abs(found.values).max(), _NOTHING)
        to_beat = last + max(_TIE * tolerance * abs(last), _FLOOR * norm)
        others = xp.concatenate([locked, found.vectors])
        missed = _converge(backend, operator, others, rng, 1, (tolerance, restarts), to_beat, norm)
        if missed.values[0] <= to_beat:
            break
        values = np.concatenate([found.values[:-1], missed.values])
        order = np.argsort(-values, kind="stable")
        vectors = xp.concatenate([found.vectors[:-1], missed.vectors])[backend.to_device(order)]
        found = Eigenpairs(values[order], vectors, missed.residual)
    return found


def _diagonalise(backend: Backend, operator: Operator, known: Host, count: int) -> Eigenpairs:
    require_memory(40 * operator.size**2, f"Finding {count} eigenvectors", "Ask for fewer clusters.")
    basis = np.linalg.qr(known.T, mode="complete")[0][:, len(known) :]
    projected = basis.T @ backend.to_host(operator.apply(backend.to_device(basis)))
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    return Eigenpairs(values[::-1][:count], backend.to_device((basis @ vectors[:, ::-1][:, :count]).T), 0.0)


def _converge(
    backend: Backend,
    operator: Operator,
    locked: Device,
    rng: np.random.Generator,
    count: int,
    limits: tuple[float, int],
    to_beat: float = -np.inf,
    scale: float = 0.0,
) -> Eigenpairs:
    """Restart until the residuals are small, or show that the eigenvalues stay below `to_beat`."""
    xp, (tolerance, restarts), skip = backend.xp, limits, len(locked)
    size = max(2 * count + 4, count + _FEWEST_STEPS)
    basis = xp.empty((skip + size + 1, operator.size), np.float64)
    basis[:skip] = locked
    noise = backend.to_device((rng.random(operator.size + _SHIFTS) - 0.5) * (12 / operator.size) ** 0.5)
    start = noise[: operator.size]
    start = start - (locked @ start) @ locked if skip else start
    basis[skip] = start / xp.sqrt(start @ start)
    kept, kept_values, steps, norm = 0, np.empty(0), 0, max(scale, _NOTHING)
    reach = xp.full(1, norm)  # the operator's norm so far, kept on the device
    for _ in range(restarts):
        columns = xp.zeros((size, skip + size + 1), np.float64)
        for step in range(kept, size):
            steps += 1
            # Only the first step after a restart couples to more than the two vectors before it.
            near = skip if step == kept else skip + step - 1
            vector = operator.apply(basis[skip + step])
            place = LanczosStep(skip + step, near, noise[steps % _SHIFTS :][: operator.size], _NOISE, reach)
            backend.extend_basis(basis, vector, place, columns[step])
        projected = backend.to_host(columns)[:, skip:]
        projected[:kept, :kept] = np.diag(kept_values)
        values, rotation = np.linalg.eigh(projected[:, :size], UPLO="L")
        values, rotation = values[::-1], rotation[:, ::-1]
        residuals = np.abs(projected[-1, -1] * rotation[-1, :count])
        norm = max(norm, abs(values).max())
        done = residuals.max() <= max(tolerance * abs(values[count - 1]), _FLOOR * norm)
        done |= values[0] + residuals[0] < to_beat
        kept = count if done else count + (size - count) // 3
        kept_values = values[:kept]
        basis[skip : skip + kept] = backend.to_device(rotation[:, :kept].T.copy()) @ basis[skip : skip + size]
        if done:
            break
        basis[skip + kept] = basis[skip + size]
    residual = 0.0 if done else residuals.max() / max(abs(values[count - 1]), _FLOOR * norm)
    return Eigenpairs(values[:count], basis[skip : skip + count].copy(), residual)
