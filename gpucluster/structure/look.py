"""One look at some rows: from points to a graph, to its clusters, to memberships.

The estimators and `cluster` both come here. Resamples and subclusters repeat its middle steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucluster.execution.checkpoints import digest
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered, size_order, smallest_part
from gpucluster.preparation.pca import Projection
from gpucluster.structure.decision import CountSettings, Decision, decide
from gpucluster.structure.division import Proposer
from gpucluster.structure.embedding import (
    Embedding,
    EmbeddingRules,
    embed,
    embed_beside_graph,
    is_heaps_of_copies,
)
from gpucluster.structure.global_spectrum import walk_on_similarities
from gpucluster.structure.graphs import build_graphs, graph_as_given
from gpucluster.structure.grouping import GraphSummary, ItemGraph, split_at_bottlenecks
from gpucluster_backends.arrays import Anywhere, Csr, Host


class Rows(NamedTuple):
    """The checked input."""

    values: Anywhere
    weights: Host | None
    embeddings: dict[str, Embedding]
    """Those made so far. Looks that share this find the components, graph and bottlenecks only once."""
    origin: Projection | None = None
    """What made the `values`, if they are component scores that stand in for their features."""
    graph: Csr | None = None
    """The user's own, to take the place of the neighbour graph."""


class Rules(NamedTuple):
    """The settings of a look that are not the method's own."""

    embedding: EmbeddingRules
    n_neighbors: int | None = None
    neighbor_search: str = "auto"
    counts: CountSettings = CountSettings()


class Clustering(NamedTuple):
    """What a method finds for the embedded items. Clusters are numbered in any order."""

    labels: Host
    memberships: Host
    explanation: str
    details: Any = None
    """The method's own record, from which its estimator publishes the other attributes."""
    graph: ItemGraph | None = None
    resamples: Host | None = None
    """(resamples, items) labels, with −1 for the items that a resample has not seen."""


NamedRule = Callable[[Run, Embedding], Clustering]
"""A method as its paper gives it, with a graph and a choice of its own."""


class Method(NamedTuple):
    """What a method adds to the default rule."""

    propose: Proposer
    """Proposes partitions of a group that has no bottleneck."""
    refine: Callable[[Run, Embedding, Decision], Clustering]
    """Turns the clusters of microstates into labels and memberships of items."""
    by_own_rule: NamedRule | None = None
    """Serves a number of clusters that no division of the graph reaches."""


class Look(NamedTuple):
    """The clusters of all input rows, numbered by falling size."""

    embedding: Embedding
    labels: Host
    memberships: Host
    resamples: Host
    """(resamples, rows) labels. Most methods have no resamples."""
    reason: str
    graph: GraphSummary | None
    details: Any
    order: Host
    """For each cluster, the number that it has in `details`."""


def look(run: Run, rows: Rows, method: Method | NamedRule, rules: Rules) -> Look:
    """Find the clusters of some rows."""
    embedding = _embed_once(run, rows, rules.embedding)
    if is_heaps_of_copies(embedding) and rules.embedding.n_clusters in (None, len(embedding)):
        return _spread_to_rows(embedding, _one_cluster_each(embedding))
    if not isinstance(method, Method):
        return _spread_to_rows(embedding, method(run, embedding))
    graph = link(run, embedding, rules.n_neighbors, rules.neighbor_search)
    smallest = rules.counts.min_cluster_size or smallest_part(len(embedding))
    groups = split_at_bottlenecks(run, graph, smallest)
    decision = decide(run, graph, groups, method.propose, rules.counts)
    if method.by_own_rule and decision.labels.max() + 1 < (rules.counts.n_clusters or 0):
        return _spread_to_rows(embedding, method.by_own_rule(run, embedding))
    clustering = method.refine(run, embedding, decision)
    return _spread_to_rows(embedding, clustering)


def _embed_once(run: Run, rows: Rows, rules: EmbeddingRules) -> Embedding:
    if (key := digest(rules)) not in rows.embeddings:
        if rows.graph is None:
            rows.embeddings[key] = embed(run, rows.values, rows.weights, rules, rows.origin)
        else:
            given = (rows.values, rows.weights, rows.graph, rules.metric, rules.metric_params)
            rows.embeddings[key] = embed_beside_graph(run, *given)
    return rows.embeddings[key]


def link(run: Run, embedding: Embedding, n_neighbors: int | None, search: str) -> ItemGraph:
    """Return the graph of an embedding: that of its neighbours, or the similarities that were given."""
    key = (n_neighbors, search)
    if key in embedding.graphs:
        return embedding.graphs[key]
    if embedding.metric is None:
        walk = walk_on_similarities(embedding.space.points, embedding.weights)
        graph = graph_as_given(run, embedding.items._replace(space=None), walk.flows)
    else:
        (graph,) = build_graphs(run, [embedding.items], n_neighbors, search)
    embedding.graphs[key] = graph
    return graph


def _one_cluster_each(embedding: Embedding) -> Clustering:
    explanation = f"The data is only {len(embedding)} distinct item(s), repeated, so each is a cluster."
    return Clustering(np.arange(len(embedding)), np.eye(len(embedding)), explanation)


def _spread_to_rows(embedding: Embedding, found: Clustering) -> Look:
    """Give copies the result of their first, and the rows that were left out −1."""
    labels, memberships = embedding.spread(found.labels), embedding.spread(found.memberships, 0)
    memberships[labels < 0] = 0
    resamples = np.empty((0, len(embedding)), int) if found.resamples is None else found.resamples
    spread = Look(
        embedding,
        labels,
        memberships,
        embedding.spread(resamples.T).T,
        found.explanation,
        None if found.graph is None else found.graph.summary(),
        found.details,
        np.arange(memberships.shape[1]),
    )
    return number_by_size(spread)


def number_by_size(found: Look) -> Look:
    """Number the clusters by falling size, and drop those that are empty."""
    order = size_order(found.labels)
    is_in_order = np.array_equal(order, np.arange(found.memberships.shape[1]))
    return found._replace(
        labels=renumbered(found.labels, order),
        memberships=found.memberships if is_in_order else np.take(found.memberships, order, axis=1),
        order=found.order[order],
    )
