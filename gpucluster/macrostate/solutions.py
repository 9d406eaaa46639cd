"""Fuzzy clusterings of a chain for given numbers of clusters, and the rules that choose among them."""

from typing import NamedTuple

import numpy as np

from gpucluster.estimator.prediction import normalised
from gpucluster.execution.run import Run
from gpucluster.graph.lumping import spread_back
from gpucluster.macrostate.refinement import refine
from gpucluster.structure.evidence import gap_ratios
from gpucluster.structure.survey import Standard, Survey
from gpucluster_backends.protocol import Array

PAPERS_GAP = 3.0
PAPERS_CERTAINTY = 0.68


class Solution(NamedTuple):
    """One acceptable clustering."""

    labels: Array
    memberships: Array
    certainties: Array
    gap: float
    n_lp_iterations: int


class Rule(NamedTuple):
    """How to choose: by "evidence", or the "smallest", "largest" or "clearest" acceptable number."""

    selection: str
    min_gap: float
    min_certainty: float
    partial: bool
    standard: Standard


class Choice(NamedTuple):
    """The acceptable solutions by their number of modes, the chosen one first."""

    solutions: dict[int, Solution]
    explanation: str


def hard_solution(labels: Array, gap: float = np.inf) -> Solution:
    count = labels.max() + 1
    return Solution(labels, (labels[:, None] == np.arange(count)).astype(float), np.ones(count), gap, 0)


def solve(run: Run, found: Survey, components: Array, count: int) -> Solution:
    """Return the least uncertain clustering into `count` clusters."""
    gaps = gap_ratios(found.modes.rates)
    gap = float(gaps[count]) if count < len(gaps) else np.nan
    if count == components.max() + 1:
        return hard_solution(components, gap if count > 1 else 1.0)
    with run.on_host("refinement"):
        memberships, n_programs = refine(np.ascontiguousarray(found.modes.vectors[:, :count]))
    masses = found.coarse.masses
    certainties = (masses @ np.square(memberships)) / (masses @ memberships)
    if found.levels:
        relaxed = run.stage("lumping", spread_back, found.levels, memberships, True)
        if not np.bincount(relaxed.argmax(axis=1), minlength=count).all():
            relaxed = run.stage("lumping", spread_back, found.levels, memberships, False)
        memberships = relaxed
    return Solution(memberships.argmax(axis=1), memberships, certainties, gap, n_programs)


def _accepted(solution: Solution, rule: Rule) -> Solution | None:
    """Apply the certainty condition (equation 16); a partial clustering keeps its certain clusters."""
    certain = solution.certainties > rule.min_certainty
    if certain.all():
        return solution
    if not rule.partial or certain.sum() < 2:
        return None
    labels = np.where(certain, np.cumsum(certain) - 1, -1)[solution.labels]
    memberships = normalised(solution.memberships[:, certain] * (labels >= 0)[:, None])
    return solution._replace(
        labels=labels, memberships=memberships, certainties=solution.certainties[certain]
    )


def by_papers(run: Run, found: Survey, components: Array, rule: Rule) -> Choice:
    """Accept every number of clusters with a gap and certain clusters, inside components too."""
    n_components, gaps = int(components.max()) + 1, gap_ratios(found.modes.rates)
    counts = [count for count in range(n_components + 1, len(gaps)) if gaps[count] > rule.min_gap]
    tried = {count: solve(run, found, components, count) for count in counts}
    passed = {count: kept for count in counts if (kept := _accepted(tried[count], rule))}
    order = sorted(
        passed,
        key=gaps.__getitem__ if rule.selection == "clearest" else None,
        reverse=rule.selection != "smallest",
    )
    solutions = {count: passed[count] for count in order}
    if n_components > 1 or not solutions:
        solutions[n_components] = solve(run, found, components, n_components)
    chosen = next(iter(solutions))
    if order:
        verdict = (
            f"{chosen} is the {rule.selection} number of clusters with a gap above {rule.min_gap:g} "
            f"({gaps[chosen]:.3g}) and certainties above {rule.min_certainty:g}."
        )
    else:
        verdict = f"The rates fall into {chosen} separate parts" if chosen > 1 else "One cluster"
        verdict += (
            f": no finer clustering has both a gap above {rule.min_gap:g} and certainties above "
            f"{rule.min_certainty:g}."
        )
    rivals = [count for count in range(2, len(gaps)) if count != chosen and count >= n_components]
    if not rivals:
        return Choice(solutions, verdict)
    rival = max(rivals, key=lambda count: gaps[count])
    certainty = f" and a lowest certainty of {tried[rival].certainties.min():.2f}" if rival in tried else ""
    return Choice(
        solutions, f"{verdict} The runner-up was {rival}, with a gap of {gaps[rival]:.3g}{certainty}."
    )


def by_evidence(run: Run, found: Survey, components: Array, rule: Rule) -> Choice:
    """Take the number of clusters with the most evidence, and keep those with at least half as much."""
    n_components = int(components.max()) + 1
    with run.on_host("choice"):
        ranked = [candidate for candidate in found.candidates() if candidate.gap > rule.min_gap]
    solutions: dict[int, Solution] = {}
    for candidate in ranked:
        separate = candidate.n_clusters == n_components
        if not (separate or rule.standard.judge(candidate.evidence).present):
            continue
        if solutions and candidate.evidence < ranked[0].evidence / 2:
            break
        if kept := _accepted(solve(run, found, components, candidate.n_clusters), rule):
            solutions[candidate.n_clusters] = kept
        if len(solutions) == 3 and candidate.evidence < rule.standard.bar:
            break
    if not solutions:
        solutions[n_components] = solve(run, found, components, n_components)
    chosen = next(iter(solutions))
    best = next((candidate for candidate in ranked if candidate.n_clusters == chosen), None)
    if chosen == n_components:
        verdict = (
            f"{chosen} clusters: the graph falls into that many separate parts."
            if chosen > 1
            else "One cluster: no split stands out from chance and meets the conditions set."
        )
    elif best is not None:
        verdict = (
            f"{chosen} clusters, with an eigenvalue gap of {best.gap:.3g} "
            f"({rule.standard.judge(best.evidence).reason})."
        )
    rival = next((candidate for candidate in ranked if candidate is not best), None)
    if rival is not None:
        strength = (
            rule.standard.judge(rival.evidence).reason if chosen == 1 else f"evidence {rival.evidence:.1f}"
        )
        verdict += f" The runner-up was {rival.n_clusters} ({strength})."
    return Choice(solutions, verdict)
