"""Macrostate clustering from an embedding to its result, by the default rule or by one that was named."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.edges import matrix_components
from gpucluster.graph.partitions import renumbered
from gpucluster.macrostate.analysis import MacrostateSettings, analyse
from gpucluster.macrostate.defaults import fuzzy_clusters
from gpucluster.macrostate.hierarchy import Coupling, coupling, subdivide
from gpucluster.macrostate.solutions import Solution, widened
from gpucluster.spectrum.modes import Chain, slow_modes
from gpucluster.structure.decision import Decision
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.evidence import gap_ratios, most_clusters
from gpucluster.structure.look import Clustering
from gpucluster_backends.arrays import Host, fetch


class SlowRates(NamedTuple):
    rates: Host
    gap: float


class Macrostates(NamedTuple):
    """What the method finds beside labels and memberships, for the embedding's items."""

    coupling: Coupling
    n_programs: int
    depths: list[Host]
    """The labels at each depth of the recursion."""
    spectrum: Deferred[SlowRates]
    solutions: Deferred[dict[int, Solution]] | None
    """None under the default rule, whose other solutions are its coarser levels."""


def _slow_rates(run: Run, chain: Chain, count: int) -> SlowRates:
    components = renumbered(run.host_stage("spectrum", matrix_components, chain.flows, 0.0))
    wanted = max(count, most_clusters(len(chain))) + 1
    if components.max() + 1 >= wanted:
        return SlowRates(np.zeros(wanted), 1.0)
    rates = run.host_stage("spectrum", slow_modes, chain, components, wanted, 1e-3).rates
    return SlowRates(rates, float(gap_ratios(rates)[count]) if 1 < count < len(rates) else 1.0)


def refine_macrostates(run: Run, embedding: Embedding, decision: Decision) -> Clustering:
    """Give the clusters that the slow modes proposed their memberships of least uncertainty."""
    graph = decision.graph
    labels, memberships, n_programs = fuzzy_clusters(run, decision)
    flows = graph.connectivities.flows
    coupled = run.stage("memberships", coupling, flows, None, memberships)
    inside = np.flatnonzero(decision.labels >= 0)
    spectrum = Deferred(_slow_rates, graph.states.chain.subset(inside), memberships.shape[1])
    return Clustering(
        labels,
        fetch(memberships),
        decision.explanation,
        Macrostates(coupled, n_programs, [labels], spectrum, None),
        graph,
    )


def by_named_rule(
    run: Run, embedding: Embedding, settings: MacrostateSettings, max_depth: int | None
) -> Clustering:
    """The papers' steps: one spectrum, a gap in it, the linear program, and recursion if asked."""
    found = analyse(run, embedding, settings)
    top = widened(found.choice.chosen, found.items, len(embedding))

    def split(items: Host) -> Solution:
        inner = analyse(run, embedding.subset(items), settings)
        return widened(inner.choice.chosen, inner.items, len(items))

    depths, memberships = subdivide(top, max_depth, split)
    coupled = run.host_stage(
        "memberships", coupling, found.chain.flows, found.chain.masses, memberships[found.items]
    )
    solutions = Deferred(found.choice.all_solutions, found.items, len(embedding))
    details = Macrostates(
        coupled, top.n_lp_iterations, depths, Deferred.known(SlowRates(found.rates, top.gap)), solutions
    )
    deeper = f" Recursion split these into {memberships.shape[1]}." if len(depths) > 1 else ""
    return Clustering(depths[-1], memberships, found.choice.explanation + deeper, details)
