"""Each cluster's markers against its nearest sibling in the tree, which tell two close kinds apart."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from gpucluster.app.interpretation.contrasts import Contrast, cohens_d, moments, rank_test, standardised
from gpucluster.app.interpretation.markers import MOST_MARKERS, Features, marker_rows, marker_table
from gpucluster.app.interpretation.ranks import FeatureSums, exact_sums
from gpucluster.app.interpretation.within_batches import pool_batches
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


class Batches(NamedTuple):
    """What lets siblings be compared within batches."""

    of_item: Host
    offsets: Host  # (batches, features)
    spreads: Host  # (features,)


def _pair_within_batches(backend: ApplicationBackend, block: Device, sides: Host, batches: Host) -> Contrast:
    """Compare the items of side 0 with those of side 1. One sort ranks all batches, each above the last."""
    xp, batches = backend.xp, np.unique(batches, return_inverse=True)[1]
    cells, cell_of = np.unique(2 * batches + sides, return_inverse=True)
    sizes = abs(xp.where(xp.isnan(block), 0.0, block)).max(axis=0)
    in_turn = block / xp.maximum(sizes, 1e-30) + backend.to_device(4.0 * batches[:, None])
    sums = exact_sums(backend, block, cell_of, in_turn)
    n_known = sums.sizes[:, None] - sums.gaps

    def of_batch(batch: int) -> tuple[Host, FeatureSums]:
        own = np.flatnonzero(cells // 2 == batch)
        stretch = n_known.sum(axis=0) / np.maximum(n_known[own].sum(axis=0), 1)
        part = sums.of(own)
        return cells[own] % 2, part._replace(
            ranks=part.ranks * stretch, rank_squares=part.rank_squares * stretch**2
        )

    pair, by_batch = pool_batches(map(of_batch, range(batches.max() + 1)), 2, block.shape[1])
    return by_batch.contrast(pair.of(0), pair.of(1), np.zeros(1, int))


def sibling_markers(
    backend: ApplicationBackend,
    values: Anywhere,
    steps: Steps,
    features: Features,
    labels: Host,
    siblings: Host,
    clusters: FeatureSums,
    batches: Batches | None,
) -> pd.DataFrame:
    """The test is of the likeliest features, in a sample. Without batches, the means are of all the items."""
    seen = sample_with_every_cluster(labels, 0, _RANKED_ITEMS)

    def effects_of(cluster: int, sibling: int) -> Host:
        own, rest = clusters.of(cluster), clusters.of(sibling)
        if batches is None:
            return cohens_d(moments(own), moments(rest))
        mixtures = [
            np.bincount(batches.of_item[labels == side], minlength=len(batches.offsets))
            for side in (cluster, sibling)
        ]
        by_batches = (mixtures[0] / own.sizes - mixtures[1] / rest.sizes) @ batches.offsets
        return standardised(own.means - rest.means - by_batches, batches.spreads)

    def of_cluster(cluster: int) -> dict[str, Host]:
        sibling = int(siblings[cluster])
        own, rest, effects = clusters.of(cluster), clusters.of(sibling), effects_of(cluster, sibling)
        columns = largest_places(effects, _CANDIDATES)
        items = seen[np.isin(labels[seen], (cluster, sibling))]
        block, sides = feature_columns(backend, items, columns, values, steps), (labels[items] != cluster) * 1
        contrast = Contrast(
            np.full(len(effects), 0.5), np.zeros(len(effects)), effects, own.means, rest.means
        )
        if batches is None:
            pair = exact_sums(backend, block, sides)
            contrast.auc[columns], contrast.z[columns] = rank_test(pair.of(0), pair.of(1))
        else:
            tested = _pair_within_batches(backend, block, sides, batches.of_item[items])
            for whole, part in zip(contrast, tested, strict=True):
                whole[columns] = part
        return marker_rows(own, rest, contrast, features)

    rows = backend.each(of_cluster, range(len(siblings)))
    return marker_table(rows, {"cluster": list(range(len(siblings))), "sibling": siblings.tolist()})
