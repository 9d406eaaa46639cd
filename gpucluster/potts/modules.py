"""Small tight groups in a background that belongs to none, such as modules of co-regulated genes."""

from typing import Any

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges, components
from gpucluster.graph.partitions import renumbered, without_small
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster.graph.weights import neighbor_graph
from gpucluster.potts.choice import ScanChoice, closest_level
from gpucluster.potts.couplings import Couplings, CouplingSettings, Leanings
from gpucluster.potts.lifetimes import grow, leaves
from gpucluster.potts.scan import Scan
from gpucluster.potts.splinters import mend_modules, without_chance_fringes
from gpucluster.preparation.pca import MOST_COMPONENTS, principal_components
from gpucluster.structure.grouping import ItemGraph
from gpucluster.structure.levels import divide_clusters
from gpucluster.structure.merging import cluster_centres, merge_order, merged
from gpucluster_backends.arrays import Csr, Device, Host, fetch, fetch_all
from gpucluster_backends.protocol import Backend, Sampler
from gpucluster_backends.reductions import count_marked, mean_down

SMALLEST_MODULE = 4
N_TEMPERATURES = 40
_SWEEPS, _EDGE_SWEEPS = (100, 1000), 20_000_000
"""Which modules split turns on slight differences, so chains are as long as this much work allows."""
_FAINTEST = 0.3
"""A gene leans on a neighbour if their correlation is this share of the neighbour's best."""
_STRONGEST = 4.0
"""No component keeps more than this many times the mean variance. Else growth and stress hide the rest."""
_POWER = 4
"""Of the correlation, as in a weighted co-expression network."""
_SAMPLED = 300


def are_sought(selection: str, affinity: str) -> bool:
    return selection == "leaves" or affinity == "coexpression"


