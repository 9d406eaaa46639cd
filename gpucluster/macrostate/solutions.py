"""Fuzzy clusterings of a chain for given numbers of clusters, and the rules that choose among them."""

from typing import NamedTuple

import numpy as np

from gpucluster.estimator.prediction import memberships_from_votes
from gpucluster.execution.run import Run
from gpucluster.graph.lumping import spread_back
from gpucluster.graph.partitions import spread_to_rows
from gpucluster.macrostate.refinement import MOST_MIXED, refine
from gpucluster.macrostate.sharpening import sharpened
from gpucluster.structure.evidence import gap_ratios, mode_partition
from gpucluster.structure.global_spectrum import EvidenceBar, SlowSpectrum
from gpucluster.structure.microstates import graph_of
from gpucluster.structure.voting import normalised
from gpucluster_backends.arrays import Host, fetch_all, places_among
from gpucluster_backends.protocol import Backend

PAPERS_GAP = 3.0
PAPERS_CERTAINTY = 0.68


class Solution(NamedTuple):
    """One acceptable clustering."""

    labels: Host
    memberships: Host
    certainties: Host
    gap: float
    n_lp_iterations: int


class Acceptance(NamedTuple):
    """How to choose: by "evidence", or the "smallest", "largest" or "clearest" acceptable number."""

    selection: str
    min_gap: float
    min_certainty: float
    partial: bool
    standard: EvidenceBar


class Alternatives(NamedTuple):
    """The numbers of clusters that may be acceptable too, with what it takes to solve for them."""

    spectrum: SlowSpectrum
    components: Host
    rule: Acceptance
    counts: list[int]


class Choice(NamedTuple):
    n_modes: int
    """A partial solution has fewer clusters."""
    chosen: Solution
    explanation: str
    alternatives: Alternatives | None = None

    def all_solutions(self, run: Run, items: Host, n_items: int) -> dict[int, Solution]:
        """Solve for the alternatives too, and return the acceptable ones over `n_items`."""
        solutions = {self.n_modes: self.chosen}
        if self.alternatives:
            spectrum, components, rule, counts = self.alternatives
            tried = {count: _accepted(solve(run, spectrum, components, count), rule) for count in counts}
            solutions |= {count: solution for count, solution in tried.items() if solution}
        return {count: widened(solutions[count], items, n_items) for count in sorted(solutions)}


def widened(solution: Solution, items: Host, n_items: int) -> Solution:
    """Put the pruned items back, as outliers."""
    places = places_among(items, n_items)
    memberships = spread_to_rows(solution.memberships, places, 0)
    return solution._replace(labels=spread_to_rows(solution.labels, places), memberships=memberships)


def hard_solution(labels: Host, gap: float = np.inf) -> Solution:
    count = labels.max() + 1
    return Solution(labels, (labels[:, None] == np.arange(count)).astype(float), np.ones(count), gap, 0)


def _on_items(backend: Backend, found: SlowSpectrum, memberships: Host) -> Host:
    relaxed = backend.to_host(spread_back(backend, found.rounds, memberships))
    if np.bincount(relaxed.argmax(axis=1), minlength=relaxed.shape[1]).all():
        return relaxed
    return memberships[found.of_item]


def solve(run: Run, found: SlowSpectrum, components: Host, count: int) -> Solution:
    """Return the least uncertain clustering into `count` clusters."""
    gaps = gap_ratios(found.modes.rates)
    gap = float(gaps[count]) if count < len(gaps) else np.nan
    if count == components.max() + 1:
        return hard_solution(components, gap if count > 1 else 1.0)
    vectors, masses = np.ascontiguousarray(found.modes.vectors[:, :count]), found.coarse.masses
    with run.on_host("refinement"):
        if count <= MOST_MIXED:
            memberships, n_programs = refine(vectors)
        else:
            labels = mode_partition(vectors, masses / masses.sum())
            memberships, n_programs = run.host_stage("refinement", sharpened, graph_of(found.coarse), labels)
            memberships = memberships_from_votes(memberships, labels)
    certainties = (masses @ np.square(memberships)) / (masses @ memberships)
    if found.rounds:
        memberships = run.stage("lumping", _on_items, found, memberships)
    return Solution(memberships.argmax(axis=1), memberships, certainties, gap, n_programs)


