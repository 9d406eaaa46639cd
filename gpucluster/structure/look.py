"""One look at some rows: from points to a graph, to its clusters, to their tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpucluster.execution.checkpoints import digest
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import indicator
from gpucluster.preparation.pca import Projection
from gpucluster.structure.decision import CountSettings, Decision, partition
from gpucluster.structure.division import Proposer, by_louvain
from gpucluster.structure.embedding import (
    Embedding,
    EmbeddingRules,
    embed,
    embed_beside_graph,
    is_heaps_of_copies,
)
from gpucluster.structure.global_spectrum import walk_on_similarities
from gpucluster.structure.graphs import build_graphs, graph_as_given
from gpucluster.structure.grouping import ItemGraph
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Anywhere, Csr, Host, densified


class Rows(NamedTuple):
    """The checked input."""

    values: Anywhere
    embeddings: dict[str, Embedding]
    """Those made so far. Looks that share this find the components, graph and bottlenecks only once."""
    weights: Host | None = None
    from_correlations: bool = False
    """Whether the `values` are the distances 1 − R of a matrix that was given as an affinity."""
    origin: Projection | None = None
    """What made the `values`, if they are component scores that stand in for their features."""
    graph: Csr | None = None
    """The user's own, to take the place of the neighbour graph."""


class Clustering(NamedTuple):
    """What a method finds for the embedded items. Clusters are numbered in any order."""

    labels: Host
    memberships: Host
    explanation: str
    details: Any = None
    """The method's own record, from which come its estimator's other attributes and its plots."""
    graph: ItemGraph | None = None
    resamples: Host | None = None
    """(resamples, items) labels, with −1 for the items that a resample has not seen."""


NamedRule = Callable[[Run, Embedding], Clustering]
"""A method as its paper gives it, with a graph and a choice of its own."""


def _as_decided(run: Run, embedding: Embedding, decision: Decision) -> Clustering:
    labels = decision.item_labels
    return Clustering(labels, densified(indicator(labels)), decision.explanation, graph=decision.graph)


class DefaultRule(NamedTuple):
    """What a method adds to the default rule. By itself, that moves items greedily and refines nothing."""

    propose: Proposer = by_louvain
    """Proposes partitions of a group that has no bottleneck."""
    refine: Callable[[Run, Embedding, Decision], Clustering] = _as_decided
    """Turns the clusters of microstates into labels and memberships of items."""
    fallback: NamedRule | None = None
    """Serves a number of clusters that no division of the graph reaches."""


class Plan(NamedTuple):
    """What a look is to do."""

    rule: DefaultRule | NamedRule = DefaultRule()
    embedding: EmbeddingRules = EmbeddingRules()
    n_neighbors: int | None = None
    neighbor_search: str = "auto"
    counts: CountSettings = CountSettings()
    is_tested: bool = True
    details_of_heaps: Callable[[Embedding], Any] | None = None
    """Makes the method's record where the data is a few items repeated, so that the method does not run."""


def look(run: Run, rows: Rows, plan: Plan) -> ClusterTree:
    """Find the clusters of some rows, and return their tree."""
    embedding = embed_once(run, rows, plan.embedding)
    found = _cluster_items(run, embedding, plan)
    labels = embedding.spread(found.labels)
    memberships = embedding.spread(found.memberships, 0)
    memberships[labels < 0] = 0
    tree = ClusterTree(
        labels=labels,
        memberships=memberships,
        reason=found.explanation,
        placed=embedding.placed(),
        start_run=run.successor(),
        graph=None if found.graph is None else found.graph.summary(),
        is_tested=plan.is_tested,
        details=found.details,
        resamples=None if found.resamples is None else embedding.spread(found.resamples.T).T,
    )
    return tree.numbered_by_size()


def _cluster_items(run: Run, embedding: Embedding, plan: Plan) -> Clustering:
    count = len(embedding)
    if is_heaps_of_copies(embedding) and plan.counts.n_clusters in (None, count):
        explanation = f"The data is only {count} distinct item(s), repeated, so each is a cluster."
        details = plan.details_of_heaps and plan.details_of_heaps(embedding)
        return Clustering(np.arange(count), np.eye(count), explanation, details)
    if not isinstance(plan.rule, DefaultRule):
        return plan.rule(run, embedding)
    graph = link(run, embedding, plan.n_neighbors, plan.neighbor_search)
    decision = partition(run, graph, plan.rule.propose, plan.counts)
    if plan.rule.fallback and decision.labels.max() + 1 < (plan.counts.n_clusters or 0):
        return plan.rule.fallback(run, embedding)
    return plan.rule.refine(run, embedding, decision)


def embed_once(run: Run, rows: Rows, rules: EmbeddingRules) -> Embedding:
    key = digest(rules)
    if key in rows.embeddings:
        return rows.embeddings[key]
    if rows.graph is None:
        embedding = embed(run, rows.values, rows.weights, rules, rows.origin)
    else:
        embedding = embed_beside_graph(run, rows.values, rows.weights, rows.graph, rules)
    rows.embeddings[key] = embedding
    return embedding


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
