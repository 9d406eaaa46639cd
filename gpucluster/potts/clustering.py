"""Potts clustering by the paper's steps: couplings, a temperature scan, and a choice from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges
from gpucluster.graph.partitions import attach_strays, renumbered, smallest_part
from gpucluster.graph.spaces import DenseSpace, GivenSpace
from gpucluster.potts import choice, modules
from gpucluster.potts.bandwidths import PRIORS, sampled_bandwidths
from gpucluster.potts.completion import Completion, memberships_of, obeying
from gpucluster.potts.couplings import (
    Couplings,
    CouplingSettings,
    gaussian,
    given_couplings,
    neighbor_couplings,
    with_known_labels,
)
from gpucluster.potts.density import Density
from gpucluster.potts.magnet import Magnet
from gpucluster.potts.sampling import Model, usual_penalty
from gpucluster.potts.scan import Scan, disagreement, even_grid, scan_temperatures
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.graphs import graph_as_given
from gpucluster.structure.grouping import Items
from gpucluster.structure.look import Clustering
from gpucluster_backends.arrays import Host, namespace
from gpucluster_backends.protocol import Sampler

_UNCONVERGED = 0.1
_FEWEST_COMPONENTS = 5


class PottsSettings(NamedTuple):
    couplings: CouplingSettings
    sampler: Sampler
    n_states: int
    penalty: float | None
    temperatures: Host | int
    n_sweeps: int | None
    n_chains: int
    selection: str
    n_clusters: int | None
    min_cluster_size: int | None
    seed: int
    resolution: float | None = None

    @property
    def finds_modules(self) -> bool:
        return modules.are_sought(self.selection, self.couplings.affinity)

    def smallest(self, n_items: int) -> int:
        """Return the size from which a scan follows a cluster."""
        if self.finds_modules:
            return self.min_cluster_size or modules.SMALLEST_MODULE
        return self.min_cluster_size or max(
            2, min(5, n_items // 4), min(n_items // 64, int(4 * n_items**0.5))
        )

    def model(self, edges: Edges) -> Model:
        n_edges = max(1, len(edges.values))
        penalty = usual_penalty(edges) if self.penalty is None else float(f"{self.penalty:.6g}")
        # A small graph flickers between its phases, and its sweeps cost next to nothing.
        n_sweeps = self.n_sweeps or min(1000, max(200, 2_000_000 // n_edges))
        if self.finds_modules:
            n_sweeps = self.n_sweeps or modules.usual_sweeps(n_edges)
        return Model(self.sampler, self.n_states, penalty, int(n_sweeps), self.seed)


def _in_few_dimensions(embedding: Embedding) -> Embedding:
    """Keep a component for every eight items.

    In more, the unpenalised magnet of a small sample melts all at once.
    """
    count = max(_FEWEST_COMPONENTS, len(embedding) // 8)
    if embedding.projection is None or count >= len(embedding.projection.variances):
        return embedding
    leading = embedding.space.points[:, :count]
    return replace(embedding, space=DenseSpace(namespace(leading).ascontiguousarray(leading)))


def _scan(run: Run, edges: Edges, model: Model, settings: PottsSettings) -> Scan:
    wanted = settings.temperatures
    if settings.finds_modules and isinstance(wanted, int):
        # Modules melt all along the range, and a grid that followed the chains would differ by seed.
        wanted = even_grid(edges, model, wanted)
    return scan_temperatures(run, edges, model, wanted, settings.n_chains, settings.smallest(edges.n_items))


def _choose(
    run: Run, embedding: Embedding, couplings: Couplings, scan: Scan, settings: PottsSettings
) -> choice.ScanChoice:
    geometry, smallest = None if embedding.metric is None else embedding, settings.smallest(len(embedding))
    if settings.n_clusters:
        return choice.as_asked(run, geometry, couplings, scan, smallest, settings.n_clusters)
    if settings.selection == "leaves" or (settings.selection == "auto" and settings.finds_modules):
        return modules.by_leaves(run, None if geometry is None else geometry.space, scan, couplings, smallest)
    if settings.selection == "peak":
        return choice.by_peak(scan)
    if settings.selection == "stability":
        return choice.by_stability(scan)
    if settings.selection == "auto" and geometry is not None:
        return choice.if_structured(run, geometry, couplings, scan, smallest)
    return choice.by_lifetime(scan, couplings.parts, smallest, must_split=False)


def _couplings(run: Run, embedding: Embedding, settings: PottsSettings) -> tuple[Couplings, Model]:
    """Couple the items. Sampled bandwidths are drawn at the temperature that the adaptive ones choose."""
    if embedding.metric is None:
        couplings = given_couplings(run, embedding.space.points)
    elif settings.couplings.affinity == "coexpression":
        couplings = modules.module_couplings(run, embedding.space, settings.couplings)
    else:
        couplings = neighbor_couplings(run, embedding.space, settings.couplings)
    model = settings.model(couplings.edges)
    if settings.couplings.bandwidth not in PRIORS:
        return couplings, model
    scan, lengths = _scan(run, couplings.edges, model, settings), couplings.edges.weighted(couplings.lengths)
    temperature = float(scan.temperatures[_choose(run, embedding, couplings, scan, settings).level])
    target = settings.couplings.bandwidth, temperature
    (bandwidths,) = run.saved_stage(
        "bandwidths", sampled_bandwidths, lengths, couplings.bandwidths, model, target
    )
    return couplings._replace(
        edges=lengths.weighted(gaussian(lengths, bandwidths)), bandwidths=bandwidths
    ), model


def _finite(edges: Edges) -> Edges:
    """Drop the infinite couplings that tie known classes together."""
    return edges.weighted(np.where(np.isinf(edges.values), 0, edges.values))


def _completion(couplings: Couplings, settings: PottsSettings) -> Completion:
    smallest = settings.min_cluster_size or smallest_part(couplings.edges.n_items)
    return Completion(_finite(couplings.edges).matrix(), couplings.parts, smallest)


def _magnet(
    embedding: Embedding, couplings: Couplings, completion: Completion, scan: Scan, level: int
) -> Magnet:
    bandwidths, density = np.full(len(embedding.places), np.nan), None
    if couplings.bandwidths is not None:
        bandwidths = embedding.spread(couplings.bandwidths, np.nan)
        if not isinstance(embedding.space, GivenSpace):
            density = Density(embedding.space, couplings.bandwidths, embedding.weights)
    return Magnet(
        scan.temperatures,
        float(scan.temperatures[level]),
        embedding.spread_edges(couplings.edges.weighted(scan.correlations(level)), 1.0),
        embedding.spread_edges(couplings.edges, couplings.edges.values.max(initial=1.0)),
        scan.susceptibility(),
        scan.cluster_sizes(),
        scan.size_variances(),
        bandwidths,
        density,
        scan.cores,
        completion,
        embedding.places,
    )


def _note_if_unconverged(run: Run, scan: Scan, level: int) -> None:
    if (share := disagreement(run, scan, level)) > _UNCONVERGED:
        run.findings.add_unconverged(
            f"The chains have not converged at T = {scan.temperatures[level]:.3g}: an ordered and a "
            f"random start disagree on {share:.0%} of the edges. Raise n_sweeps, or lower n_states."
        )


def by_scanning(run: Run, embedding: Embedding, settings: PottsSettings, known: Host | None) -> Clustering:
    """Couple, scan, choose the clusters' cores, and merge the other items into their neighbours."""
    embedding = _in_few_dimensions(embedding)
    couplings, model = _couplings(run, embedding, settings)
    if known is not None:
        known = embedding.gathered(known)
        couplings = with_known_labels(couplings, known)
    scan = _scan(run, couplings.edges, model, settings)
    finite, completion = _finite(couplings.edges), _completion(couplings, settings)
    cores, level, explanation = _choose(run, embedding, couplings._replace(edges=finite), scan, settings)
    if known is not None:
        cores = obeying(cores, known)
    if settings.n_clusters:
        labels = renumbered(attach_strays(completion.weights, cores))
    else:
        labels = cores if settings.finds_modules else completion.of(cores)
    graph = None
    if settings.finds_modules:  # the levels follow the modules' own graph
        weights = modules.connect_modules(completion.weights, couplings.leanings, labels)
        space = None if embedding.metric is None else embedding.space
        graph = graph_as_given(run, Items(space, None, embedding.weights, embedding.copies), weights)
        if settings.resolution not in (None, 1) and labels.max() >= 0:
            labels = modules.at_resolution(run, graph, labels, settings.resolution or 1)
            explanation = f"{labels.max() + 1} module(s), as the resolution asks. Left alone: {explanation}"
    else:  # modules come from all temperatures, and some one is always in the midst of melting
        _note_if_unconverged(run, scan, level)
    memberships = memberships_of(finite.weighted(finite.values * scan.correlations(level)).matrix(), labels)
    magnet = Deferred.known(_magnet(embedding, couplings, completion, scan, level))
    return Clustering(labels, memberships, explanation, magnet, graph)


def measure_magnet(run: Run, embedding: Embedding, settings: PottsSettings, labels: Host) -> Magnet:
    """Scan the temperatures for clusters that were found without it."""
    embedding = _in_few_dimensions(embedding)
    couplings, model = _couplings(run, embedding, settings)
    scan = _scan(run, couplings.edges, model, settings)
    return _magnet(
        embedding, couplings, _completion(couplings, settings), scan, choice.closest_level(scan, labels)
    )