def usual_sweeps(n_edges: int) -> int:
    return int(np.clip(_EDGE_SWEEPS // n_edges, *_SWEEPS))


def _balanced(backend: Backend, space: DenseSpace) -> DenseSpace:
    """Damp the strongest components, and give each item its former length."""
    found = principal_components(backend, space, MOST_COMPONENTS)
    limit = _STRONGEST * found.total_variance / min(space.n_features, len(space) - 1)
    if not (count := int((found.variances > limit).sum())):
        return space
    axes = backend.to_device(np.ascontiguousarray(found.axes[:, :count]))
    excess = backend.to_device(1 - np.sqrt(limit / found.variances[:count]))
    points = backend.resident(space.points)
    whole = DenseSpace(points - mean_down(points))
    damped = DenseSpace(whole.points - ((whole.points @ axes) * excess) @ axes.T)
    ratios: Device = whole.norms / backend.xp.maximum(damped.norms, 1e-300)
    return DenseSpace(damped.points * backend.xp.sqrt(ratios)[:, None])


def _typical_square(backend: Backend, space: Space) -> float:
    """Return the mean squared distance between items: that of two that do not correlate."""
    some = space.subset(np.arange(0, len(space), -(-len(space) // _SAMPLED)))
    squares = some.tile(backend, some, slice(None))
    known = backend.xp.isfinite(squares)
    return float(f"{float(backend.xp.where(known, squares, 0.0).sum()) / count_marked(known):.3g}") or 1.0


def module_couplings(run: Run, space: Space, chosen: CouplingSettings) -> Couplings:
    """Couple mutual neighbours by a power of their correlation, and by the neighbours that they share."""
    if isinstance(space, DenseSpace):
        space = run.stage("principal components", _balanced, space)
    graph = neighbor_graph(run, space, chosen.n_neighbors, chosen.neighbor_search)
    lengths, typical = graph.edges.where(graph.mutual), run.stage("graph", _typical_square, space)
    correlations = np.maximum(1 - lengths.values**2 / typical, 1e-3)
    edges = lengths.weighted(correlations**_POWER * np.sqrt(graph.jaccard()[graph.mutual]))
    parts, (neighbors, distances) = run.stage("graph", components, edges), fetch_all(graph.neighbors)
    listed = np.maximum(1 - distances**2 / typical, 0)
    is_strong = listed > _FAINTEST * listed[neighbors, 0]
    return Couplings(
        edges, renumbered(parts), lengths.values, leanings=Leanings(neighbors, is_strong * listed**_POWER)
    )


def with_fringes(cores: Host, leanings: Leanings) -> Host:
    """Let a background item join the module that holds most of its neighbours.

    In a module that is larger than a neighbourhood, no one lists the fainter members, so they have no bond.
    """
    theirs = np.sort(np.where(leanings.strengths > 0, cores[leanings.neighbors], -1), axis=1)
    middle = theirs[:, theirs.shape[1] // 2]  # a majority includes the median
    is_most = 2 * (theirs == middle[:, None]).sum(axis=1) > theirs.shape[1]
    return renumbered(np.where((cores < 0) & is_most, middle, cores))


def connect_modules(weights: Csr, leanings: Leanings | None, labels: Host) -> Csr:
    """Add the links that hold the fringes in their modules."""
    if leanings is None:
        return weights
    is_inside = (labels[leanings.neighbors] == labels[:, None]) & (labels[:, None] >= 0)
    items, places = np.nonzero(is_inside & (leanings.strengths > 0))
    links = sparse.csr_array(
        (leanings.strengths[items, places], (items, leanings.neighbors[items, places])), weights.shape
    )
    return weights.maximum(links).maximum(links.T)


def _lifetimes(backend: Backend, scan: Scan) -> Host:
    """Give each edge the number of temperatures for which it holds.

    Near its melting point an edge's correlation flickers about a half. Counting over all temperatures how
    long it holds averages that out.
    """
    xp, system, n_states = backend.xp, scan.system, scan.model.n_states
    n_samples = len(scan.tallies[0]) * len(scan.tallies[0][0].largest)
    lives = xp.zeros(len(system.edges), np.int64)
    counts_spins = scan.model.sampler == Sampler.PENALIZED_WOLFF
    whole = n_samples * (n_states - 1 if counts_spins else 1)
    for tallies in scan.tallies:
        held: Any = sum(backend.resident(tally.together).astype(np.int64) for tally in tallies)
        if counts_spins:  # of which one pair in q agrees by chance
            held = n_states * held - n_samples
        # From a share of 1/4 to one of 3/4, a temperature counts ever more. Whole numbers keep ties exact.
        lives = lives + xp.minimum(xp.maximum(4 * held - whole, 0), 2 * whole)
    counts = ((lives + whole - 1) // (2 * whole)).astype(np.min_scalar_type(len(scan.tallies)))
    return backend.to_host(counts)[system.edges]


def _steady_cores(backend: Backend, edges: Edges, lives: Host, n_temperatures: int, smallest: int) -> Host:
    """Return the cores at each temperature, where each edge melts once and for all."""
    holding = (edges.where(lives > level) for level in range(n_temperatures))
    return np.array([without_small(components(backend, own), smallest) for own in holding])


def by_leaves(run: Run, space: Space | None, scan: Scan, couplings: Couplings, smallest: int) -> ScanChoice:
    """Follow the clusters as the temperature rises, and take each that never splits again, as it was born."""
    parts = without_small(couplings.parts, min(smallest, np.bincount(couplings.parts).max()))
    steady = scan.cores
    if couplings.leanings is not None:
        edges, lives = fetch_all(couplings.edges), run.stage("partitions", _lifetimes, scan)
        steady = run.host_stage("partitions", _steady_cores, edges, lives, len(steady), smallest)
    tree = grow(parts, steady, scan.temperatures, smallest)
    cores = renumbered(tree.labels(leaves(tree.root)))
    if couplings.leanings is not None:
        born, cores = cores, with_fringes(cores, couplings.leanings)
        if isinstance(space, DenseSpace):
            cores = with_fringes(run.stage("modules", mend_modules, cores, space), couplings.leanings)
            cores = run.stage("modules", without_chance_fringes, cores, born, space)
    explanation = (
        f"{cores.max() + 1} module(s) of {smallest} or more items stay whole until they melt, over "
        f"{len(scan.temperatures)} temperatures. The other {(cores < 0).sum():,} items are background."
    )
    return ScanChoice(cores, closest_level(scan, cores), explanation)


def at_resolution(run: Run, graph: ItemGraph, labels: Host, resolution: float) -> Host:
    """Divide the modules further, or join them to that share of their number. The background stays."""
    if resolution > 1:
        finer = graph.penalized._replace(penalty=resolution * graph.penalized.penalty)
        return run.host_stage("levels", divide_clusters, finer, graph.states.of_item, labels)
    centres = run.stage("levels", cluster_centres, graph.items.space, labels)
    order = merge_order(fetch(graph.connectivities.flows), labels, centres)
    return merged(labels, order, max(1, round(resolution * (labels.max() + 1))))
