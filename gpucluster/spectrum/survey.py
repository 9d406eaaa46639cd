"""From a weighted graph to its components and slow modes, and whether they show any structure."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges, matrix_components
from gpucluster.graph.spaces import Space
from gpucluster.graph.weights import neighbor_graph
from gpucluster.partitions import renumbered
from gpucluster.spectrum.evidence import STRUCTURELESS, Candidate, candidates, most_clusters
from gpucluster.spectrum.lumping import Level, lumped
from gpucluster.spectrum.modes import Chain, Modes, slow_modes
from gpucluster_backends.protocol import Array, Backend

NEGLIGIBLE = 1e-9
"""A flow below this share of both its ends' masses would give an eigenvalue lost in rounding."""

_LUMP_FROM = 5000
_MICROSTATES = 2500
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


def walk_on(weights: Edges) -> Chain:
    """Return the random walk on a graph, in which an item's mass is its degree."""
    masses = weights.degrees()
    kept = weights.values > NEGLIGIBLE * np.sqrt(masses[weights.first]) * np.sqrt(masses[weights.second])
    return Chain((weights if kept.all() else weights.where(kept)).matrix(), np.maximum(masses, 1e-300))


def _modes(backend: Backend, chain: Chain, components: Array, count: int, tolerance: float) -> tuple[Array, ...]:
    return slow_modes(backend, chain, components, count, tolerance)


def survey(run: Run, chain: Chain, components: Array, count: int, *, rough: bool) -> Survey:
    """Find `count` modes. A `rough` survey lumps a large chain first, and is content with 3 digits."""
    coarse, levels = chain, []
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


def judged(evidence: float, covarying: bool) -> Structure:
    """Accept structure on the evidence of a graph, or else because many features vary together."""
    if evidence >= STRUCTURELESS:
        return Structure(True, f"evidence {evidence:.0f}, where structureless data stays below {STRUCTURELESS:.0f}")
    if covarying:
        return Structure(True, f"weak evidence, {evidence:.0f}: the features vary together beyond chance, but the groups are not sharply divided")
    return Structure(False, f"evidence {evidence:.0f}, below the {STRUCTURELESS:.0f} that structureless data can reach")


def structure_in(run: Run, space: Space, covarying: bool) -> Structure:
    """Test for any structure on the neighbour graph of at most a few thousand of the items."""
    if covarying:
        return Structure(True, "the features vary together beyond chance")
    if len(space) < 4:
        return Structure(False, "there are too few items to tell")
    for size in (_SAMPLED, 10 * _SAMPLED):  # a narrow gap shows only in a larger sample
        chosen = np.sort(np.random.default_rng(0).permutation(len(space))[:size])
        chain = walk_on(neighbor_graph(run, space.subset(chosen)).local_weights())
        components = renumbered(run.stage("graph", matrix_components, chain.flows, 0.0))
        if components.max() > 0:
            return Structure(True, "the neighbour graph falls into separate parts")
        best = survey(run, chain, components, most_clusters(len(chosen)) + 1, rough=True).candidates()[0]
        if (verdict := judged(best.evidence, False)).present or size >= len(space):
            break
    return verdict
