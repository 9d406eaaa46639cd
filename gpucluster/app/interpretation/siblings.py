"""Each cluster's markers against its nearest sibling in the tree, which tell two close kinds apart."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from gpucluster.app.interpretation.markers import (
    MOST_MARKERS,
    Features,
    cohens_d,
    marker_rows,
    marker_table,
    moments,
    rank_test,
)
from gpucluster.app.interpretation.ranks import FeatureSums, exact_sums
from gpucluster.graph.partitions import commonest, sample_with_every_cluster
from gpucluster.preparation.blocks import item_blocks, rows_of, stored_rows
from gpucluster.preparation.steps import Steps
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Anywhere, Device, Host, is_sparse, largest_places

_RANKED_ITEMS = 500
"""Of each of the two clusters."""
_CANDIDATES = 4 * MOST_MARKERS
"""The features, by their effect, that are ranked."""


def nearest_siblings(levels: Host, labels: Host, centres: Host) -> Host:
    """Among the clusters that part from each one last, name the nearest."""
    count = len(centres)
    paths = np.array([commonest(labels, level, count) for level in levels])
    shared = (paths[:, :, None] == paths[:, None, :]).sum(axis=0) - len(levels) * 2 * np.eye(count)
    return np.where(shared == shared.max(axis=1, keepdims=True), cdist(centres, centres), np.inf).argmin(
        axis=1
    )


def feature_columns(
    backend: ApplicationBackend, items: Host, columns: Host, values: Anywhere, steps: Steps
) -> Device:
    """Return some ascending items and features as a dense block, on the scale of the markers."""
    if not is_sparse(values) and not steps.total and backend.keeps(values):  # no other feature matters then
        chosen = backend.to_device(items)[:, None], backend.to_device(columns)
        return steps.transformed(backend, backend.resident_input(values)[chosen])

    def of_block(part: slice) -> Device:
        if is_sparse(values) and steps.total:
            counts = stored_rows(backend, values, items[part])
            return backend.logged_columns(counts, steps.count_factors(backend, counts), columns)
        block = steps.transformed(backend, rows_of(backend, values, items[part]))
        return (
            backend.sparse_columns(block, columns).toarray()
            if is_sparse(block)
            else block.take(backend.to_device(columns), axis=1)
        )

    return backend.xp.concatenate(
        [of_block(part) for part in item_blocks(backend, values, len(items), copied=False)]
    )


def feature_rows(backend: ApplicationBackend, items: Host, values: Anywhere, steps: Steps) -> Device:
    """Return all features of a few items, on the scale of the markers. Sparse rows stay so."""
    return steps.transformed(backend, rows_of(backend, values, items))


def sibling_markers(
    backend: ApplicationBackend,
    values: Anywhere,
    steps: Steps,
    features: Features,
    labels: Host,
    siblings: Host,
    clusters: FeatureSums,
) -> pd.DataFrame:
    """Means and shares are those of all the items. The test is of the likeliest features, in a sample."""
    seen = sample_with_every_cluster(labels, 0, _RANKED_ITEMS)

    def of_cluster(cluster: int) -> dict[str, Host]:
        own, rest = clusters.of(cluster), clusters.of(int(siblings[cluster]))
        effects = cohens_d(moments(own), moments(rest))
        columns = largest_places(effects, _CANDIDATES)
        items = seen[np.isin(labels[seen], (cluster, siblings[cluster]))]
        pair = exact_sums(
            backend, feature_columns(backend, items, columns, values, steps), (labels[items] != cluster) * 1
        )
        auc, z = np.full(len(effects), 0.5), np.zeros(len(effects))
        auc[columns], z[columns] = rank_test(pair.of(0), pair.of(1))
        return marker_rows(own, rest, (auc, z), features)

    rows = backend.each(of_cluster, range(len(siblings)))
    return marker_table(rows, {"cluster": list(range(len(siblings))), "sibling": siblings.tolist()})
