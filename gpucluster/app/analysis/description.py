"""Say what each cluster is: its markers, gene sets and profile, and any doubt about it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.doubts import (
    are_mitochondrial,
    damaged_clusters,
    dominance_warning,
    doubts,
)
from gpucluster.app.interpretation.enrichment import GeneSets, enrichment, matched_sets
from gpucluster.app.interpretation.markers import (
    MOST_MARKERS,
    Features,
    level_markers,
    marker_table,
    significant_markers,
    symbols_of,
)
from gpucluster.app.interpretation.ranks import FeatureSums, feature_sums
from gpucluster.app.interpretation.siblings import nearest_siblings, sibling_markers
from gpucluster.app.interpretation.units import UNKNOWN, unit_of
from gpucluster.app.io.formats.gene_sets import read_gene_sets
from gpucluster.app.io.reading import naming
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.io.table import Table
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job
from gpucluster.app.subclusters.tree import ClusterTree
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import intersection, sample_with_every_cluster
from gpucluster.preparation.blocks import item_blocks, rows_of
from gpucluster.preparation.steps import Steps, row_totals
from gpucluster.structure.merging import cluster_centres
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

_CLEAR_MARKER = 0.75
"""An AUC."""
_SAMPLED_CELLS = 40
_MOST_SIBLINGS = 100
"""With more clusters than this, as with modules, no one reads them in pairs."""


class Description(NamedTuple):
    clusters: Clusters
    doubts: list[dict[str, Any]]
    marked_share: float
    """The share of the clusters that have a clear marker."""
    sums: FeatureSums
    """For each cluster."""
    marker_numbers: Host
    """The feature of each row of `clusters.level_markers`."""
    sibling_numbers: Host


def features_of(table: Table, items: PreparedItems) -> Features:
    unit = UNKNOWN
    if items.steps and items.kind:
        unit = unit_of(items.steps, items.conversion, items.kind.clues, table.log_base)
    return Features(table.columns, symbols_of(table.columns, table.about_columns), unit)


def _gene_lists(
    tree: ClusterTree, items: PreparedItems, sums: tuple[FeatureSums, Host], of_items: bool
) -> dict[int, Host]:
    (groups, firsts), clusters = sums, range(tree.labels.max() + 1)
    if of_items:
        return {cluster: items.rows[tree.labels == cluster] for cluster in clusters}
    if len(clusters) < 2:
        return {}
    return {own: significant_markers(groups, tree.labels[firsts], own, SIGNIFICANT) for own in clusters}


def _mitochondrial_shares(backend: Backend, items: PreparedItems, labels: Host, genes: Host) -> Host:
    """Return each cluster's usual share of counts in some genes, from a sample of its items."""
    inside = np.flatnonzero(labels >= 0)
    chosen, shares = inside[sample_with_every_cluster(labels[inside], 0, _SAMPLED_CELLS)], []
    for part in item_blocks(backend, items.raw, len(chosen), copied=False):
        block = rows_of(backend, items.raw, chosen[part])
        own, whole = (row_totals(backend, block, counted) for counted in (genes * 1.0, np.ones(len(genes))))
        shares.append(backend.to_host(own / backend.xp.maximum(whole, 1e-300)))
    return pd.Series(np.concatenate(shares)).groupby(labels[chosen]).median().to_numpy()


def _doubts(
    run: Run, labels: Host, items: PreparedItems, features: Features, centres: Host, is_marked: Host
) -> list[dict[str, Any]]:
    if (depths := items.technical.get("sequencing depth")) is None or items.are_genes:
        return []
    found, genes = doubts(labels, centres, depths.to_numpy(), is_marked), are_mitochondrial(features.symbols)
    if genes.any() and items.steps is not None and items.steps.total:
        found = (
            damaged_clusters(labels, run.stage("markers", _mitochondrial_shares, items, labels, genes))
            + found
        )
    return found


def _centres(run: Run, tree: ClusterTree, sums: FeatureSums) -> Host:
    centres = run.stage("markers", cluster_centres, tree.placed.space, tree.labels[tree.placed.rows])
    return (
        centres
        if centres is not None and len(centres) == len(sums.sizes)
        else sums.values / sums.sizes[:, None]
    )


def _note_dominance(run: Run, sums: FeatureSums, steps: Steps, features: Features) -> None:
    kept = steps.features
    means = sums.values[:, kept] / np.maximum(sums.sizes[:, None] - sums.gaps[:, kept], 1)
    means = np.where(sums.gaps[:, kept] < sums.sizes[:, None], means, steps.means)
    names = [features.symbols[at] for at in kept]
    if warning := dominance_warning(
        sums.sizes, means if steps.scales is None else means / steps.scales, names
    ):
        run.findings.add(warning)


