"""Refine memberships to the least uncertainty by linear programs (2009: section III C).

As printed, the LP is often unbounded or collapses a cluster on real data. Here M is bounded, the
start is feasible, constraints are added until the LP's answer is feasible, a step is taken only as
far as Φ falls and every cluster keeps an item of its own.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.macrostate.simplex import first_solution, made_feasible, uncertainty
from gpucluster_backends.arrays import Host

_SETTLED = 1e-3
"""The paper's ρ_LP: the largest change of a membership at convergence."""
_FEASIBLE = 1e-7
_MOST_STEPS = 10
_MOST_CUTS = 30
_MOST_SOLVES = 60
_MOST_PIVOTS = 12_000
"""With `_MOST_SOLVES`, this bounds the work for one clustering. Whatever is reached by then is feasible."""
MOST_MIXED = 12
"""The most clusters in one program."""


class Refined(NamedTuple):
    memberships: Host
    n_programs: int


class _Program:
    """The LP over M. It keeps its constraints, so that each solve starts from the basis of the last."""

    def __init__(self, vectors: Host) -> None:
        import highspy  # here, so that all else works on a machine that lacks it

        self._vectors, self._count = vectors, vectors.shape[1]
        self.n_solves, self._pivots_left = 0, _MOST_PIVOTS
        self._solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("presolve", "off")
        solver.setOptionValue("threads", 1)  # else it starts a pool for the whole machine, whatever n_jobs is
        solver.setOptionValue("primal_feasibility_tolerance", 1e-9)
        size = self._count**2
        solver.addVars(size, np.full(size, -1.0), np.full(size, 1.0))
        totals = np.eye(self._count)[0]  # equation 8b
        self._add_rows(
            totals, totals, np.arange(size).reshape(self._count, -1).T, np.ones((self._count,) * 2)
        )
        self._included = np.zeros(vectors.shape, bool)

    def _add_rows(self, lower: Host, upper: Host, columns: Host, values: Host) -> None:
        starts = np.arange(len(columns), dtype=np.int32) * columns.shape[1]
        self._solver.addRows(
            len(columns), lower, upper, columns.size, starts, columns.ravel().astype(np.int32), values.ravel()
        )

    def _columns(self, clusters: Host) -> Host:
        return clusters[:, None] * self._count + np.arange(self._count)

    def include(self, memberships: Host, below: float) -> None:
        """From each hard cluster, constrain the item that lies farthest outside each face (step 3)."""
        labels, wanted = memberships.argmax(axis=1), np.zeros_like(self._included)
        for cluster in np.unique(labels):
            members = np.flatnonzero(labels == cluster)
            wanted[members[memberships[members].argmin(axis=0)], np.arange(self._count)] = True
        items, faces = np.nonzero(wanted & ~self._included & (memberships < below))
        self._included[items, faces] = True
        self._add_rows(
            np.zeros(len(items)), np.full(len(items), np.inf), self._columns(faces), self._vectors[items]
        )

    def descend(self, mixing: Host) -> Host:
        """Return the feasible M that is best for Φ linearised at `mixing` (equation 28)."""
        import highspy

        gradient = -2 * mixing / np.square(mixing).sum(axis=1, keepdims=True)
        gradient[:, 0] += 1 / mixing[:, 0]
        self._solver.changeColsCost(gradient.size, np.arange(gradient.size, dtype=np.int32), gradient.ravel())
        answer = mixing
        for _ in range(min(_MOST_CUTS, _MOST_SOLVES - self.n_solves)):
            self._solver.setOptionValue("simplex_iteration_limit", max(0, self._pivots_left))
            if self._solver.run() == highspy.HighsStatus.kError:  # the caller has made a pool of another size
                self._solver.setOptionValue("threads", 0)
                self._solver.run()
            self.n_solves += 1
            self._pivots_left -= self._solver.getInfo().simplex_iteration_count
            if self._solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                break
            answer = np.reshape(self._solver.getSolution().col_value, mixing.shape)
            memberships = self._vectors @ answer.T
            if memberships.min() > -_FEASIBLE:
                break
            self.include(memberships, -_FEASIBLE)
        return mixing if answer is mixing else made_feasible(self._vectors, answer)


def _all_occupied(memberships: Host) -> bool:
    """Tell whether every cluster leads at some item, and by more than rounding."""
    top = np.partition(memberships, -2, axis=1)
    clear = top[:, -1] - top[:, -2] > 1e-6
    return bool(np.bincount(memberships.argmax(axis=1)[clear], minlength=memberships.shape[1]).all())


def _occupied_start(vectors: Host, first: Host) -> Host:
    """Return a feasible M under which no cluster is empty."""
    start = made_feasible(vectors, first)
    if _all_occupied(vectors @ start.T):
        return start
    # The same shift for all clusters keeps every representative in its own.
    shifted = first.copy()
    shifted[:, 0] -= (vectors @ first.T).min()
    return shifted / shifted[:, 0].sum()


def refine(vectors: Host) -> Refined:
    """Return the memberships of least uncertainty that the m columns of `vectors` can form."""
    first = first_solution(vectors)
    if (vectors @ first.T).min() > -_FEASIBLE:
        return Refined(_clipped(vectors @ first.T), 0)
    return _descended(vectors, _occupied_start(vectors, first), first)


def refine_mixture(memberships: Host, masses: Host) -> Refined:
    """Return the least uncertain mixtures of feasible `memberships`, which stand in for the slow modes."""
    roots = np.sqrt(np.maximum(masses / masses.sum(), 1e-12))[:, None]
    roots /= np.linalg.norm(roots)
    basis, triangle = np.linalg.qr(roots * np.column_stack([np.ones(len(roots)), memberships[:, 1:]]))
    if len(basis) <= memberships.shape[1] or abs(triangle.diagonal()).min() < 1e-6:
        return Refined(memberships, 0)
    basis *= np.sign(triangle.diagonal())
    mixing = (roots * memberships).T @ basis
    return _descended(basis / roots, mixing, mixing)


def _descended(vectors: Host, mixing: Host, first: Host) -> Refined:
    program = _Program(vectors)
    program.include(vectors @ first.T, 0.5)
    for _ in range(_MOST_STEPS):
        target, before = program.descend(mixing), mixing
        for share in 0.5 ** np.arange(6):
            trial = mixing + share * (target - mixing)
            if uncertainty(trial) < uncertainty(mixing) and _all_occupied(vectors @ trial.T):
                mixing = trial
                break
        if abs(vectors @ (mixing - before).T).max() < _SETTLED:
            break
    return Refined(_clipped(vectors @ mixing.T), program.n_solves)


def _clipped(memberships: Host) -> Host:
    if memberships.min() < -10 * _FEASIBLE:
        raise ArithmeticError(f"A membership of {memberships.min():g} is more than rounding can explain.")
    memberships = np.maximum(memberships, 0)
    return memberships / memberships.sum(axis=1, keepdims=True)