def _accepted(solution: Solution, rule: Acceptance) -> Solution | None:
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


def _first_accepted(
    run: Run, found: SlowSpectrum, components: Host, rule: Acceptance, counts: list[int]
) -> tuple[Choice, dict[int, Solution]]:
    """Solve for `counts` in turn until one is acceptable, else take the components.

    Also return the refused.
    """
    refused, n_components = dict[int, Solution](), int(components.max()) + 1
    for place, count in enumerate(counts):
        solution = solve(run, found, components, count)
        if kept := _accepted(solution, rule):
            return Choice(
                count, kept, "", Alternatives(fetch_all(found), components, rule, counts[place + 1 :])
            ), refused
        refused[count] = solution
    return Choice(n_components, solve(run, found, components, n_components), ""), refused


def by_papers(run: Run, found: SlowSpectrum, components: Host, rule: Acceptance) -> Choice:
    """Accept every number of clusters with a gap and certain clusters, inside components too."""
    n_components, gaps = int(components.max()) + 1, gap_ratios(found.modes.rates)
    counts = sorted(
        (count for count in range(n_components + 1, len(gaps)) if gaps[count] > rule.min_gap),
        key=gaps.__getitem__ if rule.selection == "clearest" else None,
        reverse=rule.selection != "smallest",
    )
    if n_components > 1:
        counts.append(n_components)
    choice, refused = _first_accepted(run, found, components, rule, counts)
    chosen = choice.n_modes
    if chosen > n_components:
        verdict = (
            f"{chosen} is the {rule.selection} number of clusters with an eigengap above {rule.min_gap:g} "
            f"({gaps[chosen]:.3g}) and certainties above {rule.min_certainty:g}."
        )
    else:
        verdict = f"The rates fall into {chosen} separate parts" if chosen > 1 else "One cluster"
        verdict += (
            f": no finer clustering has both an eigengap above {rule.min_gap:g} and certainties above "
            f"{rule.min_certainty:g}."
        )
    if rivals := [count for count in range(2, len(gaps)) if count != chosen and count >= n_components]:
        rival = max(rivals, key=lambda count: gaps[count])
        certainty = (
            f" and a lowest certainty of {refused[rival].certainties.min():.2f}" if rival in refused else ""
        )
        verdict += f" The runner-up was {rival}, with an eigengap of {gaps[rival]:.3g}{certainty}."
    return choice._replace(explanation=verdict)


def by_evidence(run: Run, found: SlowSpectrum, components: Host, rule: Acceptance) -> Choice:
    """Take the number of clusters with the most evidence; any with half as much is acceptable too."""
    n_components = int(components.max()) + 1
    with run.on_host("choice"):
        ranked = [candidate for candidate in found.candidates() if candidate.gap > rule.min_gap]
    evidence = {
        candidate.n_clusters: candidate.evidence
        for candidate in ranked
        if candidate.n_clusters == n_components or rule.standard.judge(candidate.evidence).present
    }
    choice = _first_accepted(run, found, components, rule, list(evidence))[0]
    chosen = choice.n_modes
    if choice.alternatives:
        close = [count for count in choice.alternatives.counts if evidence[count] >= ranked[0].evidence / 2]
        choice = choice._replace(alternatives=choice.alternatives._replace(counts=close))
    if chosen > n_components:
        reason = rule.standard.judge(evidence[chosen]).reason
        verdict = f"{chosen} clusters, with an eigengap of {choice.chosen.gap:.3g} ({reason})."
    elif chosen > 1:
        verdict = f"{chosen} clusters: the graph falls into that many separate parts."
    else:
        verdict = "One cluster: no split stands out from chance and meets the conditions set."
    if rival := next((candidate for candidate in ranked if candidate.n_clusters != chosen), None):
        strength = (
            rule.standard.judge(rival.evidence).reason if chosen == 1 else f"evidence {rival.evidence:.1f}"
        )
        verdict += f" The runner-up was {rival.n_clusters} ({strength})."
    return choice._replace(explanation=verdict)
