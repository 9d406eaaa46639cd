"""Number, compare and repair partitions. The label −1 marks an item in no cluster."""

import numpy as np
from scipy import sparse

from gpucluster_backends.arrays import Anywhere, Csr, Device, Host, transposed
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend


def size_order(labels: Host) -> Host:
    """List the labels in use by falling cluster size, ties by first item."""
    items = np.flatnonzero(labels >= 0)
    sizes = np.bincount(labels[items])
    first = np.full(len(sizes), len(labels))
    np.minimum.at(first, labels[items], items)
    used = np.flatnonzero(sizes)
    return used[np.lexsort((first[used], -sizes[used]))]


def renumbered(labels: Host, order: Host | None = None) -> Host:
    """Give cluster `order[c]` the number c, by default in `size_order`; any other becomes −1."""
    order = size_order(labels) if order is None else order
    numbers = np.full(max(labels.max(initial=0), order.max(initial=0)) + 2, -1)
    numbers[order] = np.arange(len(order))
    return numbers[labels]


def spread_to_rows(per_item: Host, places: Host, fill: float = -1) -> Host:
    """Give each input row its item's entry, or `fill` at the place −1. This may return `per_item` itself."""
    if len(places) == len(per_item):
        return per_item
    spread = per_item[places]
    spread[places < 0] = fill
    return spread


def without_small(labels: Host, smallest: float, weights: Host | None = None) -> Host:
    """Dissolve the clusters below a size, and renumber the rest."""
    sizes = np.bincount(labels + 1, weights)
    return renumbered(np.where(sizes[labels + 1] >= smallest, labels, -1))


def intersection(first: Host, second: Host) -> Host:
    """Return the int32 partition in which items share a cluster if they do so in both."""
    pairs = np.where(
        (first >= 0) & (second >= 0), first.astype(np.int64) * (second.max() + 1) + second + 1, 0
    )
    used = np.bincount(pairs) > 0
    used[0] = True
    return (np.cumsum(used, dtype=np.int32) - 2)[pairs]


def smallest_part(n_items: int) -> int:
    """Return the size from which a separate group of items is a cluster and not outliers."""
    return min(10, max(2, -(-n_items // 400)))


def indicator(labels: Host, n_clusters: int | None = None) -> Csr:
    """Return the sparse items × clusters matrix of ones."""
    inside = labels >= 0
    starts = np.concatenate([[0], np.cumsum(inside)])
    shape = (len(labels), labels.max() + 1 if n_clusters is None else n_clusters)
    return sparse.csr_array((np.ones(starts[-1]), labels[inside], starts), shape=shape)


def dense_indicator(backend: Backend, labels: Device) -> Device:
    count = int(labels.max()) + 1
    require_memory(
        24 * len(labels) * count, "The table of memberships", "Raise min_cluster_size or n_neighbors."
    )
    return (labels[:, None] == backend.xp.arange(count)).astype(np.float64)


def adjusted_rand(first: Host, second: Host) -> float:
    """Return the adjusted Rand index, counting each item labelled −1 as a cluster of its own."""

    def pairs(sizes: Host) -> float:
        return float(sizes @ (sizes - 1.0))

    inside, width = (first >= 0) & (second >= 0), int(second.max()) + 1
    cells = first[inside].astype(np.int64) * width + second[inside]
    small = (int(first.max()) + 1) * width < 8 * len(first)
    both = pairs(np.bincount(cells) if small else np.unique(cells, return_counts=True)[1])
    one, other = (pairs(np.bincount(labels[labels >= 0])) for labels in (first, second))
    chance = one * other / max(1.0, len(first) * (len(first) - 1.0))
    return 1.0 if one + other == 2 * chance else (both - chance) / ((one + other) / 2 - chance)


def attach_strays(weights: Csr, labels: Host) -> Host:
    """Give unlabelled items the cluster that the CSR `weights` tie them to, the best tied first."""
    labels, n_clusters = labels.copy(), labels.max() + 1
    strays = np.flatnonzero(labels < 0)
    if n_clusters < 1 or not len(strays):
        return labels
    totals, front = weights.sum(axis=1), strays
    while len(front):
        rows = weights[front]
        ends = labels[rows.indices]
        links = sparse.csr_array(
            (rows.data * (ends >= 0), np.maximum(ends, 0), rows.indptr), (len(front), n_clusters)
        )
        links.sum_duplicates()
        links.eliminate_zeros()
        reached = np.flatnonzero(np.diff(links.indptr))
        if not len(reached):
            break
        strongest = np.maximum.reduceat(links.data, links.indptr[reached])
        winners = np.flatnonzero(links.data == np.repeat(strongest, np.diff(links.indptr)[reached]))
        best = links.indices[winners[np.searchsorted(winners, links.indptr[reached])]]
        # The weakly tied wait until more of their neighbours have a cluster.
        share = strongest / totals[front[reached]]
        ready = share >= min(0.25, np.median(share))
        joined = front[reached[ready]]
        labels[joined] = best[ready]
        front = np.union1d(front[reached[~ready]], weights[joined].indices)
        front = front[labels[front] < 0]
    return labels


def label_order(labels: Host) -> Host:
    """Sort items stably by their labels, from −1 on. NumPy sorts narrow integers by radix."""
    return np.argsort((labels + 1).astype(np.min_scalar_type(labels.max(initial=0) + 1)), kind="stable")


def ranks_within(labels: Host) -> Host:
    """Count for each item the earlier ones with the same label."""
    order = label_order(labels)
    ranks = np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


def sample_with_every_cluster(labels: Host, size: int, each: int) -> Host:
    """Choose `size` items at random, and more until every cluster has `each` of its items among them."""
    order = np.random.default_rng(0).permutation(len(labels))
    is_chosen = np.empty(len(labels), bool)
    is_chosen[order] = ranks_within(labels[order]) < each
    is_chosen[order[:size]] = True
    return np.flatnonzero(is_chosen)


def stability_of(labels: Host, resamples: Host | None) -> Host:
    """Return each cluster's mean best Jaccard overlap with the clusters of some resamples (Hennig 2007).

    `resamples` is (runs, items), with −1 for an item that a run left out.
    """
    count, overlaps = int(labels.max()) + 1, []
    for found in () if resamples is None else resamples:
        seen, width = np.flatnonzero((found >= 0) & (labels >= 0)), int(found.max()) + 2
        shared = np.bincount(labels[seen] * width + found[seen], minlength=count * width).reshape(
            count, width
        )
        sizes = shared.sum(axis=1)
        best = (shared / np.maximum(sizes[:, None] + shared.sum(axis=0) - shared, 1)).max(axis=1)
        overlaps.append(np.ma.masked_where(sizes == 0, best))
    return np.ma.stack(overlaps).mean(axis=0).filled(np.nan) if overlaps else np.full(count, np.nan)


def commonest(groups: Host, labels: Host, n_groups: int) -> Host:
    """Return for each group the label that most of its labelled items have; −1 if none has one."""
    votes = indicator(groups, n_groups).T @ indicator(labels, max(1, int(labels.max()) + 1))
    return np.where(votes.sum(axis=1) > 0, np.ravel(votes.argmax(axis=1)), -1)


def centres_of(backend: Backend, points: Anywhere, labels: Host, count: int | None = None) -> Host:
    """Average dense rows by their labels. A label that no row has gets zeros."""
    members = transposed(indicator(labels, count))
    sums = backend.product(backend.to_device(members), backend.resident(points))
    return backend.to_host(sums) / np.maximum(members.sum(axis=1), 1)[:, None]
