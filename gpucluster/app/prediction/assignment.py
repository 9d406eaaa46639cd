"""Assign new items to a result's clusters, and say why where that fails."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.cohorts.platforms import Platform, sampled
from gpucluster.app.interpretation.ranks import gap_counts
from gpucluster.app.io.sources.several import ENOUGH_SHARED, places_in
from gpucluster.app.io.table import numbered
from gpucluster.app.prediction.assigner import Assigner, centre_limits
from gpucluster.app.prediction.cohorts import NewCohort
from gpucluster.app.prediction.new_items import NewItems, in_fitted_order
from gpucluster.app.prediction.platforms import learn_platform, lies_far
from gpucluster.app.prediction.rescaling import rescaling_for
from gpucluster.app.prediction.revised import revised_votes
from gpucluster.app.prediction.unseen import NewKinds, are_unseen
from gpucluster.app.subclusters.placing import Subclusters
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import centres_of, commonest, indicator
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation.mutual_neighbors import offset_from
from gpucluster.preparation.steps import without_gaps
from gpucluster.preparation.value_scale import dense_sample
from gpucluster.sentences import listing
from gpucluster.structure.look import Plan, Rows, look
from gpucluster.structure.voting import VOTERS, vote
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import (
    Device,
    Host,
    HostMatrix,
    fetch,
    is_on_device,
    is_sparse,
    squared_lengths,
    take_rows,
)
from gpucluster_backends.errors import InputError

_MOST_ABSENT = 0.5
_RESCALED_BY = 100
"""New items whose values tell their scale."""
_COHORT = 10
"""A shift between new and fitted items is looked for only among at least this many new ones."""
_MOST_SEEN = 2000
"""That shift is estimated from a sample of at most this many."""
_OF_A_PLATFORM, _MOST_CLUSTERED = 300, 3000
_THE_SAME = 1e-5
"""An item this near to a fitted one, as a share of a cluster's radius, is that item."""
_SECOND_CLUSTER = 0.1
"""A shift that nobody asked for must bring this share of the items to a second cluster."""
_CAUSES = (
    "",
    "are mostly missing",
    "are empty or constant",
    "lie further from every cluster than its own members do",
    "are of a kind that the fit did not see",
)


def _moved(votes: Host, voted: Host, assigned: Host, subclusters: Subclusters) -> Host:
    """Give an item's cluster the votes that went to the first look's cluster, subclusters and all."""
    is_akin = subclusters.parents == subclusters.parents[voted][:, None]
    shares, votes = (votes * is_akin).sum(axis=1), votes * ~is_akin
    votes[np.arange(len(votes)), assigned] += shares
    return votes


class _Shift(NamedTuple):
    """What lays a cohort on the fitted items, and the limits that allow for its own noise."""

    offset: Host
    limits: Host


def _votes(backend: ApplicationBackend, model: Assigner, points: Device, shift: _Shift) -> tuple[Host, Host]:
    """Return each item's shares of the vote, and whether it is like any cluster."""
    points, space = points - backend.resident(shift.offset), DenseSpace(model.points)
    count = int(min(VOTERS, np.bincount(model.labels).min() + 2, len(model.labels)))
    if model.axes.shape[1]:
        centres = backend.resident(model.centres)
        squared = squared_lengths(points)[:, None] - 2 * (points @ centres.T) + squared_lengths(centres)
        alike = (backend.to_host(squared) <= shift.limits**2 * (1 + 1e-9) + 1e-12).any(axis=1)
        near = nearest_items(backend, space, DenseSpace(points @ backend.resident(model.axes)), count)
        alike |= near.distances[:, 0] <= _THE_SAME * shift.limits.max()
    else:
        near = nearest_items(backend, space, DenseSpace(points), count)
        alike = near.distances[:, 0] <= shift.limits[near.indices[:, 0]]
    return vote(near, np.eye(model.labels.max() + 1), model.labels), alike


def _on_marker_scale(backend: ApplicationBackend, new: NewItems, items: Host) -> HostMatrix:
    return fetch(new.steps.transformed(backend, backend.to_device(new.block(backend, items))))


