"""The places of a result's items on its map: a sample for the page, and all of them for an AnnData object."""

import numpy as np

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.embedding import neighbor_map
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import Space
from gpucluster.structure.levels import PlacedItems
from gpucluster_backends.arrays import Host, fetch

MOST_MAPPED = 5000
_GUIDES = 5
_AT_ONCE = 50_000


def _by_memberships(shares: Host) -> Host:
    """Set the clusters on a circle, and each item between its own."""
    turns = np.linspace(0, 2 * np.pi, shares.shape[1], endpoint=False)
    scatter = 0.03 * np.random.default_rng(0).standard_normal((len(shares), 2))
    return shares @ np.column_stack([np.cos(turns), np.sin(turns)]) + scatter


def map_of_sample(
    run: Run, found: Clusters, rows: Host, placed: PlacedItems, given: Host | None
) -> tuple[Host, Host]:
    """Return some of the clustered items, and their places.

    `rows` are the clustered items' rows in the tables, and `given` their places on the user's own map.
    """
    labels, inside = found.labels.to_numpy()[rows], np.flatnonzero(placed.places >= 0)
    fewest_of_each = min(20, 1000 // (labels.max() + 2))
    items = inside[sample_with_every_cluster(labels[inside], MOST_MAPPED, fewest_of_each)]
    if given is not None:
        return items, given[items]
    distinct, copy_of = np.unique(placed.places[items], return_inverse=True)
    if placed.space is None:
        return items, _by_memberships(found.memberships.to_numpy()[rows[placed.rows[distinct]]])[copy_of]
    return items, neighbor_map(run, placed.space.subset(distinct))[copy_of]


def _among_neighbors(run: Run, space: Space, mapped: Host, places: Host) -> Host:
    """Place every point of `space`, given the `places` of those that are `mapped`.

    A point goes to the median of its nearest mapped ones: one stray would draw their mean into empty space.
    """
    everywhere, guides = np.empty((len(space), 2)), space.subset(mapped)
    everywhere[mapped] = places
    others = np.setdiff1d(np.arange(len(space)), mapped)
    for start in range(0, len(others), _AT_ONCE):
        some = others[start : start + _AT_ONCE]
        found = run.stage("map", nearest_items, guides, space.queries(some, mapped), _GUIDES)
        everywhere[some] = np.median(places[fetch(found.indices)], axis=1)
    return everywhere


def map_of_all(run: Run, found: Clusters, rows: Host, placed: PlacedItems, given: Host | None) -> Host:
    """Return two coordinates for each row of the tables, and NaN for an item that was not clustered."""
    everywhere = np.full((len(found.labels), 2), np.nan)
    if given is not None:
        everywhere[rows] = given
        return everywhere
    if placed.space is None:
        points = _by_memberships(found.memberships.to_numpy()[rows[placed.rows]])
    else:
        items, places = map_of_sample(run, found, rows, placed, None)
        mapped, firsts = np.unique(placed.places[items], return_index=True)
        points = _among_neighbors(run, placed.space.fetched(), mapped, places[firsts])
    inside = placed.places >= 0
    everywhere[rows[inside]] = points[placed.places[inside]]
    return everywhere
