"""Each batch's offset, from mutual nearest neighbours (Haghverdi and others 2018).

Unlike a batch's mean, the offset between matched items does not depend on the mixture that it holds.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpucluster.graph.index import NeighborIndex
from gpucluster.graph.inverted_file import USUAL_EFFORT
from gpucluster.graph.partitions import indicator, sample_with_every_cluster
from gpucluster.graph.search import Neighbors, search_tiles
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import Host, fetch_all
from gpucluster_backends.protocol import Backend

_NEIGHBORS = 20
_ROUNDS = 4
_OWN_ITEMS, _REFERENCE_ITEMS = 500, 1500
_CLOSEST, _TOO_FAR = 0.1, 2.0
"""A pair is of two kinds if its squared distance is this many times that of the closest tenth."""
_PAIRED = 10
_WORTH_A_KERNEL = 10_000_000
"""Distances, from which the search in float32 repays its start."""
_ALL_ITEMS, _FEWEST_OWN = 20_000, 50
_DEALS, _CLEARLY = 50, 3.0
"""Random deals of the items to the batches, and by how many of their standard deviations to beat them."""


def _thinned(points: Host, most: int) -> Host:
    return points[np.sort(np.random.default_rng(0).permutation(len(points))[:most])]


def _mutual_pairs(backend: Backend, own: Host, reference: Host) -> tuple[Host, Host]:
    spaces = DenseSpace(own), DenseSpace(reference)
    near, back = (
        search_tiles(backend, among, queries, min(_NEIGHBORS, max(1, len(among) // 4)))
        for queries, among in (spaces, spaces[::-1])
    )
    first, places = np.nonzero((back.indices[near.indices] == np.arange(len(own))[:, None, None]).any(axis=2))
    squares = near.distances[first, places] ** 2
    kept = squares <= _TOO_FAR * np.quantile(squares, _CLOSEST)
    return first[kept], near.indices[first, places][kept]


def offset_from(backend: Backend, own: Host, reference: Host) -> Host:
    """Return what must be taken from some points to lay them on the reference."""
    own, reference = _thinned(own, _OWN_ITEMS), _thinned(reference, _REFERENCE_ITEMS)
    offset = np.zeros(own.shape[1])
    for _ in range(_ROUNDS):
        first, second = _mutual_pairs(backend, own - offset, reference)
        offset = (own[first] - reference[second]).mean(axis=0)
    return offset


class _Pairs(NamedTuple):
    """Like items of different batches. The weights of each first item's pairs sum to 1."""

    first: Host
    second: Host
    weights: Host


