"""Many small problems at once: their neighbours are found and weighed as one graph in parts."""

from itertools import pairwise

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.neighbors import neighbors_within
from gpucluster.graph.search import Neighbors
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.ties import Ties, along_curves, tie_items
from gpucluster.graph.weights import default_neighbor_count
from gpucluster.structure.constants import LUMP_FROM
from gpucluster.structure.grouping import ItemGraph, Items, graph_of_neighbors
from gpucluster.structure.microstates import microstates
from gpucluster_backends.arrays import Device, fetch, median, with_entries
from gpucluster_backends.protocol import Backend


def _stacked(backend: Backend, looks: list[Items]) -> Device:
    """Put the looks' points one below another, each within the unit cube."""
    spaces = [DenseSpace(backend.resident(items.space.points)) for items in looks if items.space is not None]
    points = backend.xp.zeros((sum(map(len, spaces)), max(space.n_features for space in spaces)))
    start = 0
    for space in spaces:
        points[start : start + len(space), : space.n_features] = space.points / (
            abs(space.points).max() + 1e-300
        )
        start += len(space)
    return points


def _ties_of_all(backend: Backend, looks: list[Items], count: int) -> list[Ties]:
    bounds = np.cumsum([0, *(len(items.weights) for items in looks)])
    indices, distances = neighbors_within(backend, DenseSpace(_stacked(backend, looks)), bounds, count)
    parts, are_curves = [slice(*ends) for ends in pairwise(bounds.tolist())], []
    for part in parts:  # in units of its own spacing, so that no look is sparser than another
        distances[part] = distances[part] / (median(distances[part, -1]) + 1e-300)
        are_curves.append(along_curves(backend, Neighbors(indices[part], distances[part])))
    weights = np.concatenate([items.weights for items in looks])
    ties = tie_items(backend, Neighbors(indices, distances), weights, looks[0].features is not None)
    flows = fetch(ties.flows)
    overlaps = (
        None if ties.overlaps is None else with_entries(flows, fetch(ties.overlaps.data.astype(np.float32)))
    )
    with backend.on_host("small graph"):
        return [
            Ties(
                flows[part, part],
                None if overlaps is None else overlaps[part, part].astype(float),
                count,
                is_curve,
            )
            for part, is_curve in zip(parts, are_curves, strict=True)
        ]


def graphs_of(run: Run, looks: list[Items], n_neighbors: int | None = None) -> list[ItemGraph]:
    """Return the neighbour graph of each look. A large one fills a device by itself."""
    graphs: dict[int, ItemGraph] = {}
    by_count: dict[int, list[int]] = {}
    for at, items in enumerate(looks):
        assert items.space is not None
        count = min(n_neighbors or default_neighbor_count(items.space), len(items.space) - 1)
        if isinstance(items.space, DenseSpace) and 2 * count + 6 < len(items.space) <= LUMP_FROM:
            by_count.setdefault(count, []).append(at)
        else:
            graphs[at] = graph_of_neighbors(run, items, count, "auto")
    for count, alike in by_count.items():
        for at, ties in zip(
            alike, run.stage("graph", _ties_of_all, [looks[at] for at in alike], count), strict=True
        ):
            graphs[at] = ItemGraph(
                looks[at], ties, run.host_stage("graph", microstates, ties.flows, ties.overlaps)
            )
    return [graphs[at] for at in range(len(looks))]
