"""One look at a whole graph's slow modes, for the rules that are asked for by name and for a given count."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.connectivities import connect_items
from gpucluster.graph.edges import NEGLIGIBLE, Edges, matrix_components, off_diagonal
from gpucluster.graph.lumping import Lumping
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.partitions import smallest_part, without_small
from gpucluster.graph.search import Neighbors
from gpucluster.graph.spaces import GivenSpace, Space
from gpucluster.graph.weights import NeighborGraph, default_neighbor_count, neighbor_graph
from gpucluster.spectrum.modes import Chain, Modes, slow_modes
from gpucluster.structure.constants import LUMP_FROM, MOST_CLUSTERS, STRUCTURELESS
from gpucluster.structure.evidence import Candidate, candidates, most_clusters
from gpucluster.structure.microstates import microstates
from gpucluster_backends.arrays import Host, HostMatrix, row_sums
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.protocol import Backend

_MICROSTATES = 1500
_SAMPLED = 3000


class SlowSpectrum(NamedTuple):
    """A chain's slow modes. They live on `coarse`, which is the chain itself when `rounds` is empty."""

    coarse: Chain
    rounds: list[Lumping]
    of_item: Host
    """Each item's state in `coarse`."""
    components: Host
    modes: Modes
    n_items: int

    def candidates(self) -> list[Candidate]:
        return candidates(self.modes, self.coarse.masses, self.n_items, self.components.max() + 1)

    def on_items(self, labels: Host) -> Host:
        """Give each item the label of its microstate."""
        return labels[self.of_item]


def walk_on(weights: Edges) -> Chain:
    """Return the random walk on a graph, in which an item's mass is its degree."""
    kept = weights.significant()
    return Chain(
        (weights if kept.all() else weights.where(kept)).matrix(), np.maximum(weights.degrees(), 1e-300)
    )


def _walk_on_neighbors(backend: Backend, neighbors: Neighbors, weights: Host) -> Chain:
    flows = connect_items(backend, neighbors, weights, with_overlaps=False).flows
    return Chain(flows, backend.xp.maximum(row_sums(flows), 1e-300))


def neighbors_chain(run: Run, space: Space, weights: Host, count: int | None, search: str) -> Chain:
    """Return the random walk on the default's graph where it was built. An item's mass is its degree."""
    neighbors = nearest_neighbors(run, space, count or default_neighbor_count(space), search)
    return run.stage("graph", _walk_on_neighbors, neighbors, weights)


def weigh_flows(matrix: HostMatrix, weights: Host) -> HostMatrix:
    """An item of weight w stands for w copies, so flows grow with the weights at both ends."""
    if (weights == 1).all():
        return matrix
    if sparse.issparse(matrix):
        return sparse.csr_array(sparse.diags_array(weights) @ matrix @ sparse.diags_array(weights))
    return matrix * weights * weights[:, None]


def walk_on_similarities(similarities: HostMatrix, weights: Host) -> Chain:
    """Return the random walk on precomputed similarities."""
    flows = weigh_flows(off_diagonal(similarities), weights / weights.mean())
    if sparse.issparse(flows):
        return walk_on(Edges.of_matrix(flows))
    masses = np.maximum(flows.sum(axis=1), 1e-300)
    flows[flows / np.sqrt(masses) <= NEGLIGIBLE * np.sqrt(masses)[:, None]] = 0
    return Chain(flows, masses)


def _modes(
    backend: Backend, chain: Chain, components: Host, count: int, tolerance: float
) -> tuple[Host, ...]:
    if len(chain) > LUMP_FROM or not sparse.issparse(chain.flows):
        return slow_modes(backend, chain, components, count, tolerance)
    with backend.on_host("small chain"):
        return slow_modes(CpuBackend(1, backend.findings), chain, components, count, tolerance)


