"""What every default starts from: the neighbour graph, its microstates, and its split at bottlenecks."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from gpucluster.execution.run import Run
from gpucluster.graph.connectivities import Connectivities
from gpucluster.graph.louvain import PenalizedGraph, move_items
from gpucluster.graph.spaces import DenseSpace, GivenSpace, Space, SparseSpace
from gpucluster.structure import constants
from gpucluster.structure.bottlenecks import BottleneckRules, Groups, split_chain
from gpucluster.structure.covariance import features_covary
from gpucluster.structure.microstates import Microstates, graph_of
from gpucluster.structure.replicates import find_replicates, find_replicates_in_components
from gpucluster.structure.skewness import is_skewed
from gpucluster_backends.arrays import Csr, Device, Host, densified, row_sums
from gpucluster_backends.protocol import Backend


class Items(NamedTuple):
    """The items to be grouped."""

    space: Space | None
    """Where distances are measured. None for a graph that was given."""
    features: DenseSpace | SparseSpace | None
    """The same before noise directions were dropped, if there are many features."""
    weights: Host
    copies: Host
    """How many input rows each item stands for."""
    graph: Csr | None = None
    """The user's own, to take the place of the neighbours in `space`."""


class GraphSummary(NamedTuple):
    """The little of a graph that is kept after a fit, to find other levels in."""

    penalized: PenalizedGraph
    of_item: Host


@dataclass(frozen=True, eq=False)
class ItemGraph:
    items: Items
    connectivities: Connectivities
    states: Microstates
    groups: dict[int, Groups] = field(default_factory=dict)
    """The splits at bottlenecks made so far, by the size of their smallest group."""
    _judged: dict[bytes, bool] = field(default_factory=dict)
    """What `is_more_than_a_cloud` has said so far."""

    @cached_property
    def sizes(self) -> Host:
        """The number of input rows in each state."""
        return np.bincount(self.states.of_item, self.items.copies)

    @cached_property
    def penalized(self) -> PenalizedGraph:
        """The microstates' graph on which persistence is measured."""
        weights = graph_of(self.states.chain) if self.states.overlaps is None else self.states.overlaps
        masses = weights.sum(axis=1)
        return PenalizedGraph(weights, masses, constants.PENALTY / max(masses.sum(), 1e-300))

    def summary(self) -> GraphSummary:
        return GraphSummary(self.penalized, self.states.of_item)

    def is_more_than_a_cloud(self, run: Run, states: Host) -> bool:
        if (key := states.tobytes()) not in self._judged:
            self._judged[key] = are_more_than_a_cloud(run, self.items.features, self.states.items_in(states))
        return self._judged[key]


def are_more_than_a_cloud(run: Run, features: DenseSpace | SparseSpace | None, items: Host) -> bool:
    """Many features show groups by varying together. An embedding's do not, but its items are skewed."""
    if features is None:
        return False
    covary = run.stage("covariance", features_covary, features, items)
    return covary or run.stage("skewness", is_skewed, features, items)


def _find_small_groups(run: Run, graph: ItemGraph, states: Host) -> Host | None:
    space = graph.items.space
    if graph.states.rounds or space is None or graph.items.graph is not None:
        return None
    if not 4 <= len(states) <= constants.FEW_ITEMS:
        return None
    needed, part = constants.COINCIDENCES, space.subset(states).fetched()
    if isinstance(part, GivenSpace):
        return (
            None
            if sparse.issparse(part.points)
            else find_replicates(squareform(part.points, checks=False), 2, needed)
        )
    if graph.is_more_than_a_cloud(run, states):
        return find_replicates_in_components(densified(part.points), constants.COINCIDENCES_IF_COVARYING)
    if graph.items.features is not None and graph.items.features.n_features > part.n_features:
        return find_replicates_in_components(part.points, needed)
    return find_replicates(pdist(densified(part.points)), part.n_features, needed)


def split_at_bottlenecks(run: Run, graph: ItemGraph, smallest: int) -> Groups:
    """Split a graph at its bottlenecks. `smallest` is the size from which a separate group is a cluster."""
    if smallest in graph.groups:
        return graph.groups[smallest]
    # A curve has weak evidence by chance. Where features covary, the division does better than it would.
    is_misled = graph.connectivities.along_curves or graph.is_more_than_a_cloud(
        run, np.arange(len(graph.sizes))
    )
    rules = BottleneckRules(
        graph.sizes,
        smallest,
        first_bar=constants.DECISIVE if is_misled else constants.STRUCTURELESS,
        bar=constants.DECISIVE,
        wide_bar=constants.DECISIVE / 2,
        screen=bool(graph.states.rounds) and graph.items.features is not None,
    )
    with run.on_host("bottlenecks"):
        groups = split_chain(run, graph.states.chain, rules, partial(_find_small_groups, run, graph))
    graph.groups[smallest] = groups
    return groups


def split_at_plain_bottlenecks(run: Run, graph: ItemGraph, smallest: int, most: int) -> Host:
    """Return each item's group under one strict rule, which suits a search through many graphs."""
    bar = constants.RIVAL * constants.STRUCTURELESS  # the most that a cloud's pieces reach
    rules = BottleneckRules(graph.sizes, smallest, first_bar=bar, bar=bar, wide_bar=bar, lump=True, most=most)
    with run.on_host("bottlenecks"):
        return split_chain(run, graph.states.chain, rules, lambda states: None).labels[graph.states.of_item]


def settle_items(
    backend: Backend,
    connectivities: Connectivities,
    labels: Host,
    penalty: float,
    seed: int,
    heats: tuple[float, ...] = (),
) -> Host:
    """Let single items move among the clusters.

    Outliers stay, and so do clusters smaller than a neighbourhood.
    """
    weights = backend.resident(connectivities.couplings)
    graph = PenalizedGraph(weights, row_sums(weights), 0.0 if connectivities.overlaps is None else penalty)
    frozen = np.bincount(labels + 1) <= connectivities.n_neighbors
    frozen[0] = True
    start: Device = backend.to_device((labels + 1).astype(np.int32))
    moved = move_items(backend, graph, start, np.random.default_rng(seed), heats, backend.to_device(frozen))
    found = backend.to_host(moved) - 1
    # A cluster that its items have all left takes them back: the number has been decided.
    emptied = np.bincount(found + 1, minlength=len(frozen)) == 0
    return np.where(emptied[labels + 1], labels, found)