def _on_all_rows(per_item: Host, rows: Host, n_rows: int, fill: int) -> Host:
    if len(rows) == n_rows:
        return per_item
    whole = np.full((n_rows, *per_item.shape[1:]), fill, per_item.dtype)
    whole[rows] = per_item
    return whole


def _described(
    run: Run,
    tree: ClusterTree,
    items: PreparedItems,
    index: pd.Index,
    features: Features,
    sums: tuple[FeatureSums, Host],
    sets: GeneSets | None,
    n_markers: int | None,
) -> Description:
    (groups, firsts), count = sums, int(tree.labels.max()) + 1
    wanted = MOST_MARKERS if n_markers is None else n_markers
    most = [
        wanted if at == tree.level else min(wanted or MOST_MARKERS, MOST_MARKERS)
        for at in range(len(tree.levels))
    ]
    markers, own = (
        level_markers(groups, tree.levels[:, firsts], features, most),
        groups.pooled(tree.labels[firsts]),
    )
    chosen, centres = markers[markers["level"] == tree.level], _centres(run, tree, own)
    siblings = marker_table([], {"cluster": [], "sibling": []})
    if 1 < count <= _MOST_SIBLINGS:
        nearest = nearest_siblings(tree.levels[: tree.level + 1, firsts], tree.labels[firsts], centres)
        siblings = run.stage(
            "markers", sibling_markers, items.raw, items.scale, tree.labels, nearest, own, features
        )
    tables = {"sibling_markers": siblings.drop(columns="number")}
    if sets is not None:
        detected = items.rows if sets.of_items else groups.varying()
        tables["enrichment"] = enrichment(sets, _gene_lists(tree, items, sums, sets.of_items), detected)
    labels, memberships, levels = (
        _on_all_rows(table, items.rows, len(index), fill)
        for table, fill in ((tree.labels, -1), (tree.memberships, 0), (tree.levels.T, -1))
    )
    clusters = Clusters.of(
        index,
        labels.astype(int),
        memberships,
        levels.T.astype(int, copy=False),
        markers.drop(columns="number"),
        tree.splits,
    )
    is_marked = np.isin(np.arange(count), chosen["cluster"][chosen["auc"] > _CLEAR_MARKER])
    return Description(
        clusters.described(tree.stability, tree.names, **tables),
        _doubts(run, tree.labels, items, features, centres, is_marked),
        float(is_marked.mean()) if count else 0.0,
        own,
        markers["number"].to_numpy(),
        siblings["number"].to_numpy(),
    )


def describe_clusters(
    run: Run,
    trees: dict[str, ClusterTree],
    items: PreparedItems,
    ids: list[str],
    features: Features,
    sets: GeneSets | None,
    n_markers: int | None,
) -> dict[str, Description]:
    """Describe every level of every method. One pass over the matrix serves all their markers."""
    groups = np.zeros(len(items.rows), int)
    for tree in trees.values():
        groups = intersection(groups, tree.levels[-1] + 1)
    has_gaps = items.measurements is None or not items.measurements.usable.all()
    sums = feature_sums(run, items.raw, items.scale, groups, has_gaps)
    with run.on_host("markers: tables"):
        given = (
            items,
            pd.Index(ids, name="id"),
            features,
            (sums, np.unique(groups, return_index=True)[1]),
            sets,
            n_markers,
        )
        found = {method: _described(run, tree, *given) for method, tree in trees.items()}
    if items.steps is not None and not (items.kind and items.kind.clues.is_embedding):
        _note_dominance(run, next(iter(found.values())).sums, items.steps, features)
    return found


def gene_sets_of(job: Job, table: Table, preset: str, say: Callable[[str], None]) -> GeneSets | None:
    """Read the job's gene sets, and match them to the features or else to the items."""
    if job.gene_sets is None:
        return None
    with naming(job.gene_sets):
        sets = read_gene_sets(job.gene_sets, job.encoding, table.notes)
    listed = {gene.casefold() for genes in sets.values() for gene in genes}
    sides = [
        (ids, symbols_of(ids, about))
        for ids, about in ((table.columns, table.about_columns), (table.rows, table.about_rows))
    ]
    counts = [len(listed.intersection(name.casefold() for names in side for name in names)) for side in sides]
    of_items = counts[1] > counts[0] or (counts[1] == counts[0] and preset == "genes")
    matched = matched_sets(sets, *sides[of_items])._replace(of_items=of_items)
    say(matched.sentence)
    return matched
