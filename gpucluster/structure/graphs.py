"""Build neighbour graphs. Several small ones are found and weighed together, as one graph in parts."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.connectivities import OVERLAP_STEPS, Connectivities, along_curves, connect_items
from gpucluster.graph.inverted_file import Effort
from gpucluster.graph.neighbors import nearest_neighbors, neighbors_within
from gpucluster.graph.search import Neighbors
from gpucluster.graph.spaces import DenseSpace, Space
from gpucluster.graph.weights import default_neighbor_count
from gpucluster.structure.constants import LUMP_FROM, PROBED_CELLS
from gpucluster.structure.grouping import ItemGraph, Items
from gpucluster.structure.microstates import microstates
from gpucluster_backends.arrays import Csr, Device, HostMatrix, fetch, median, with_entries
from gpucluster_backends.protocol import Backend


def _space_to_search(items: Items) -> Space:
    """Return the features where the components only turn them, and otherwise the components.

    Turning keeps every distance, but for its rounding, which differs between processors. Among whole
    numbers many distances are equal, and that rounding would choose the neighbours.
    """
    space, features = items.space, items.features
    assert space is not None
    if isinstance(space, DenseSpace) and isinstance(features, DenseSpace):
        return features if features.n_features == space.n_features else space
    return space


def _stacked(backend: Backend, batch: list[Items]) -> Device:
    """Put the sets' points one below another, each within the unit cube."""
    spaces = [DenseSpace(backend.resident(_space_to_search(items).points)) for items in batch]
    points = backend.xp.zeros((sum(map(len, spaces)), max(space.n_features for space in spaces)))
    start = 0
    for space in spaces:
        points[start : start + len(space), : space.n_features] = space.points / (
            abs(space.points).max() + 1e-300
        )
        start += len(space)
    return points


def _connect_all(backend: Backend, batch: list[Items], count: int) -> list[Connectivities]:
    bounds = np.cumsum([0, *(len(items.weights) for items in batch)])
    indices, distances = neighbors_within(backend, DenseSpace(_stacked(backend, batch)), bounds, count)
    parts, are_curves = [slice(*ends) for ends in pairwise(bounds.tolist())], []
    for part in parts:  # in units of its own spacing, so that no set is sparser than another
        distances[part] = distances[part] / (median(distances[part, -1]) + 1e-300)
        are_curves.append(along_curves(backend, Neighbors(indices[part], distances[part])))
    weights = np.concatenate([items.weights for items in batch])
    connectivities = connect_items(
        backend, Neighbors(indices, distances), weights, batch[0].features is not None
    )
    flows = fetch(connectivities.flows)
    overlaps = (
        None
        if connectivities.overlaps is None
        else with_entries(flows, fetch(connectivities.overlaps.data.astype(np.float32)))
    )
    with backend.on_host("small graph"):
        return [
            Connectivities(
                flows[part, part],
                None if overlaps is None else overlaps[part, part].astype(float),
                count,
                is_curve,
            )
            for part, is_curve in zip(parts, are_curves, strict=True)
        ]


def _graph_of_one(run: Run, items: Items, count: int, search: str) -> ItemGraph:
    effort = Effort(most_cells=PROBED_CELLS if search == "auto" else None)
    neighbors = nearest_neighbors(run, _space_to_search(items), count, search, effort)
    connectivities = run.stage("graph", connect_items, neighbors, items.weights, items.features is not None)
    del neighbors
    return ItemGraph(
        items,
        connectivities,
        run.stage("lumping", microstates, connectivities.flows, connectivities.overlaps),
    )


def _graph_of_the_user(run: Run, items: Items, graph: Csr) -> ItemGraph:
    """Its weights serve as the flows and, in whole steps, as the overlaps."""
    flows = graph.sorted_indices()
    flows.data /= flows.data.max(initial=1e-300)
    overlaps = with_entries(flows, np.maximum(np.rint(OVERLAP_STEPS * flows.data), 1))
    connectivities = Connectivities(
        flows, overlaps, max(1, flows.nnz // len(items.weights) // 2), along_curves=False
    )
    return ItemGraph(items, connectivities, run.stage("lumping", microstates, flows, overlaps))


def build_graphs(
    run: Run, batch: list[Items], n_neighbors: int | None = None, search: str = "auto"
) -> list[ItemGraph]:
    """Return the neighbour graph of each set of items. Small sets share their searches and launches."""
    graphs: dict[int, ItemGraph] = {}
    small: dict[int, list[int]] = {}  # by their number of neighbours
    for at, items in enumerate(batch):
        assert items.space is not None
        count = min(n_neighbors or default_neighbor_count(items.space), len(items.space) - 1)
        is_small = isinstance(items.space, DenseSpace) and 2 * count + 6 < len(items.space) <= LUMP_FROM
        if items.graph is not None:
            graphs[at] = _graph_of_the_user(run, items, items.graph)
        elif is_small and len(batch) > 1:
            small.setdefault(count, []).append(at)
        else:
            graphs[at] = _graph_of_one(run, items, count, search)
    for count, places in small.items():
        found = run.stage("graph", _connect_all, [batch[at] for at in places], count)
        for at, connectivities in zip(places, found, strict=True):
            states = run.host_stage("graph", microstates, connectivities.flows, connectivities.overlaps)
            graphs[at] = ItemGraph(batch[at], connectivities, states)
    return [graphs[at] for at in range(len(batch))]


def graph_as_given(run: Run, items: Items, flows: HostMatrix) -> ItemGraph:
    """Return the graph whose weights are `flows`."""
    connectivities = Connectivities(sparse.csr_array(flows), None, 1, along_curves=False)
    return ItemGraph(items, connectivities, run.stage("lumping", microstates, connectivities.flows, None))
