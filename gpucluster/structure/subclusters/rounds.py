"""Split every cluster at its own gaps, gather the pieces, and look again until nothing more splits.

A round reads the open clusters in at most two passes, and if it finds pieces, all rows once more.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.structure.subclusters.components import N_FEATURES, OwnFeatures, own_features
from gpucluster.structure.subclusters.gathering import Likelihoods, drawn, homes, likelihoods
from gpucluster.structure.subclusters.profiles import Profiles, after_moves, profiles_of
from gpucluster.structure.subclusters.reading import OwnRows, Wave, in_few_passes
from gpucluster.structure.subclusters.splitting import Search, split_wave
from gpucluster_backends.arrays import Host, is_sparse

_MOST_ROUNDS = 6
_WAVE_ENTRIES = 25_000_000
"""The values that a wave may hold. It is fixed, since a wave's company could change a last bit."""
_SPAN = 65536


class SecondLook(NamedTuple):
    labels: Host
    """The first look's clusters keep their numbers, and the pieces follow them."""
    origins: Host
    """For each cluster, the first look's cluster that it was found in."""
    p_values: Host
    """For each of the first look's clusters, that of its first split; NaN if it has none."""
    model: Likelihoods
    """Tells the pieces from the other clusters."""
    are_counts: bool


def _waves(search: Search, sizes: Host, clusters: list[int]) -> list[Wave]:
    values = search.source.values
    # A cluster's own features are several times as full as the others.
    fullness = min(1.0, 6 * values.size / (values.shape[0] * values.shape[1])) if is_sparse(values) else 1.0
    turns = (np.cumsum(sizes[clusters]) - sizes[clusters]) * fullness * N_FEATURES // _WAVE_ENTRIES
    return [tuple(np.array(clusters)[turns == turn].tolist()) for turn in np.unique(turns)]


def _split(
    run: Run, search: Search, labels: Host, profiles: Profiles, clusters: list[int]
) -> tuple[Host, dict[int, int], dict[int, float]]:
    """Return the labels with new numbers for the pieces, each piece's cluster, and the clusters' p-values."""
    tables = own_features(profiles.of(clusters), are_counts=search.source.depths is not None)
    features = {cluster: OwnFeatures(*(table[at] for table in tables)) for at, cluster in enumerate(clusters)}
    waves, divided = _waves(search, profiles.sizes, clusters), labels.copy()
    rests: dict[int, int] = {}
    p_values: dict[int, float] = {}
    # A worker may get any wave, so it reads each by itself.
    passes = [[wave] for wave in waves] if run.has_workers else in_few_passes(waves)
    reader = OwnRows(search.source, labels, features, passes)
    found = dict(run.batches("second look", split_wave, (search, reader), [(wave,) for wave in waves]))
    for at, wave in enumerate(waves):
        items, (parts, chances) = np.flatnonzero(np.isin(labels, wave)), found[at]
        for cluster, part in np.unique(np.column_stack([labels[items], parts])[parts > 0], axis=0).tolist():
            piece = len(profiles.sizes) + len(rests)
            divided[items[(labels[items] == cluster) & (parts == part)]] = piece
            rests[piece], p_values[cluster] = cluster, chances[wave.index(cluster)]
    return divided, rests, p_values


def _gathered(run: Run, search: Search, labels: Host, profiles: Profiles, rests: dict[int, int]) -> Host:
    """Offer the pieces to the items of the other clusters."""
    model = likelihoods(profiles, rests, are_counts=search.source.depths is not None)
    pieces = np.array(list(rests))
    items = np.flatnonzero((labels >= 0) & ~np.isin(labels, pieces))
    spans = [(slice(at, at + _SPAN),) for at in range(0, len(items), _SPAN)]
    found = dict(
        run.batches("second look", drawn, (search.source, model, pieces, items, labels[items]), spans)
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
    origins, p_values, all_rests = list(range(n_first)), np.full(n_first, np.nan), dict[int, int]()
    for _ in range(_MOST_ROUNDS):
        divided, rests, chances = _split(run, search, labels, profiles, clusters)
        if not rests:
            break
        origins += [origins[rest] for rest in rests.values()]
        for cluster, chance in chances.items():
            p_values[origins[cluster]] = np.fmax(p_values[origins[cluster]], chance)
        profiles = after_moves(run, source, profiles, labels, divided)
        targets = homes(profiles, rests)
        labels = np.append(targets, -1)[divided]
        profiles = after_moves(run, source, profiles, divided, labels)
        if pieces := {piece: rest for piece, rest in rests.items() if targets[piece] == piece}:
            joined, labels = labels, _gathered(run, search, labels, profiles, pieces)
            profiles = after_moves(run, source, profiles, joined, labels)
        all_rests |= pieces
        changed = {*rests.values(), *targets[list(rests)].tolist()}
        if not (
            clusters := sorted(
                cluster for cluster in changed if profiles.sizes[cluster] >= 2 * search.smallest
            )
        ):
            break
    if np.array_equal(labels, first):
        return None
    model, kept = (
        likelihoods(profiles, all_rests, are_counts=source.depths is not None),
        np.unique(labels[labels >= 0]),
    )
    labels = np.where(labels >= 0, np.searchsorted(kept, labels), -1)
    return SecondLook(
        labels, np.array(origins)[kept], p_values, model.of_clusters(kept), source.depths is not None
    )
