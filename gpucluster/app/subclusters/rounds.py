"""Split every cluster at its own bottlenecks, gather the subclusters, and repeat until nothing splits.

A round reads the open clusters in at most two passes, and if it finds subclusters, all rows once more.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.app.subclusters.components import N_FEATURES, OwnFeatures, own_features
from gpucluster.app.subclusters.gathering import Likelihoods, likelihoods, match_strays, offer_subclusters
from gpucluster.app.subclusters.profiles import Profiles, after_moves, profiles_of
from gpucluster.app.subclusters.reading import ClusterBatch, OwnRows, in_few_passes
from gpucluster.app.subclusters.splitting import Search, split_batch
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered
from gpucluster_backends.arrays import Host, is_sparse

_MOST_ROUNDS = 6
_BATCH_ENTRIES = 25_000_000
"""Clusters are split in batches of about this many values.

Which clusters share a batch affects rounding, so the size must not follow the machine's memory.
"""
_SPAN = 65536


class SecondLook(NamedTuple):
    labels: Host
    """The first look's clusters keep their numbers, and the subclusters follow them."""
    origins: Host
    """For each cluster, the first look's cluster that it was found in."""
    figures: Host
    """For each of the first look's clusters, the worst p-value and separation of its splits; NaN if none."""
    model: Likelihoods
    """Tells the subclusters from the other clusters."""
    are_counts: bool
    stability: Host | None = None
    """For each cluster, under resamples of the second look alone."""


def _batch_clusters(search: Search, sizes: Host, clusters: list[int]) -> list[ClusterBatch]:
    values = search.source.values
    # A cluster's own features are several times as full as the others.
    fullness = min(1.0, 6 * values.size / (values.shape[0] * values.shape[1])) if is_sparse(values) else 1.0
    turns = (np.cumsum(sizes[clusters]) - sizes[clusters]) * fullness * N_FEATURES // _BATCH_ENTRIES
    return [tuple(np.array(clusters)[turns == turn].tolist()) for turn in np.unique(turns)]


def _split(
    run: Run, search: Search, labels: Host, profiles: Profiles, clusters: list[int]
) -> tuple[Host, dict[int, int], dict[int, Host]]:
    """Return labels with new numbers for the subclusters, each one's parent, and the parents' figures."""
    tables = own_features(profiles.of(clusters), are_counts=search.source.depths is not None)
    features = {cluster: OwnFeatures(*(table[at] for table in tables)) for at, cluster in enumerate(clusters)}
    batches = _batch_clusters(search, profiles.sizes, clusters)
    if run.has_workers:  # a worker may get any batch, so it reads each by itself
        passes = [[batch] for batch in batches]
    else:
        are_counts = is_sparse(search.source.values) and search.source.depths is not None
        passes = in_few_passes(batches, are_counts=are_counts)
    reader = OwnRows(search.source, labels, features, passes)
    found = dict(run.batches("second look", split_batch, (search, reader), [(batch,) for batch in batches]))
    divided = labels.copy()
    parents: dict[int, int] = {}
    figures: dict[int, Host] = {}
    for at, batch in enumerate(batches):
        items, (parts, measured) = np.flatnonzero(np.isin(labels, batch)), found[at]
        for cluster, part in np.unique(np.column_stack([labels[items], parts])[parts > 0], axis=0).tolist():
            subcluster = len(profiles.sizes) + len(parents)
            divided[items[(labels[items] == cluster) & (parts == part)]] = subcluster
            parents[subcluster], figures[cluster] = cluster, measured[batch.index(cluster)]
    return divided, parents, figures


def _gathered(run: Run, search: Search, labels: Host, profiles: Profiles, parents: dict[int, int]) -> Host:
    """Offer the subclusters to the items of the other clusters."""
    model = likelihoods(profiles, parents, are_counts=search.source.depths is not None)
    subclusters = np.array(list(parents))
    items = np.flatnonzero((labels >= 0) & ~np.isin(labels, subclusters))
    spans = [(slice(at, at + _SPAN),) for at in range(0, len(items), _SPAN)]
    found = dict(
        run.batches(
            "second look", offer_subclusters, (search.source, model, subclusters, items, labels[items]), spans
        )
    )
    gathered = labels.copy()
    gathered[items] = np.concatenate([found[at][0] for at in range(len(spans))])
    # What takes most of another cluster is no stray item, and the first look has told the two apart.
    is_halved = 2 * np.bincount(labels[items], gathered[items] != labels[items]) > np.bincount(labels[items])
    gathered[items] = np.where(is_halved[labels[items]], labels[items], gathered[items])
    return gathered


def look_again(run: Run, search: Search, first: Host) -> SecondLook | None:
    """Return the clusters after the second look; None if it changes nothing."""
    source, labels, n_first = search.source, first, int(first.max()) + 1
    clusters = np.flatnonzero(np.bincount(first + 1)[1:] >= 2 * search.smallest).tolist()
    if not clusters:
        return None
    profiles = profiles_of(run, source, np.flatnonzero(first >= 0), first[first >= 0])
    origins, figures, all_parents = list(range(n_first)), np.full((n_first, 2), np.nan), dict[int, int]()
    for _ in range(_MOST_ROUNDS):
        divided, parents, measured = _split(run, search, labels, profiles, clusters)
        if not parents:
            break
        origins += [origins[parent] for parent in parents.values()]
        for cluster, (chance, separation) in measured.items():
            worst = figures[origins[cluster]]
            worst[:] = np.fmax(worst[0], chance), np.fmin(worst[1], separation)
        profiles = after_moves(run, source, profiles, labels, divided)
        targets = match_strays(profiles, parents)
        labels = np.append(targets, -1)[divided]
        profiles = after_moves(run, source, profiles, divided, labels)
        subclusters = {own: parent for own, parent in parents.items() if targets[own] == own}
        if subclusters:
            joined, labels = labels, _gathered(run, search, labels, profiles, subclusters)
            profiles = after_moves(run, source, profiles, joined, labels)
        all_parents |= subclusters
        changed = {*parents.values(), *targets[list(parents)].tolist()}
        clusters = sorted(cluster for cluster in changed if profiles.sizes[cluster] >= 2 * search.smallest)
        if not clusters:
            break
    if np.array_equal(labels, first):
        return None
    are_counts = source.depths is not None
    kept = np.unique(labels[labels >= 0])
    model = likelihoods(profiles, all_parents, are_counts=are_counts).of_clusters(kept)
    return SecondLook(renumbered(labels, kept), np.array(origins)[kept], figures, model, are_counts)
