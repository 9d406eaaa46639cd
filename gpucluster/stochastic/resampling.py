"""Whole looks at resamples of the items and features, each with its own components, graph and clusters."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.partitions import ranks_within
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.weights import default_neighbor_count
from gpucluster.preparation.pca import FEWEST_COMPONENTS, MOST_COMPONENTS, Projection, signal_subspace
from gpucluster.structure.decision import CountSettings, partition
from gpucluster.structure.division import by_louvain
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.graphs import build_graphs
from gpucluster.structure.grouping import Items
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

N_LOOKS = 12
SHARE = 0.8
"""Of the items, and of the features where there are many."""
MOST_ITEMS = 5000
_OF_EACH_GROUP = 60
"""A look at a sample of a large set still gets this many items of a small group."""
_AT_ONCE = 4
"""Resamples whose graphs are built together. It affects rounding, so no machine may change it."""


class Resampling(NamedTuple):
    seed: int
    item_share: float = SHARE
    feature_share: float = SHARE
    n_neighbors: int | None = None
    resolution: float | None = None
    n_clusters: int | None = None


def _drawn_items(groups: Host, share: float, rng: np.random.Generator) -> Host:
    order = rng.permutation(len(groups))[: max(2, round(share * len(groups)))]
    return np.union1d(order[:MOST_ITEMS], order[ranks_within(groups[order]) < _OF_EACH_GROUP])


def _own_space(backend: Backend, whole: Items, rows: Host, columns: Host | None) -> Items:
    """Return some items on the components of some features."""
    assert whole.space is not None
    weights, copies = whole.weights[rows], whole.copies[rows]
    if whole.features is None or len(rows) <= FEWEST_COMPONENTS:
        return Items(
            whole.space.subset(rows), whole.features and whole.features.subset(rows), weights, copies
        )
    features = whole.features.subset(rows)
    if columns is not None and isinstance(features, DenseSpace):
        features = DenseSpace(backend.resident(features.points).take(backend.to_device(columns), axis=1))
    fields = signal_subspace(backend, features)
    return Items(
        Projection(*fields).apply(backend, features) if fields else features, features, weights, copies
    )


def _drawn(backend: Backend, whole: Items, groups: Host, plan: Resampling, number: int) -> tuple[Host, Items]:
    """Return the rows of one resample, and those items in their own space."""
    rng, columns = np.random.default_rng([plan.seed, number]), None
    rows = _drawn_items(groups, plan.item_share, rng)
    n_features = 0 if whole.features is None else whole.features.n_features
    if n_features > MOST_COMPONENTS:  # of fewer, any one may be all that tells two clusters apart
        columns = np.sort(rng.permutation(n_features)[: max(2, round(plan.feature_share * n_features))])
    own = _own_space(backend, whole, rows, columns)
    return rows, own if whole.graph is None else own._replace(graph=whole.graph[rows][:, rows])


def _looks(
    backend: Backend, whole: Items, groups: Host, plan: Resampling, numbers: tuple[int, ...]
) -> tuple[Host]:
    def side_by_side(backend: Backend) -> list[tuple[Host, Items]]:
        return backend.each(partial(_drawn, backend, whole, groups, plan), numbers)

    labelings = np.full((len(numbers), len(groups)), -1, np.int32)
    with Run.within(backend) as run:
        drawn, subsets = map(list, zip(*run.stage("principal components", side_by_side), strict=True))
        graphs = build_graphs(run, subsets, plan.n_neighbors)
        counts = CountSettings(resolution=plan.resolution, n_clusters=plan.n_clusters)
        for labels, rows, graph in zip(labelings, drawn, graphs, strict=True):
            labels[rows] = partition(run, graph, by_louvain, counts).item_labels
    return (labelings,)


def cluster_resamples(run: Run, embedding: Embedding, groups: Host, plan: Resampling) -> Host:
    """Return (looks, items) labels, with −1 where a look has not seen an item or finds it an outlier."""
    if len(embedding) <= MOST_ITEMS:  # so that a neighbourhood reaches as far as it does among all the items
        usual = plan.n_neighbors or default_neighbor_count(embedding.space)
        plan = plan._replace(n_neighbors=max(2, round(plan.item_share * usual)))
    tasks = [(tuple(range(at, at + _AT_ONCE)),) for at in range(0, N_LOOKS, _AT_ONCE)]
    found = dict(run.batches("resamples", _looks, (embedding.items, groups, plan), tasks))
    return np.concatenate([found[at][0] for at in range(len(tasks))])