def find_slow_spectrum(run: Run, chain: Chain, components: Host, count: int, *, rough: bool) -> SlowSpectrum:
    """Find `count` modes. If `rough`, it lumps a large chain first, and is content with 3 digits."""
    coarse, rounds, of_item = chain, list[Lumping](), np.arange(len(chain))
    if rough and len(chain) > LUMP_FROM and sparse.issparse(chain.flows):
        coarse, _, of_item, rounds = run.stage(
            "lumping", microstates, chain.flows, None, max(_MICROSTATES, 25 * count)
        )
    of_states = np.empty(len(coarse), int)
    of_states[of_item] = components
    modes = Modes(*run.saved_stage("spectrum", _modes, coarse, of_states, count, 1e-3 if rough else 1e-8))
    return SlowSpectrum(coarse, rounds, of_item, of_states, modes, len(chain))


class Verdict(NamedTuple):
    """Whether data holds clusters at all, and the reason in words."""

    present: bool
    reason: str
    n_parts: int = 1

    def refusal(self, runner_up: int) -> str:
        return (
            f"One cluster: the neighbour graph shows no structure ({self.reason}). The runner-up was "
            f"{runner_up}."
        )


class EvidenceBar(NamedTuple):
    """What counts as structure in some data."""

    bar: float = STRUCTURELESS
    covarying: bool = False

    @classmethod
    def of(cls, space: Space, covarying: bool) -> "EvidenceBar":
        # Every cut of a line is a narrow one, so one feature needs more evidence.
        on_a_line = not isinstance(space, GivenSpace) and space.n_features == 1
        return cls(STRUCTURELESS * (3 if on_a_line else 1), covarying)

    def judge(self, evidence: float) -> Verdict:
        """Accept structure on the evidence of a graph, or else because many features vary together."""
        if evidence >= self.bar:
            return Verdict(
                True, f"evidence {evidence:.0f}, where structureless data stays below {self.bar:.0f}"
            )
        if self.covarying:
            reason = "the features vary together beyond chance, but the groups are not sharply divided"
            return Verdict(True, f"weak evidence, {evidence:.1f}: {reason}")
        return Verdict(
            False, f"evidence {evidence:.1f}, below the {self.bar:.0f} that structureless data can reach"
        )


class RankedPartitions(NamedTuple):
    ranked: list[Candidate]
    """With a label for every item; −1 in outlying specks."""
    structure: Verdict
    parts: Host
    """The graph's separate parts."""


def best_splits(
    run: Run, graph: NeighborGraph, standard: EvidenceBar, max_clusters: int | None = None
) -> RankedPartitions:
    """Rank the partitions that a neighbour graph suggests, and say whether any is real."""
    chain = walk_on(graph.local_weights())
    parts = without_small(
        run.stage("components", matrix_components, chain.flows, 0.0), smallest_part(len(chain))
    )
    inside, n_parts = np.flatnonzero(parts >= 0), int(parts.max()) + 1
    apart = Verdict(True, "the neighbour graph falls into separate parts", n_parts)
    if len(inside) < 4:
        return RankedPartitions(
            [], Verdict(False, "there are too few items to tell"), np.zeros(len(chain), int)
        )
    if n_parts > (most := most_clusters(len(inside), max_clusters or MOST_CLUSTERS)):
        return RankedPartitions([Candidate(n_parts, np.inf, STRUCTURELESS, parts)], apart, parts)
    found, ranked = find_slow_spectrum(run, chain.subset(inside), parts[inside], most + 1, rough=True), []
    with run.on_host("choice"):
        for candidate in found.candidates()[:5]:
            labels = np.full(len(chain), -1, np.int16)
            labels[inside] = found.on_items(candidate.labels)
            ranked.append(candidate._replace(labels=labels))
    return RankedPartitions(ranked, apart if n_parts > 1 else standard.judge(ranked[0].evidence), parts)


def structure_in(run: Run, space: Space, covarying: bool) -> Verdict:
    """Test for any structure, on a sample of the items if that is enough to show it."""
    if covarying:
        return Verdict(True, "the features vary together beyond chance")
    for size in (_SAMPLED, 10 * _SAMPLED):  # a narrow gap shows only in a larger sample
        chosen = np.sort(np.random.default_rng(0).permutation(len(space))[:size])
        verdict = best_splits(
            run, neighbor_graph(run, space.subset(chosen)), EvidenceBar.of(space, False)
        ).structure
        if verdict.present or size >= len(space):
            break
    return verdict
