"""Each batch's offset, from mutual nearest neighbours (Haghverdi and others 2018).

Unlike a batch's mean, the offset between matched items does not depend on the mixture that it holds.
"""

import numpy as np

from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.graph.search import search_tiles
from gpucluster.graph.spaces import DenseSpace
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

_NEIGHBORS = 20
_ROUNDS = 4
_OWN_ITEMS, _REFERENCE_ITEMS = 500, 1500
_CLOSEST, _TOO_FAR = 0.1, 2.0
"""A pair is of two kinds if its squared distance is this many times that of the closest tenth."""
_COMPARED = 2000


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


def _distances_between(backend: Backend, points: Host, batches: Host) -> Host:
    """Say for each pair of batches how close their closest items are."""
    count = int(batches.max()) + 1
    seen = sample_with_every_cluster(batches, 0, max(5, _COMPARED // count))
    space, own = DenseSpace(points[seen]), batches[seen]
    nearest = np.array(
        [
            search_tiles(backend, space.queries(np.flatnonzero(own == at)), space, 1).distances[:, 0]
            for at in range(count)
        ]
    )
    table = np.array([np.quantile(nearest[:, own == at], _CLOSEST, axis=1) for at in range(count)])
    return np.minimum(table, table.T).astype(np.float32)  # rounded, so that ties are ties on every backend


def batch_offsets(backend: Backend, points: Host, batches: Host, classes: Host) -> Host:
    """Lay each batch on those before it, the closest first. Items are matched only within their class.

    A batch that shares no class with the others stays where it is, and so does the mean of those that do.
    """
    count, apart = int(batches.max()) + 1, 4 * np.ptp(points, axis=0).sum()
    marked = np.column_stack([points, apart * classes])
    members = [np.flatnonzero(batches == batch) for batch in range(count)]
    holds = np.array([np.bincount(classes[items], minlength=classes.max() + 1) > 0 for items in members])
    distances = np.where(holds @ holds.T, _distances_between(backend, marked, batches), np.inf)
    offsets, sizes, waiting = np.zeros((count, marked.shape[1])), np.bincount(batches), np.ones(count, bool)
    while waiting.any():
        joined = [int(np.where(waiting, sizes, 0).argmax())]
        waiting[joined[0]] = False
        while np.isfinite(reach := np.where(waiting, distances[joined].min(axis=0), np.inf)).any():
            batch, shared = int(reach.argmin()), holds[int(reach.argmin())] & holds[joined].any(axis=0)
            before = np.concatenate([members[at] for at in joined])
            before, own = (items[shared[classes[items]]] for items in (before, members[batch]))
            before = _thinned(before, _REFERENCE_ITEMS)
            offsets[batch] = offset_from(backend, marked[own], marked[before] - offsets[batches[before]])
            joined.append(batch)
            waiting[batch] = False
        offsets[joined] -= np.average(offsets[joined], axis=0, weights=sizes[joined])
    return offsets[:, :-1]
