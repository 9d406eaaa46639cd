"""Split a wave of clusters at the gaps in their own components."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered
from gpucluster.graph.spaces import DenseSpace
from gpucluster.second_look.components import OwnFeatures, own_rows, own_scores
from gpucluster.second_look.profiles import Measurements
from gpucluster.structure.grouping import Items, at_plain_gaps
from gpucluster.structure.looks import graphs_of
from gpucluster.structure.significance import SIGNIFICANT, split_p_value
from gpucluster_backends.arrays import Device, Host, take_rows
from gpucluster_backends.protocol import Backend

FEWEST_IN_A_PIECE = 10
"""Among hundreds of features that were chosen for varying, fewer items stand apart by chance."""
_TESTED_OF_EACH = 60
"""A rare piece must fill several neighbourhoods of the sample that tests it."""


class Search(NamedTuple):
    """What every wave of a second look shares."""

    source: Measurements
    smallest: int
    by_correlation: bool
    batches: Host | None
    """For each item, if the first look was corrected for them."""


def _scores(
    backend: Backend, search: Search, items: Host, groups: Host, features: OwnFeatures
) -> list[Device | None]:
    source = search.source
    rows = own_rows(backend, source, items, groups, features.numbers)

    def of_group(group: int) -> Device | None:
        members, own = np.flatnonzero(groups == group), OwnFeatures(*(table[group] for table in features))
        return own_scores(
            backend,
            take_rows(rows, members),
            source.weights(items[members]),
            own,
            without_offsets=search.by_correlation and source.depths is None,
        )

    return backend.each(of_group, range(len(features.numbers)))


def _spans_batches(parts: Host, batches: Host) -> bool:
    """Tell whether every part has about the batches that the largest has, so that it is no batch itself."""
    counts = np.zeros((parts.max() + 1, batches.max() + 1))
    np.add.at(counts, (parts, batches), 1)
    shares = counts / counts.sum(axis=1, keepdims=True)
    return bool(np.minimum(shares[1:], shares[0]).sum(axis=1).min() > 0.5)


def split_wave(
    backend: Backend,
    search: Search,
    labels: Host,
    features: dict[int, OwnFeatures],
    clusters: tuple[int, ...],
) -> tuple[Host, Host]:
    """Return each item's part, largest first, for the items of some clusters, and each cluster's p-value."""
    items = np.flatnonzero(np.isin(labels, clusters))
    groups, own = np.searchsorted(clusters, labels[items]), [features[cluster] for cluster in clusters]
    parts, p_values = np.zeros(len(items), np.int32), np.full(len(clusters), np.nan)
    with Run.within(backend) as run:
        scores = run.stage(
            "scores", _scores, search, items, groups, OwnFeatures(*map(np.array, zip(*own, strict=True)))
        )
        spaces = {group: DenseSpace(points) for group, points in enumerate(scores) if points is not None}
        looks = [Items(space, None, *np.ones((2, len(space)))) for space in spaces.values()]
        for (group, space), graph in zip(spaces.items(), graphs_of(run, looks), strict=True):
            found, members = (
                renumbered(np.maximum(at_plain_gaps(run, graph, search.smallest, space.n_features + 1), 0)),
                groups == group,
            )
            if not found.any() or (
                search.batches is not None and not _spans_batches(found, search.batches[items[members]])
            ):
                continue
            p_values[group] = split_p_value(run, space, np.arange(len(found)), found, 1, _TESTED_OF_EACH)
            if p_values[group] < SIGNIFICANT:
                parts[members] = found
    return parts, p_values
