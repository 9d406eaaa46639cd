"""One level of macrostate clustering: rates, components, modes, choice, and outlier pruning."""

from typing import NamedTuple

import numpy as np

from gpucluster.estimator.prediction import memberships_from_votes
from gpucluster.execution.run import Run
from gpucluster.graph.connectivities import Connectivities
from gpucluster.graph.edges import matrix_components
from gpucluster.graph.partitions import renumbered, without_small
from gpucluster.graph.spanning import merge_nearest
from gpucluster.macrostate.rates import papers_chain
from gpucluster.macrostate.solutions import (
    Acceptance,
    Choice,
    Solution,
    by_evidence,
    by_papers,
    hard_solution,
    solve,
)
from gpucluster.spectrum.modes import Chain
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.evidence import most_clusters
from gpucluster.structure.global_spectrum import (
    EvidenceBar,
    find_slow_spectrum,
    neighbors_chain,
    walk_on_similarities,
    weigh_flows,
)
from gpucluster.structure.grouping import settle_items
from gpucluster_backends.arrays import Host, HostMatrix, fetch, fetch_all
from gpucluster_backends.host import require_memory

_MOST_PRUNINGS = 20


class MacrostateSettings(NamedTuple):
    """The estimator's settings, with every `auto` and None resolved."""

    affinity: str
    n_neighbors: int | None
    neighbor_search: str
    n_clusters: int | None
    max_clusters: int
    min_cluster_size: int
    rule: Acceptance


class Analysis(NamedTuple):
    items: Host
    """The embedding's items that were not pruned; everything below is about these."""
    chain: Chain
    rates: HostMatrix
    choice: Choice


def _chain(run: Run, embedding: Embedding, settings: MacrostateSettings) -> tuple[Chain, Host]:
    """Return the chain on an embedding, and the root of each item's component."""
    weights = embedding.weights / embedding.weights.mean()
    if settings.affinity == "diffusion":
        chain, roots = papers_chain(run, embedding.space)
        return Chain(weigh_flows(fetch(chain.flows), weights), weights), roots
    if settings.affinity == "precomputed":
        chain = walk_on_similarities(embedding.space.points, embedding.weights)
    else:
        search = settings.n_neighbors, settings.neighbor_search
        chain = fetch_all(neighbors_chain(run, embedding.space, weights, *search))
    return chain, run.stage("components", matrix_components, chain.flows, 0.0)


def _settled(run: Run, chain: Chain, solution: Solution) -> Solution:
    """In many dimensions lumps are impure, so let the items move singly."""
    connectivities = Connectivities(chain.flows, chain.flows, 1, along_curves=False)
    labels = run.stage("settling", settle_items, connectivities, solution.labels, 1 / chain.masses.sum(), 0)
    return solution._replace(labels=labels, memberships=memberships_from_votes(solution.memberships, labels))


def _choose(
    run: Run, embedding: Embedding, chain: Chain, components: Host, settings: MacrostateSettings
) -> tuple[Host, Choice]:
    n_components, asked = int(components.max()) + 1, settings.n_clusters
    most = asked or max(
        most_clusters(len(chain), settings.max_clusters), min(n_components + 1, settings.max_clusters)
    )
    if n_components > most:
        labels = components
        reason = f"{n_components} clusters: the graph falls into that many separate parts."
        if asked:
            labels = merge_nearest(
                run, None if settings.affinity == "precomputed" else embedding.space, components, asked
            )
            reason = f"{asked} clusters, as asked, merged from the graph's {n_components} separate parts."
        require_memory(
            24 * len(labels) * labels.max(),
            "The table of memberships",
            "Raise n_neighbors or min_cluster_size.",
        )
        return np.zeros(most + 1), Choice(int(labels.max()) + 1, hard_solution(labels), reason)
    found = find_slow_spectrum(run, chain, components, most + 1, rough=settings.affinity == "auto")
    if asked:
        solution = solve(run, found, components, asked)
        if found.rounds and settings.rule.standard.covarying:
            solution = _settled(run, chain, solution)
        choice = Choice(
            asked, solution, f"{asked} clusters, as asked; the eigengap there is {solution.gap:.3g}."
        )
    else:
        choice = (by_evidence if settings.rule.selection == "evidence" else by_papers)(
            run, found, components, settings.rule
        )
    return found.modes.rates, choice


def analyse(run: Run, embedding: Embedding, settings: MacrostateSettings) -> Analysis:
    """Cluster an embedding, pruning outliers and starting again until none is left (2003: section II B)."""
    items, standard = np.arange(len(embedding)), EvidenceBar.of(embedding.space, embedding.covaries(run))
    settings = settings._replace(rule=settings.rule._replace(standard=standard))
    for turn in range(_MOST_PRUNINGS):
        part, last = embedding.subset(items), turn == _MOST_PRUNINGS - 1
        chain, roots = _chain(run, part, settings)
        copies = part.copies
        components = without_small(roots, settings.min_cluster_size, copies)
        inside = np.flatnonzero(components >= 0)
        if len(inside) < (settings.n_clusters or 1):
            components, inside = renumbered(roots), np.arange(len(part))
        chain = chain.subset(inside)
        rates, choice = _choose(run, part.subset(inside), chain, components[inside], settings)
        labels = choice.chosen.labels
        alone = (labels >= 0) & (np.bincount(labels + 1, copies[inside])[labels + 1] < 2)
        if settings.n_clusters or last or not alone.any() or (~alone).sum() < 2:
            break
        items = items[inside[~alone]]
    return Analysis(items[inside], chain, rates, choice)
