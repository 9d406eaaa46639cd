"""The graph that the spins live on, and the couplings on its edges (sections 2.3, 4 and 7)."""

from typing import Any, NamedTuple

import numpy as np

from gpucluster.estimator import settings
from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges, components, off_diagonal
from gpucluster.graph.partitions import renumbered
from gpucluster.graph.spaces import GivenSpace, Space
from gpucluster.graph.spanning import bridges, spanning_choice
from gpucluster.graph.weights import NeighborGraph, neighbor_graph
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix
from gpucluster_backends.host import require_memory

_FLOOR = 1e-12
"""No edge is quite uncoupled, so that stray items can always be attached along it."""


class Leanings(NamedTuple):
    """Each item's neighbours, whether or not they list it too, as (items, neighbours) tables."""

    neighbors: Host
    strengths: Host
    """0 for a link that may be chance."""


class Couplings(NamedTuple):
    edges: Edges
    """With the couplings as values."""
    parts: Host
    """The component of each item before spanning-tree edges joined them."""
    lengths: Anywhere = None
    bandwidths: Anywhere = None
    graph: NeighborGraph | None = None
    """The neighbour graph, if it is the default one, for which the evidence score is calibrated."""
    leanings: Leanings | None = None
    """For modules."""


def given_couplings(run: Run, matrix: HostMatrix) -> Couplings:
    """Take the couplings of a symmetric matrix as they are."""
    require_memory(
        60 * matrix.size, "A graph of all these couplings", "Give a sparse matrix of the strong ones."
    )
    edges = Edges.of_matrix(off_diagonal(matrix))
    return Couplings(edges, renumbered(run.stage("graph", components, edges)))


def gaussian(lengths: Edges, bandwidths: Anywhere) -> Anywhere:
    """The mean of the kernels at an edge's two ends."""
    kernels = (np.exp(-0.5 * np.square(lengths.values / bandwidths[ends])) for ends in lengths[1:3])
    return np.maximum(sum(kernels) / 2, _FLOOR)


def _bandwidths(graph: NeighborGraph, space: Space, kept: Anywhere, bandwidth: str | float) -> Anywhere:
    if not isinstance(bandwidth, str):
        return np.full(len(space), float(bandwidth))
    lengths = graph.edges.values[kept]
    typical = lengths.mean() if lengths.any() else 1.0
    if bandwidth == "constant":
        return np.full(len(space), typical)
    # Equation 21 has the power d / 2, which in many dimensions would span orders of magnitude.
    power = 0.5 if not isinstance(space, GivenSpace) and space.n_features == 1 else 1.0
    logs = power * np.log(graph.scales)
    return typical * np.exp(logs - logs.mean())


class CouplingSettings(NamedTuple):
    affinity: str
    n_neighbors: int | None
    neighbor_search: str
    mutual: bool
    bandwidth: str | float

    @classmethod
    def of(cls, estimator: Any) -> "CouplingSettings":
        return cls(*(getattr(estimator, name) for name in cls._fields))


def check_couplings(chosen: CouplingSettings, priors: tuple[str, ...]) -> None:
    settings.one_of("mutual", chosen.mutual, (False, True))
    if isinstance(chosen.bandwidth, str):
        settings.one_of("bandwidth", chosen.bandwidth, ("adaptive", "constant", *priors))
    else:
        settings.number("bandwidth", chosen.bandwidth, 1e-150)


def neighbor_couplings(run: Run, space: Space, chosen: CouplingSettings) -> Couplings:
    """Couple k-nearest or mutual neighbours, joined up by spanning-tree edges."""
    graph = neighbor_graph(run, space, chosen.n_neighbors, chosen.neighbor_search)
    # A group smaller than the neighbour count lists strangers, however far away they are.
    kept = (
        graph.local_weights().significant() if chosen.affinity == "auto" else np.ones(len(graph.mutual), bool)
    )
    if chosen.mutual:
        offered, kept = graph.edges.weighted(np.where(kept, graph.edges.values, np.inf)), kept & graph.mutual
        islands = renumbered(run.stage("graph", components, graph.edges.where(kept)))
        kept[spanning_choice(islands, offered)] = True
    lengths = graph.edges.where(kept)
    parts = renumbered(run.stage("graph", components, lengths))
    across = bridges(run, space, lengths, parts)
    lengths, bandwidths = lengths.joined(across), _bandwidths(graph, space, kept, chosen.bandwidth)
    if chosen.affinity == "gaussian":
        values = gaussian(lengths, bandwidths)
    else:
        values = graph.jaccard() if chosen.affinity == "shared_neighbors" else _dense_and_shared(graph)
        values = np.maximum(np.concatenate([values[kept], np.zeros(len(across.first))]), _FLOOR)
    default = chosen.affinity == "auto" and chosen.n_neighbors is None and not chosen.mutual
    return Couplings(lengths.weighted(values), parts, lengths.values, bandwidths, graph if default else None)


def _dense_and_shared(graph: NeighborGraph) -> Anywhere:
    """Shared neighbours see clusters in many dimensions, and density sees valleys in few."""
    return np.square(graph.jaccard() / graph.thinness)


def with_known_labels(couplings: Couplings, known: Host) -> Couplings:
    """Cut the edges between items of different known classes, and tie each class together for good."""
    edges = couplings.edges
    a, b = known[edges.first], known[edges.second]
    kept = (a < 0) | (b < 0)
    items = np.flatnonzero(known >= 0).astype(np.int32)
    items = items[np.argsort(known[items], kind="stable")]
    same = known[items[1:]] == known[items[:-1]]
    within_classes = Edges(edges.n_items, items[:-1][same], items[1:][same], np.full(same.sum(), np.inf))
    return Couplings(edges.where(kept).joined(within_classes), couplings.parts, None, couplings.bandwidths)
