"""Every item's nearest neighbours, without an n × n array.

Few dimensions suit a k-d tree. Dense points in many are shortlisted in float32, and all others are searched
in float64 tiles.
"""

from functools import partial
from itertools import pairwise
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.inverted_file import USUAL_EFFORT, Effort, nearest_of_both, search_inverted_file
from gpucluster.graph.search import (
    Neighbors,
    build_tree,
    nearest_items,
    search_tiles,
    search_tree,
    suits_tree,
    tree_seconds,
)
from gpucluster.graph.shortlists import Shortlists, list_width, prove, rank, too_few_to_shortlist
from gpucluster.graph.spaces import DenseSpace, Searchable
from gpucluster_backends.arrays import Anywhere, Device, Host, fetch_all
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

Search = Literal["auto", "exact", "approximate"]
SEARCHES = get_args(Search)

_PROBE_FROM = 32768
"""From this many items on, `auto` probes cells. Below it an exact search takes a second or two."""
_MOST_FOR_A_TREE = 5
"""Features up to which a k-d tree is quicker than probing."""
_GROUP = 32768
_MOST_GROUPS = 8


def is_large(n_items: int) -> bool:
    return n_items >= _PROBE_FROM


def prefers_tree(space: Searchable, search: str) -> bool:
    """Tell whether a k-d tree is quicker than the products that `search` would take."""
    could_probe = isinstance(space, DenseSpace) and is_large(len(space)) and search != "exact"
    return suits_tree(space) and not (could_probe and space.points.shape[1] > _MOST_FOR_A_TREE)


def probes_cells(space: Searchable, search: str) -> bool:
    """Tell whether a search by products is approximate."""
    return search == "approximate" or (search == "auto" and is_large(len(space)))


def nearest_neighbors(
    run: Run, space: Searchable, count: int, search: str = "exact", effort: Effort = USUAL_EFFORT
) -> Neighbors:
    """Find each item's `count` nearest others, or all others if there are fewer."""
    n_items = len(space)
    count = int(min(count, n_items - 1))
    require_memory(
        100 * n_items * count, f"A graph of {count} neighbours on {n_items:,} items", "Lower n_neighbors."
    )
    is_probed = probes_cells(space, search)
    is_past_direct = is_probed and is_large(n_items) and space.points.shape[1] > _MOST_FOR_A_TREE
    if isinstance(space, DenseSpace) and not is_past_direct:
        direct = run.backend.direct_search_seconds(n_items, space.n_features)
        if direct < tree_seconds(space, run.backend.threads):
            return Neighbors(*run.saved_stage("neighbours", _directly, space, count))
    if prefers_tree(space, search):
        return Neighbors(*run.saved_stage("neighbours", _by_tree, space, count))
    if not isinstance(space, DenseSpace) or too_few_to_shortlist(space, count):
        groups = _groups(n_items, _GROUP // 8, 64, run.n_workers)
        parts = dict(run.batches("neighbours", _by_tiles, (space, count), [(rows,) for rows in groups]))
        return Neighbors(
            *(np.concatenate([parts[at][field] for at in range(len(groups))]) for field in (0, 1))
        )
    if is_probed:
        lists = search_inverted_file(run, space, count, effort)
    else:
        lists = _shortlists(run, space, list_width(space, count))
    return run.stage("ranking", partial(prove, is_probed=is_probed), space, Shortlists(*lists), count)


def neighbors_of_few(backend: Backend, space: DenseSpace, count: int) -> Neighbors:
    """Search a few thousand items exactly, within the caller's stage."""
    every = slice(0, len(space))
    if too_few_to_shortlist(space, count):
        return _by_tiles(backend, space, count, every)
    lists = _shortlist(backend, space, list_width(space, count), every, every)
    return prove(backend, space, Shortlists(*lists), count)


def neighbors_within(backend: Backend, space: DenseSpace, bounds: Host, count: int) -> Neighbors:
    """Search several sets of items at once, each by itself. Set a runs from `bounds[a]`."""
    if too_few_to_shortlist(space, count):  # one more coordinate sets the sets far apart
        spacing = 4 * space.unit * space.n_features**0.5
        apart = backend.to_device(spacing * np.repeat(np.arange(len(bounds) - 1.0), np.diff(bounds))[:, None])
        together = DenseSpace(backend.xp.concatenate([backend.resident(space.points), apart], axis=1))
        return Neighbors(*map(backend.to_device, _by_tiles(backend, together, count, slice(0, len(space)))))
    points = backend.resident(space.points).astype(np.float32)
    alone = sparse.eye_array(len(bounds) - 1, dtype=bool, format="csr")
    _, listed = backend.shortlist_cells(points, bounds, alone, list_width(space, count))
    return rank(backend, space, space, listed, count)


def _groups(n_items: int, size: int, most: int, n_workers: int) -> list[slice]:
    count = min(most, n_items // 2, max(-(-n_items // size), n_workers + (n_workers > 1)))
    return [slice(a, b) for a, b in pairwise(np.linspace(0, n_items, count + 1).astype(int).tolist())]


def _directly(backend: Backend, space: DenseSpace, count: int) -> Neighbors:
    if backend.direct_search_seconds(len(space), space.n_features) == np.inf:  # the device ran out of memory
        return nearest_items(backend, space, space, count, np.arange(len(space)))
    distances, indices = backend.nearest_directly(backend.resident(space.points), count)
    return Neighbors(indices, distances)


def _by_tree(backend: Backend, space: Searchable, count: int) -> Neighbors:
    with backend.on_host("k-d tree"):
        tree = build_tree(space)
        # Queries in the tree's own order find their nodes in cache.
        found = search_tree(backend, tree, space.fetched().queries(tree.indices), count, tree.indices)
        back = np.empty(len(space), np.intp)
        back[tree.indices] = np.arange(len(space))
        return Neighbors(found.indices[back], found.distances[back])


def _by_tiles(backend: Backend, space: Searchable, count: int, rows: slice) -> Neighbors:
    queries = space if rows == slice(0, len(space)) else space.queries(rows)
    return search_tiles(backend, space, queries, count, np.arange(rows.start, rows.stop))


def _shortlists(run: Run, space: DenseSpace, width: int) -> tuple[Anywhere, ...]:
    """Merge the lists from every pair of groups; a pair is a batch that can be saved or sent away."""
    whole = run.n_workers == 1 and not run.in_steps
    groups = _groups(len(space), len(space) if whole else _GROUP, _MOST_GROUPS, run.n_workers)
    tasks = [(rows, columns) for at, rows in enumerate(groups) for columns in groups[at:]]
    if len(tasks) == 1:
        return run.saved_stage("neighbours", _shortlist, space, width, *tasks[0])
    merged: dict[int, tuple[Host, Host]] = {}
    for number, found in run.batches("neighbours", _shortlist, (space, width), tasks):
        distances, indices = fetch_all(found)
        rows, columns = tasks[number]
        split = rows.stop - rows.start
        for group, part in ((rows, slice(split)), (columns, slice(split, None)))[: 1 + (rows != columns)]:
            lists = distances[part], indices[part]
            merged[group.start] = (
                nearest_of_both(merged[group.start], lists) if group.start in merged else lists
            )
    distances, indices = zip(*(merged[group.start] for group in groups), strict=True)
    return np.concatenate(distances), np.concatenate(indices)


def _shortlist(
    backend: Backend, space: DenseSpace, width: int, rows: slice, columns: slice
) -> tuple[Device, Device]:
    return backend.shortlist(backend.resident(space.single), rows, columns, width)