def _evenly(items: Host, most: int) -> Host:
    return items[:: -(-len(items) // most)]


def _platform_of(backend: ApplicationBackend, new: NewItems, items: Host) -> Platform | None:
    """Return what brings a cohort to the fit's scale, if it is of another platform."""
    model, kept = new.model, new.model.steps.features
    if model.is_levelled and len(items) < _COHORT:
        raise InputError(
            f"These {len(items)} item(s) are on the scale of none of the fitted files, "
            f"and it takes {_COHORT} to "
            "bring them to it. Give them together with others of their cohort."
        )
    if model.moments is None or len(items) < _COHORT or not model.steps.dense:
        return None
    if not model.is_levelled:
        if is_sparse(new.values):
            return None
        if not lies_far(_on_marker_scale(backend, new, _evenly(items, _OF_A_PLATFORM)), model.moments, kept):
            return None
    given = in_fitted_order(sampled(new.values, items), new.places, new.places[:0])
    platform = learn_platform(given, model.moments, kept)
    return platform._replace(offsets=None) if is_sparse(new.values) else platform


def _points_and_votes(
    backend: ApplicationBackend, new: NewItems, items: Host, shift: _Shift
) -> tuple[Host, Host, Host]:
    """Return the items that can be used, their prepared features, and their votes among the finest level."""
    found = []
    by_kind = new.model if new.model.kinds is None else replace(new.model, labels=new.model.kinds)
    for part in _tiles(backend, new, items):
        usable, points = new.points(backend, new.block(backend, items[part]))
        if len(usable):
            votes, _ = _votes(backend, by_kind, points, shift)
            found.append((items[part][usable], backend.to_host(points), votes))
    used, features, votes = map(np.concatenate, zip(*found, strict=True)) if found else (items[:0],) * 3
    return used, features, votes


def _sum_features(backend: ApplicationBackend, new: NewItems, items: Host, labels: Host) -> Host:
    xp, count = backend.xp, int(labels.max()) + 1
    sums = xp.zeros((count, len(new.places), 2))
    gaps = xp.zeros((count, len(new.places)))
    for part in _tiles(backend, new, items):
        block = new.steps.transformed(backend, backend.to_device(new.block(backend, items[part])))
        own = backend.to_device(labels[part].astype(np.int32))
        backend.add_moments(without_gaps(backend, block), own, xp.full(len(own), 1.0), sums)
        gaps += gap_counts(backend, block, own, count)
    n_known = (np.bincount(labels)[:, None] - backend.to_host(gaps)) * (new.places >= 0)
    return np.array([n_known, *np.moveaxis(backend.to_host(sums), 2, 0)])


def _new_kinds(run: Run, new: NewItems, items: Host, shift: _Shift | None) -> NewKinds | None:
    """Cluster a sample of the new items, and return its clusters if the fit saw nothing like some of them."""
    model = new.model
    if model.moments is None or len(items) < _COHORT:
        return None
    given = (new, _evenly(items, _MOST_CLUSTERED), shift or _no_shift(model))
    items, points, votes = run.stage("predict", _points_and_votes, *given)
    if len(items) < _COHORT:
        return None
    tree = look(run, Rows(points, embeddings={}), Plan())
    if tree.n_clusters < 1:
        return None
    with run.on_host("levels"):
        # A new kind may share a cluster with a known one, and part from it only at a finer level.
        levels, labels = tree.levels[tree.level :], tree.kinds
    sums = run.stage("predict", _sum_features, new, items[labels >= 0], labels[labels >= 0])
    members = indicator(labels).T
    votes = members @ np.pad(votes, ((0, 0), (0, len(model.moments.sizes) - votes.shape[1])))
    is_another_batch = shift is not None or new.platform is not None
    is_unseen = np.zeros(len(votes), bool)
    for level in levels:
        owners = commonest(labels, level, len(votes))
        pooling = indicator(owners).T
        pooled = np.array([pooling @ table for table in sums])
        is_unseen |= are_unseen(pooled, pooling @ votes, model.moments, is_another_batch=is_another_batch)[
            owners
        ]
    return NewKinds(members @ points / members.sum(axis=1)[:, None], is_unseen) if is_unseen.any() else None


def _fitted_shift(backend: ApplicationBackend, model: Assigner, points: Device) -> _Shift:
    """Match the cohort to the fitted items where the clusters differ, then take out what is left of
    its shift.
    """
    own = backend.to_host(points)
    if not model.axes.shape[1]:
        return _Shift(offset_from(backend, own, model.points), model.limits)
    start = _Shift(model.axes @ offset_from(backend, own @ model.axes, model.points), model.limits)
    residuals = own - model.centres[_votes(backend, model, points, start)[0].argmax(axis=1)]
    offset = np.median(residuals, axis=0)
    squared = np.square(residuals - offset).sum(axis=1)
    # Only the usual items set the limit, since the others may be of a new kind.
    return _Shift(offset, np.maximum(model.limits, centre_limits(squared, np.zeros(len(own), int), 0.5)))


def _shift_of(backend: ApplicationBackend, new: NewItems, items: Host, is_asked: bool) -> _Shift | None:
    """Find a cohort's shift. Unasked, it must explain why most items are unlike every cluster.

    One new kind of item could be moved onto any cluster, but several would not all fit by chance.
    """
    model = new.model
    _, points = new.points(backend, new.block(backend, _evenly(items, _MOST_SEEN)))
    if len(points) < _COHORT:
        return None
    if is_asked:
        return _fitted_shift(backend, model, points)
    if _votes(backend, model, points, _no_shift(model))[1].mean() > 0.5:
        return None
    shift = _fitted_shift(backend, model, points)
    votes, alike = _votes(backend, model, points, shift)
    labels = votes.argmax(axis=1)
    used = np.flatnonzero(np.bincount(labels[alike]) >= _SECOND_CLUSTER * len(labels))
    if len(used) < 2 or alike.mean() < 0.75:
        return None
    own, fitted = centres_of(backend, points, labels)[used], model.centres[used]
    own, fitted = own - own.mean(axis=0), fitted - fitted.mean(axis=0)
    # The parts must differ as their clusters do, and by about as much.
    return shift if np.square(own - fitted).sum() < np.square(fitted).sum() / 2 else None


def _no_shift(model: Assigner) -> _Shift:
    return _Shift(np.zeros(model.centres.shape[1]), model.limits)


def _tiles(backend: ApplicationBackend, new: NewItems, items: Host) -> list[slice]:
    width = len(new.model.steps.features) if is_sparse(new.values) else len(new.places)
    return backend.tiles(len(items), 16 * width)


def _assigned(
    backend: ApplicationBackend, new: NewItems, items: Host, shift: _Shift, kinds: NewKinds | None
) -> tuple[Host, Host]:
    """Return the votes, and for each item the number of its cause in `_CAUSES`."""
    model, steps, kept = new.model, new.steps, new.model.steps.features
    subclusters = model.subclusters and model.subclusters.without(new.places < 0)
    if new.platform is not None and subclusters is not None and subclusters.are_counts:
        subclusters = None

    def of_block(part: slice) -> tuple[Host, Host]:
        block = new.block(backend, items[part])
        votes, causes = np.zeros((block.shape[0], len(model.centres))), np.full(block.shape[0], 2)
        usable, points = new.points(backend, block)
        if len(usable):
            votes[usable], alike = _votes(backend, model, points, shift)
            causes[usable] = np.where(alike, 0, 3)
            if kinds is not None:
                causes[usable[alike & kinds.is_unseen[kinds.nearest(backend, points)]]] = 4
        if subclusters is not None:
            voted = votes.argmax(axis=1)
            votes = _moved(
                votes,
                voted,
                subclusters.assigned(backend, steps, backend.to_device(block), voted),
                subclusters,
            )
        if model.revised is not None:
            of_neighbors = np.zeros((len(votes), model.revised.max() + 1))
            if len(usable):
                of_neighbors[usable], _ = _votes(backend, replace(model, labels=model.revised), points, shift)
            votes = revised_votes(model, votes, of_neighbors)
        if sparse.issparse(block):
            causes[(abs(take_rows(new.values, items[part])).sum(axis=1) == 0) & steps.standardize] = 2
        else:
            constant = np.nanmax(block, axis=1, initial=-np.inf) == np.nanmin(block, axis=1, initial=np.inf)
            causes[constant & steps.standardize] = 2
            causes[np.isnan(block[:, kept[new.places[kept] >= 0]]).mean(axis=1) > _MOST_ABSENT] = 1
        return votes * (causes == 0)[:, None], causes

    votes, causes = zip(*backend.each(of_block, _tiles(backend, new, items)), strict=True)
    return np.concatenate(votes), np.concatenate(causes)


def _matched_features(model: Assigner, given: list[str], *, is_cohort: bool) -> tuple[Host, list[str]]:
    """Return each fitted feature's place among the given ones, and the needed ones that are absent.

    A cohort that is to be aligned may be of another platform, and needs no more features than a join does.
    """
    wanted, kept = model.feature_ids.tolist(), model.steps.features
    if len(given) != len(wanted) and given == numbered(len(given)) and wanted == numbered(len(wanted)):
        raise InputError(
            f"The new data has {len(given):,} features without names, and the fit had {len(wanted):,}. "
            "Give the same width, or name the features of both."
        )
    places = places_in(given, wanted)
    absent = [wanted[at] for at in kept[places[kept] < 0]]
    has_enough = is_cohort and len(kept) - len(absent) >= ENOUGH_SHARED
    if len(absent) > _MOST_ABSENT * len(kept) and not has_enough:
        raise InputError(
            f"{len(absent):,} of the {len(kept):,} features that the clusters rest on are absent "
            f"({listing(absent)}); the new data has {listing(given)}. It must be laid out as the original "
            "was, with ids of the same kind."
        )
    return places, absent


def _why_none(causes: Host, ids: list[str], mismatch: str) -> str:
    said = [
        f"{len(own):,} {_CAUSES[cause]} ({listing([ids[at] for at in own[:4]])})"
        for cause in range(1, len(_CAUSES))
        if len(own := np.flatnonzero(causes == cause))
    ]
    note = f"{np.count_nonzero(causes):,} of {len(causes):,} items get -1: {'; '.join(said)}."
    if (causes >= 3).mean() > 0.25:
        note += f" {mismatch or 'They may be of a new kind.'} If they are another batch, --batch aligns them."
    return note


def assign(run: Run, model: Assigner, cohort: NewCohort) -> pd.DataFrame:
    """Return `cluster` and `certainty` by id."""
    table, batches = cohort.table, cohort.batches
    places, absent = _matched_features(model, table.columns, is_cohort=batches is not None)
    note = (
        f"{len(absent):,} of the {len(model.steps.features):,} features that the clusters rest on are absent"
    )
    notes = [
        f"{note} ({listing(absent)}), and were filled in from the fitted means." if absent else f"{note}."
    ]
    values, n_items = fetch(table.values) if is_on_device(table.values) else table.values, len(table.rows)
    rescaling, mismatch = None, ""
    if not model.is_levelled:
        sample = in_fitted_order(dense_sample(values, _RESCALED_BY), places, places[:0])
        rescaling, mismatch = run.host_stage("predict", rescaling_for, model, sample, table.log_base)
    if rescaling is not None:
        notes.append(rescaling.sentence)
    new = NewItems(model, values, places, rescaling)
    votes = np.zeros((n_items, (model.labels if model.revised is None else model.revised).max() + 1))
    causes = np.zeros(n_items, int)
    is_asked = batches is not None or model.had_batches
    for batch in [0] if batches is None else np.unique(batches).tolist():
        items = np.arange(n_items) if batches is None else np.flatnonzero(batches == batch)
        shift, own = None, replace(new, platform=cohort.platforms.get(batch))
        if own.platform is None:  # else its file was fitted, and it lies among the fitted items as it is
            if batches is not None and (platform := run.stage("predict", _platform_of, new, items)):
                own, mismatch = replace(new, platform=platform), ""
                notes.append(
                    f"The new values are {platform.scale.name} of another platform or series, so they were "
                    "brought to the fit's scale, and each feature to its level."
                )
            if batches is not None or model.totals is not None:
                shift = run.stage("predict", _shift_of, own, items, is_asked)
        if shift is not None and not is_asked:
            notes.append(
                "The new items are shifted as a whole, as another batch is, so they were aligned first."
            )
        given = (own, items, shift or _no_shift(model), _new_kinds(run, own, items, shift))
        votes[items], causes[items] = run.stage("predict", _assigned, *given)
    if causes.any():
        notes.append(_why_none(causes, table.rows, mismatch))
    elif mismatch:
        notes.append(mismatch)
    for note in notes[0 if absent else 1 :]:
        run.findings.add(note)
    found = pd.DataFrame(
        {"cluster": np.where(causes == 0, votes.argmax(axis=1), -1), "certainty": votes.max(axis=1)},
        pd.Index(table.rows, name="id"),
    )
    found.attrs = {"n_absent_features": len(absent), "n_unseen": int((causes == 4).sum()), "notes": notes}
    return found
