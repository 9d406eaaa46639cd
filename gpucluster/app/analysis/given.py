"""Clusters from elsewhere: give them a tree, p-values, memberships and stability."""

import re

import numpy as np
import pandas as pd

from gpucluster.app.analysis.trees import wants_stability
from gpucluster.app.io.annotations import class_names
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import stability_of
from gpucluster.potts.correlations import memberships_from_chains
from gpucluster.stochastic.resampling import Resampling, cluster_resamples
from gpucluster.structure.embedding import Embedding, EmbeddingRules
from gpucluster.structure.levels import finest_level, levels_of
from gpucluster.structure.look import Rows, embed_once, link
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

_MERGES = 29


def _in_natural_order(name: str) -> list[tuple[int, str]]:
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)]


def numbered_clusters(column: pd.Series) -> tuple[Host, list[str]]:
    """Number the clusters in the order of their names, so that 0, 1, 2 stay so. -1 and a blank are no
    cluster.
    """
    spelt = class_names(column)
    names = sorted(set(spelt.dropna()) - {"-1"}, key=_in_natural_order)
    if not 1 <= len(names) <= len(column) / 2:
        raise InputError(
            f"--given needs a column of clusters, but {column.name!r} has {len(names):,} different values "
            f"for {len(column):,} items."
        )
    return pd.Index(names, dtype=object).get_indexer(spelt), names


def embed_given(run: Run, job: Job, items: PreparedItems, labels: Host) -> Embedding:
    rows = Rows(items.values, embeddings={}, weights=(labels >= 0).astype(float), graph=items.graph)
    return embed_once(run, rows, EmbeddingRules(metric=job.metric, keeps_outliers=True))


def given_tree(run: Run, job: Job, items: PreparedItems, column: pd.Series) -> ClusterTree:
    labels, names = numbered_clusters(column.iloc[items.rows])
    embedding = embed_given(run, job, items, labels)
    own = labels[embedding.rows]
    if lost := [names[cluster] for cluster in np.setdiff1d(labels, [-1, *np.unique(own)])]:
        raise InputError(
            f"The given cluster {lost[0]!r} holds nothing but copies of other clusters' items, or empty ones."
        )
    graph = link(run, embedding, job.n_neighbors, "auto")
    (memberships,) = run.stage(
        "sweeps", memberships_from_chains, graph.connectivities.couplings, own, run.seed
    )
    tree = ClusterTree(
        labels=labels,
        memberships=embedding.spread(memberships, 0),
        reason=f"{len(names)} cluster(s), as given in {column.name!r}.",
        placed=embedding.placed().unscaled(run, items.lengths, len(items.features)),
        start_run=run.successor(),
        names=names,
    )
    with run.on_host("levels"):
        levels = levels_of(run, tree.placed, graph.summary(), labels, tree.memberships, most_merges=_MERGES)
        tree.kinds = finest_level(run, tree.placed, graph.summary(), labels)
    tree.finish(run, levels)
    if wants_stability(job, len(labels)):
        resamples = cluster_resamples(run, embedding, own, Resampling(run.seed, n_neighbors=job.n_neighbors))
        tree.stability = stability_of(labels, embedding.spread(resamples.T).T)
    return tree
