"""From a weighted graph to its components and slow modes, and whether they show any structure."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges, matrix_components
from gpucluster.graph.lumping import Level, lumped
from gpucluster.graph.partitions import smallest_part, without_small
from gpucluster.graph.spaces import GivenSpace, Space
from gpucluster.graph.weights import NeighborGraph, neighbor_graph
from gpucluster.spectrum.modes import Chain, Modes, slow_modes
from gpucluster.structure.evidence import MOST_CLUSTERS, STRUCTURELESS, Candidate, candidates, most_clusters
from gpucluster_backends.protocol import Array, Backend

_LUMP_FROM = 5000
_MICROSTATES = 2000
_SAMPLED = 3000


class Survey(NamedTuple):
    """A chain's slow modes. They live on `coarse`, which is the chain itself when `levels` is empty."""

    coarse: Chain
    levels: list[Level]
    components: Array
    modes: Modes
    n_items: int

    def candidates(self) -> list[Candidate]:
        return candidates(self.modes, self.coarse.masses, self.n_items, self.components.max() + 1)

    def on_items(self, labels: Array) -> Array:
        """Give each item the label of its microstate."""
        for level in reversed(self.levels):
            labels = labels[level.lumps]
        return labels


def walk_on(weights: Edges) -> Chain:
    """Return the random walk on a graph, in which an item's mass is its degree."""
    kept = weights.significant()
    return Chain(
        (weights if kept.all() else weights.where(kept)).matrix(), np.maximum(weights.degrees(), 1e-300)
    )


def _modes(
    backend: Backend, chain: Chain, components: Array, count: int, tolerance: float
) -> tuple[Array, ...]:
    return slow_modes(backend, chain, components, count, tolerance)


def survey(run: Run, chain: Chain, components: Array, count: int, *, rough: bool) -> Survey:
    """Find `count` modes. A `rough` survey lumps a large chain first, and is content with 3 digits."""
    coarse, levels = chain, list[Level]()
    if rough and len(chain) > _LUMP_FROM and sparse.issparse(chain.flows):
        coarse, levels = run.stage("lumping", lumped, chain, max(_MICROSTATES, 40 * count))
    for level in levels:
        finer, components = components, np.empty(level.lumps.max() + 1, int)
        components[level.lumps] = finer
    modes = Modes(*run.saved_stage("spectrum", _modes, coarse, components, count, 1e-3 if rough else 1e-8))
    return Survey(coarse, levels, components, modes, len(chain))


class Structure(NamedTuple):
    """Whether data holds clusters at all, and the reason in words."""

    present: bool
    reason: str
    n_parts: int = 1

    def refusal(self, runner_up: int) -> str:
        return (
            f"One cluster: the neighbour graph shows no structure ({self.reason}). The runner-up was "
            f"{runner_up}."
        )


class Standard(NamedTuple):
    """What counts as structure in some data."""

    bar: float = STRUCTURELESS
    covarying: bool = False

    @classmethod
    def of(cls, space: Space, covarying: bool) -> "Standard":
        # Every cut of a line is a narrow one, so one feature needs more evidence.
        on_a_line = not isinstance(space, GivenSpace) and space.n_features == 1
        return cls(STRUCTURELESS * (3 if on_a_line else 1), covarying)

    def judge(self, evidence: float) -> Structure:
        """Accept structure on the evidence of a graph, or else because many features vary together."""
        if evidence >= self.bar:
            return Structure(
                True, f"evidence {evidence:.0f}, where structureless data stays below {self.bar:.0f}"
            )
        if self.covarying:
            reason = "the features vary together beyond chance, but the groups are not sharply divided"
            return Structure(True, f"weak evidence, {evidence:.1f}: {reason}")
        return Structure(
            False, f"evidence {evidence:.1f}, below the {self.bar:.0f} that structureless data can reach"
        )


class Splits(NamedTuple):
    ranked: list[Candidate]
    """With a label for every item; −1 in outlying specks."""
    structure: Structure
    parts: Array
    """The graph's separate parts."""


def best_splits(
    run: Run, graph: NeighborGraph, standard: Standard, max_clusters: int = MOST_CLUSTERS
) -> Splits:
    """Rank the partitions that a neighbour graph suggests, and say whether any is real."""
    chain = walk_on(graph.local_weights())
    parts = without_small(
        run.stage("components", matrix_components, chain.flows, 0.0), smallest_part(len(chain))
    )
    inside, n_parts = np.flatnonzero(parts >= 0), int(parts.max()) + 1
    apart = Structure(True, "the neighbour graph falls into separate parts", n_parts)
    if len(inside) < 4:
        return Splits([], Structure(False, "there are too few items to tell"), np.zeros(len(chain), int))
    if n_parts > (most := most_clusters(len(inside), max_clusters)):
        return Splits([Candidate(n_parts, np.inf, STRUCTURELESS, parts)], apart, parts)
    found, ranked = survey(run, chain.subset(inside), parts[inside], most + 1, rough=True), []
    with run.on_host("choice"):
        for candidate in found.candidates()[:5]:
            labels = np.full(len(chain), -1, np.int16)
            labels[inside] = found.on_items(candidate.labels)
            ranked.append(candidate._replace(labels=labels))
    return Splits(ranked, apart if n_parts > 1 else standard.judge(ranked[0].evidence), parts)


def structure_in(run: Run, space: Space, covarying: bool) -> Structure:
    """Test for any structure, on a sample of the items if that is enough to show it."""
    if covarying:
        return Structure(True, "the features vary together beyond chance")
    for size in (_SAMPLED, 10 * _SAMPLED):  # a narrow gap shows only in a larger sample
        chosen = np.sort(np.random.default_rng(0).permutation(len(space))[:size])
        verdict = best_splits(
            run, neighbor_graph(run, space.subset(chosen)), Standard.of(space, False)
        ).structure
        if verdict.present or size >= len(space):
            break
    return verdict