def _pairs_across_batches(backend: Backend, points: Host, batches: Host, reference: Host) -> _Pairs:
    """Pair each item with its nearest among the `reference` items of all other batches.

    Kinds that only one batch holds must stay unpaired. So a pair is dropped if either item has a far nearer
    partner, or if it is far longer than the batch's closest pairs, in units of the items' own neighbourhoods.
    """
    space, found, nearest = DenseSpace(points), [], np.empty(len(points))

    def search(among: Host, queries: DenseSpace, count: int) -> Neighbors:
        if len(points) * len(reference) < _WORTH_A_KERNEL:
            return search_tiles(backend, space.queries(among), queries, count)
        return fetch_all(
            NeighborIndex(space.queries(among), "exact", USUAL_EFFORT).query(backend, queries, count)
        )

    around = search(reference, space, min(_PAIRED, max(2, len(reference) // 4)))
    radii = np.square(around.distances[:, 1:]).mean(axis=1) + 1e-300  # the first may be the item itself
    for batch in np.unique(batches):
        own, others = np.flatnonzero(batches == batch), reference[batches[reference] != batch]
        count = min(_PAIRED, max(1, len(others) // 4))
        near = search(others, space.queries(own), count)
        nearest[own] = near.distances[:, 0] ** 2
        found.append((np.repeat(own, count), others[near.indices].ravel(), near.distances.ravel() ** 2))
    first, second, squares = map(np.concatenate, zip(*found, strict=True))
    lengths = squares / (radii[first] + radii[second])
    closest = [np.quantile(lengths[batches[first] == batch], _CLOSEST) for batch in range(batches.max() + 1)]
    kept = squares <= _TOO_FAR * np.minimum(nearest[first], nearest[second])
    kept &= lengths <= _TOO_FAR * np.array(closest)[batches[first]]
    return _Pairs(first[kept], second[kept], 1 / np.bincount(first[kept])[first[kept]])


def _fitted_offsets(points: Host, batches: Host, pairs: _Pairs) -> Host:
    """Find the offsets that bring the pairs closest, by least squares, less what chance explains of each."""
    count, sizes = int(batches.max()) + 1, np.bincount(batches)
    members = sparse.csr_array(indicator(batches))
    ends = members[pairs.first] - members[pairs.second]
    weighted, differences = ends.T * pairs.weights, points[pairs.first] - points[pairs.second]
    # The differences leave a common shift open. A trace of a ridge keeps the mean of the items where it is.
    laplacian = (weighted @ ends).toarray() + np.diag(1e-6 * sizes)
    offsets = np.linalg.solve(laplacian, weighted @ differences)

    # The mean of n items has a share 1 / n of one item's noise. Each batch is left that far from the others:
    # laid right on them, small batches would be alike in a way that no real items are.
    n_paired = np.bincount(batches[pairs.first], pairs.weights, count)
    freedom = max(n_paired.sum() - np.count_nonzero(n_paired) + 1, 1)
    noise = pairs.weights @ np.square(differences - ends @ offsets).sum(axis=1) / (2 * freedom)
    by_chance = noise * (1 - sizes / sizes.sum()) / np.maximum(n_paired, 1)
    left = np.sqrt(by_chance / (np.square(offsets).sum(axis=1) + 1e-300))
    return offsets * np.maximum(1 - left, 0)[:, None]


def batch_offsets(backend: Backend, points: Host, batches: Host, classes: Host) -> Host:
    """Lay all batches on one another, pairing their items anew after each move.

    Items are paired only within their class. A batch that shares no class with the others stays where it is.
    """
    count = int(batches.max()) + 1
    seen = sample_with_every_cluster(batches, 0, min(_OWN_ITEMS, max(_FEWEST_OWN, _ALL_ITEMS // count)))
    points, batches, classes = points[seen], batches[seen], classes[seen]
    reference = sample_with_every_cluster(batches, 2 * _REFERENCE_ITEMS, 1)
    apart, offsets = 4 * np.ptp(points, axis=0).sum() * classes, np.zeros((count, points.shape[1]))
    for _ in range(_ROUNDS):
        moved = np.column_stack([points - offsets[batches], apart])
        pairs = _pairs_across_batches(backend, moved, batches, reference)
        pairs = _Pairs(*(own[classes[pairs.first] == classes[pairs.second]] for own in pairs))
        offsets = _fitted_offsets(points, batches, pairs)
    # The runs of one lab may pair only among themselves. Such families are then laid on one another.
    links = sparse.coo_array((pairs.weights, (batches[pairs.first], batches[pairs.second])), (count, count))
    n_families, families = connected_components(links, directed=False)
    if 1 < n_families < count:
        offsets += batch_offsets(backend, points - offsets[batches], families[batches], classes)[families]
    return offsets


def batches_differ(backend: Backend, space: DenseSpace, batches: Host) -> bool:
    """Tell whether items have more neighbours from their own batch than a deal by lot would give them."""
    n_items = len(batches)
    near = search_tiles(backend, space, space, min(_PAIRED, max(1, n_items // 4)), np.arange(n_items)).indices
    deals = np.random.default_rng(0).permuted(np.tile(batches, (_DEALS, 1)), axis=1)
    by_lot = np.array([np.count_nonzero(deal[near] == deal[:, None]) for deal in deals])
    return bool(np.count_nonzero(batches[near] == batches[:, None]) > by_lot.mean() + _CLEARLY * by_lot.std())
