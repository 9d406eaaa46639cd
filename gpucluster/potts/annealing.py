"""The default: cool chains of the magnet under the paper's penalty, weighted by degree.

Without the penalty a magnet in many dimensions melts all at once, and no temperature shows its
clusters. With it, the states of least energy are the partitions that persist longest.
"""

from collections.abc import Iterator

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.louvain import PenalizedGraph, run_louvain
from gpucluster.potts.clustering import PottsSettings
from gpucluster.potts.correlations import memberships_from_chains
from gpucluster.structure.decision import Decision
from gpucluster.structure.grouping import settle_items
from gpucluster.structure.look import Clustering
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

_CHAINS = 8
_SWEEPS = 64
_HOTTEST, _COLDEST = 0.25, 0.05
"""Temperatures, as shares of an item's total coupling. Domains begin to form near the first."""
_BORDER_HEATS = (0.1, 0.07, 0.05)
"""Warm enough to move a border between domains, and too cold to melt one."""


def cooled_chains(
    settings: PottsSettings, backend: Backend, graph: PenalizedGraph, states: Host
) -> Iterator[Host]:
    """Propose the state that each chain ends in. Every item starts with a spin of its own."""
    heats = np.geomspace(_HOTTEST, _COLDEST, settings.n_sweeps or _SWEEPS)

    def cooled(chain: int) -> Host:
        spins = backend.xp.arange(len(states), dtype=np.int32)
        return backend.to_host(
            run_louvain(backend, graph, spins, np.random.default_rng([settings.seed, chain]), heats)
        )

    yield from backend.each(cooled, range(_CHAINS * settings.n_chains))


def relax_borders(run: Run, decision: Decision, seed: int) -> Clustering:
    """Let the borders of the lowest state's domains relax, and sample the memberships."""
    graph, connectivities = decision.graph, decision.graph.connectivities
    labels = decision.item_labels
    heats = _BORDER_HEATS if connectivities.overlaps is None or graph.states.rounds else ()
    labels = run.stage("annealing", settle_items, connectivities, labels, decision.penalty, seed, heats)
    (memberships,) = run.saved_stage(
        "sweeps", memberships_from_chains, connectivities.couplings, labels, seed
    )
    return Clustering(labels, memberships, decision.explanation, graph=graph)
