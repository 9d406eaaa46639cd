"""Say what each cluster of a tree is: its markers and gene sets, what it goes with, and any doubt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.analysis.study import Study
from gpucluster.app.interpretation.associations import DEPTH, associations, technical_warnings
from gpucluster.app.interpretation.doubts import damaged_clusters, dominance_warning, doubts
from gpucluster.app.interpretation.enrichment import GeneSets, enrichment
from gpucluster.app.interpretation.markers import (
    MOST_MARKERS,
    level_markers,
    marker_table,
    significant_markers,
)
from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster.app.interpretation.siblings import Batches, nearest_siblings
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.job.items import PreparedItems
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import spread_to_rows
from gpucluster.structure.merging import cluster_centres
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Host, places_among

_CLEAR_MARKER = 0.75
"""An AUC."""
_MOST_SIBLINGS = 100
"""With more clusters than this, as with modules, no one reads them in pairs."""

CompareSiblings = Callable[[Host, Host, FeatureSums, Batches | None], pd.DataFrame]
"""Gives the markers against siblings, from the labels, the clusters' siblings and sums, and any batches."""


class Description(NamedTuple):
    clusters: Clusters
    doubts: list[dict[str, Any]]
    associations: list[dict[str, Any]]
    marked_share: float
    """The share of the clusters that have a clear marker."""
    sums: FeatureSums
    """For each cluster."""
    marker_numbers: Host
    """The feature of each row of `clusters.level_markers`."""


def _enrichment(study: Study, sets: GeneSets, tree: ClusterTree) -> pd.DataFrame:
    clusters = range(tree.n_clusters)
    if sets.of_items:
        return enrichment(sets, {own: study.rows[tree.labels == own] for own in clusters}, study.rows)
    sums, labels = study.parts.sums, tree.labels[study.parts.examples]
    lists = {
        own: significant_markers(sums, study.parts.batches, labels, own, SIGNIFICANT)
        for own in clusters
        if len(clusters) > 1
    }
    return enrichment(sets, lists, sums.varying())


def _doubts(study: Study, tree: ClusterTree, centres: Host, is_marked: Host) -> list[dict[str, Any]]:
    if study.depths is None:
        return []
    labels, names = tree.labels, tree.names or range(tree.n_clusters)
    found = doubts(labels, centres, study.depths, is_marked, names)
    if study.parts.mitochondrial is None:
        return found
    shares = pd.Series(study.parts.mitochondrial[study.parts.of_item]).groupby(labels).median()
    return damaged_clusters(labels, shares.drop(-1, errors="ignore").to_numpy(), names) + found


def _centres(run: Run, tree: ClusterTree, sums: FeatureSums) -> Host:
    centres = run.stage("markers", cluster_centres, tree.placed.space, tree.labels[tree.placed.rows])
    if centres is None or len(centres) != tree.n_clusters:
        return sums.values / sums.sizes[:, None]
    return centres


def describe_clusters(
    run: Run, study: Study, tree: ClusterTree, n_markers: int | None, compare_siblings: CompareSiblings
) -> Description:
    """Describe every level of a tree. Only the answer's own gets more than the usual number of markers."""
    wanted = MOST_MARKERS if n_markers is None else n_markers
    most = [min(wanted or MOST_MARKERS, MOST_MARKERS)] * len(tree.levels)
    most[tree.level] = wanted
    levels_of_parts = tree.levels[:, study.parts.examples]
    labels_of_parts = levels_of_parts[tree.level]
    markers = run.host_stage(
        "markers: tables",
        level_markers,
        study.parts.sums,
        study.parts.batches,
        levels_of_parts,
        study.features,
        most,
    )
    sums = study.parts.sums.pooled(labels_of_parts)
    centres = _centres(run, tree, sums)
    siblings = marker_table([], {"cluster": [], "sibling": []})
    if 1 < tree.n_clusters <= _MOST_SIBLINGS:
        nearest = nearest_siblings(levels_of_parts[: tree.level + 1], labels_of_parts, centres)
        siblings = compare_siblings(tree.labels, nearest, sums, study.batches_beside(tree.labels))
    places = places_among(study.rows, len(study.ids))
    clusters = Clusters.of(
        study.ids,
        labels=spread_to_rows(tree.labels, places, -1).astype(int),
        memberships=spread_to_rows(tree.memberships, places, 0),
        levels=spread_to_rows(tree.levels.T, places, -1).T.astype(int, copy=False),
        level_markers=markers.drop(columns="number"),
        splits=tree.splits,
    )
    clusters = clusters.described(
        clusters.stability if tree.stability is None else tree.stability,
        tree.names,
        sibling_markers=siblings.drop(columns="number"),
        enrichment=study.gene_sets and _enrichment(study, study.gene_sets, tree),
    )
    clear = clusters.markers[clusters.markers["auc"] > _CLEAR_MARKER]
    is_marked = np.isin(np.arange(tree.n_clusters), clear["cluster"])
    return Description(
        clusters=clusters,
        doubts=_doubts(study, tree, centres, is_marked),
        associations=associations(study.annotations, tree.labels, study.batch_numbers),
        marked_share=float(is_marked.mean()) if tree.n_clusters else 0.0,
        sums=sums,
        marker_numbers=markers["number"].to_numpy(),
    )


def warn_if_technical(run: Run, study: Study, described: Description) -> None:
    # Kinds of cell differ in their amount of RNA, so depth is suspect only where little else differs.
    suspects = [name for name in study.technical if name != DEPTH or described.marked_share <= 0.5]
    for warning in technical_warnings(described.associations, suspects, corrected=study.had_batches):
        run.findings.add(warning)


def warn_if_few_dominate(run: Run, study: Study, genes: PreparedItems, sums: FeatureSums) -> None:
    steps = genes.steps
    if steps is None or (genes.kind and genes.kind.overview.is_embedding):
        return
    n_known = sums.sizes[:, None] - sums.gaps[:, steps.features]
    means = np.where(n_known > 0, sums.values[:, steps.features] / np.maximum(n_known, 1), steps.means)
    if steps.scales is not None:
        means = means / steps.scales
    names = [study.features.symbols[at] for at in steps.features]
    if warning := dominance_warning(sums.sizes, means, names):
        run.findings.add(warning)
