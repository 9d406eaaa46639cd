"""Assign new items to a result's clusters, from arrays that can be saved without pickles."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.analysis.answers import Answer
from gpucluster.analysis.intake import PreparedItems
from gpucluster.execution.run import Run
from gpucluster.graph.metrics import Metric, fit_metric
from gpucluster.graph.partitions import indicator, renumbered, sample_with_every_cluster
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import DenseSpace
from gpucluster.io.table import Table, listing
from gpucluster.preparation.blocks import row_blocks
from gpucluster.preparation.kinds import value_kind
from gpucluster.preparation.principal import WIDE
from gpucluster.preparation.steps import Steps
from gpucluster.second_look.pieces import Pieces
from gpucluster_backends.arrays import Anywhere, Device, Host, HostMatrix, fetch, squared_lengths, transposed
from gpucluster_backends.protocol import Backend

_MOST_REFERENCES = 20_000
_MOST_ENTRIES = 16_000_000
_PER_CLUSTER = 30
_VOTERS = 9
_MOST_ABSENT = 0.5
_FAR = 3.0
"""In few dimensions, an item is unlike the rest at this many radii of the nearest neighbourhood."""
_SPREADS = 4.0
"""In many, it is so beyond this many robust deviations of the members' distances from each centre."""


@dataclass(frozen=True, eq=False)
class Assigner:
    """The nearest of some fitted items vote; with many features, in the span of the clusters' centres."""

    feature_ids: Host
    steps: Steps
    metric: Metric
    axes: Host
    """(prepared features, dimensions); no columns if the features are used as they are."""
    points: Host
    labels: Host
    centres: Host
    limits: Host
    """With `axes`, the distance from each centre beyond which an item is unlike its cluster.

    Else each point's reach.
    """
    pieces: Pieces | None = None

    def save(self, path: Path) -> None:
        own = {
            name: getattr(self, name)
            for name in ("feature_ids", "axes", "points", "labels", "centres", "limits")
        }
        metric: dict[str, Any] = {"metric": self.metric.name, "origin": self.metric.origin}
        if self.metric.factor is not None:
            metric["factor"] = self.metric.factor
        for part, record in (("steps", self.steps), ("pieces", self.pieces)):
            if record is not None:
                own |= {f"{part}_{name}": value for name, value in record.as_arrays().items()}
        np.savez(path, **own, **metric)

    @classmethod
    def load(cls, stored: IO[bytes]) -> "Assigner":
        with np.load(stored, allow_pickle=False) as file:
            saved: dict[str, Any] = dict(file)

        def part(prefix: str) -> dict[str, Any]:
            names = [name for name in saved if name.startswith(prefix)]
            return {name.removeprefix(prefix): saved.pop(name) for name in names}

        steps, pieces = Steps.of_arrays(part("steps_")), part("pieces_")
        metric = Metric(str(saved.pop("metric")), False, saved.pop("factor", None), saved.pop("origin"))
        return cls(steps=steps, metric=metric, pieces=Pieces.of_arrays(pieces) if pieces else None, **saved)


def _centres(backend: Backend, points: Device, labels: Host) -> Device:
    members = backend.to_device(transposed(indicator(labels)))
    return (members @ points) / backend.to_device(np.bincount(labels))[:, None]


def _embedded(backend: Backend, metric: Metric, rows: Device) -> Device:
    """Return `rows`, which are used up, in the metric's space."""
    if metric.factor is not None:
        return metric.embed(rows).points

    def embed(part: slice) -> None:
        rows[part] = metric.embed(rows[part]).points

    backend.each(embed, row_blocks(backend, rows))
    return rows


def _centre_limits(squared: Host, labels: Host) -> Host:
    """From the members' squared distances to their own centres, say how far a new member may lie."""
    sizes = np.bincount(labels)[labels]
    # A new item has not pulled the centre towards itself.
    distances = pd.Series(np.sqrt(squared) * sizes / np.maximum(sizes - 1, 1))
    groups = distances.groupby(labels)
    deviations = 1.48 * (distances - groups.transform("median")).abs()
    spreads = np.maximum(deviations.groupby(labels).median(), deviations.median())
    return np.maximum(groups.median() + _SPREADS * spreads, groups.quantile(0.99)).to_numpy()


def learn_assigner(
    backend: Backend,
    items: PreparedItems,
    ids: list[str],
    answer: Answer,
    metric: tuple[str, Any],
) -> Assigner:
    """Keep a sample of the items as they were before batch correction, since new ones will have none."""
    assert items.steps is not None
    labels, finest = answer.labels, answer.levels[-1]
    inside, size = np.flatnonzero(labels >= 0), min(_MOST_REFERENCES, _MOST_ENTRIES // len(items.features))
    chosen = inside[sample_with_every_cluster(labels[inside], size, _PER_CLUSTER)]
    rows = backend.xp.empty((len(chosen), len(items.features)), np.float64)

    def fill(part: slice) -> None:
        rows[part] = items.profiles(backend, chosen[part])

    backend.each(fill, row_blocks(backend, rows))
    name, parameters = metric
    if name == "mahalanobis" and items.prepared and items.prepared.projection is not None:
        name, parameters = "euclidean", None  # its tensor was for the components
    fitted = fit_metric(rows, name, parameters)
    points, own = _embedded(backend, fitted, rows), labels[chosen]
    centres, axes = _centres(backend, points, own), np.empty((points.shape[1], 0))
    if points.shape[1] >= WIDE:
        pairs = (backend.to_device(side.astype(np.int32)) for side in (np.arange(len(own)), own))
        limits = _centre_limits(backend.to_host(backend.pair_distances(points, centres, *pairs)), own)
        axes = np.linalg.qr(backend.to_host(_centres(backend, points, renumbered(finest[chosen]))).T)[0]
        points = backend.product(points, backend.to_device(axes))
    elif len(own) > 1:
        space = DenseSpace(points)
        radii = nearest_items(
            backend, space, space, min(_VOTERS, len(own) - 1), np.arange(len(own))
        ).distances[:, -1]
        limits = _FAR * np.maximum(radii, np.median(radii))
    else:
        limits = np.zeros(1)
    return Assigner(
        np.array(ids, str),
        items.steps,
        fitted,
        axes,
        backend.to_host(points),
        own,
        backend.to_host(centres),
        limits,
        answer.pieces,
    )


def _feature_places(wanted: list[str], given: list[str]) -> Host:
    """Find each fitted feature among the given ones, or −1. An id that repeats is matched by its order."""

    def keyed(ids: list[str]) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([ids, pd.Series(ids).groupby(ids).cumcount()])

    return keyed(given).get_indexer(keyed(wanted))


def _aligned(values: HostMatrix, places: Host, absent: Host) -> HostMatrix:
    """Put the columns in the fitted order. The `absent` ones that are needed become missing values."""
    if not sparse.issparse(values):
        return np.where(places >= 0, values[:, places], np.nan)
    (found,), n_items = np.nonzero(places >= 0), values.shape[0]
    moves = sparse.csr_array((np.ones(len(found)), (places[found], found)), (values.shape[1], len(places)))
    gaps = (
        np.full(n_items * len(absent), np.nan),
        np.tile(absent, n_items),
        np.arange(n_items + 1) * len(absent),
    )
    return sparse.csr_array(values @ moves + sparse.csr_array(gaps, (n_items, len(places))))


def _votes(backend: Backend, model: Assigner, rows: Device) -> Host:
    """Return each item's shares of the vote; zeros for an item that is unlike every cluster."""
    votes, usable = np.zeros((len(rows), len(model.centres))), np.flatnonzero(model.metric.usable(rows))
    if not len(usable):
        return votes
    points = model.metric.embed(rows[backend.to_device(usable)]).points
    space, count = (
        DenseSpace(model.points),
        min(_VOTERS, np.bincount(model.labels).min() + 2, len(model.labels)),
    )
    if model.axes.shape[1]:
        centres = backend.resident(model.centres)
        squared = squared_lengths(points)[:, None] - 2 * (points @ centres.T) + squared_lengths(centres)
        alike = (backend.to_host(squared) <= model.limits**2 * (1 + 1e-9) + 1e-12).any(axis=1)
        near = nearest_items(backend, space, DenseSpace(points @ backend.resident(model.axes)), int(count))
    else:
        near = nearest_items(backend, space, DenseSpace(points), int(count))
        alike = near.distances[:, 0] <= model.limits[near.indices[:, 0]]
    np.add.at(
        votes,
        (usable[:, None], model.labels[near.indices]),
        alike[:, None] / np.maximum(near.distances, 1e-100) ** 2,
    )
    return votes / np.maximum(votes.sum(axis=1, keepdims=True), 1e-300)


def _moved(votes: Host, voted: Host, assigned: Host, pieces: Pieces) -> Host:
    """Give an item's cluster the votes that went to the first look's cluster, pieces and all."""
    is_akin = pieces.rests == pieces.rests[voted][:, None]
    shares, votes = (votes * is_akin).sum(axis=1), votes * ~is_akin
    votes[np.arange(len(votes)), assigned] += shares
    return votes


def _assigned(backend: Backend, model: Assigner, values: Anywhere, places: Host) -> Host:
    kept = model.steps.features
    absent = kept[places[kept] < 0]
    # The absent features' counts are absent from the totals too.
    steps = replace(model.steps, total=model.steps.total * (1 - model.steps.shares[places < 0].sum()))

    pieces = model.pieces and model.pieces.without(places < 0)

    def of_block(rows: slice) -> Host:
        block = _aligned(values[rows], places, absent)
        block = sparse.csr_array(block) if not steps.dense else block
        votes = _votes(backend, model, steps.dense_rows(backend, block, slice(None)))
        if pieces is not None:
            voted = votes.argmax(axis=1)
            votes = _moved(
                votes, voted, pieces.assigned(backend, steps, backend.to_device(block), voted), pieces
            )
        if not sparse.issparse(block):
            empty = np.isnan(block[:, kept[places[kept] >= 0]]).mean(axis=1) > _MOST_ABSENT
            constant = np.nanmax(block, axis=1, initial=-np.inf) == np.nanmin(block, axis=1, initial=np.inf)
        else:
            empty, constant = np.zeros(len(votes), bool), np.asarray(abs(values[rows]).sum(axis=1)) == 0
        votes[empty | (constant & steps.standardize)] = 0
        return votes

    width = len(kept) if sparse.issparse(values) else len(places)
    return np.concatenate(backend.each(of_block, backend.tiles(values.shape[0], 16 * width)))


def assign(run: Run, model: Assigner, table: Table) -> pd.DataFrame:
    """Return `cluster` and `certainty` by id for a table whose rows are items."""
    wanted, kept = model.feature_ids.tolist(), model.steps.features
    places = _feature_places(wanted, table.columns)
    absent = [wanted[at] for at in kept[places[kept] < 0]]
    if len(absent) > _MOST_ABSENT * len(kept):
        raise ValueError(
            f"{len(absent):,} of the {len(kept):,} features that the clusters "
            f"rest on are absent ({listing(absent)}); the "
            f"new data has {listing(table.columns)}. It must be laid out as the original was, "
            "with ids of the same kind."
        )
    note = f"{len(absent):,} of the {len(kept):,} features that the clusters rest on are absent"
    if absent:
        note += f" ({listing(absent)}), and were filled in from the fitted means"
        warnings.warn(f"{note}.", stacklevel=3)
    values = fetch(table.values)
    if model.steps.total and not run.stage("predict", value_kind, values).needs_log and values.shape[0] > 1:
        warnings.warn(
            "The original held raw counts, and these values do not look like counts. Give them unprocessed.",
            stacklevel=3,
        )
    votes = run.stage("predict", _assigned, model, values, places)
    found = pd.DataFrame(
        {"cluster": np.where(votes.any(axis=1), votes.argmax(axis=1), -1), "certainty": votes.max(axis=1)},
        pd.Index(table.rows, name="id"),
    )
    found.attrs = {"n_absent_features": len(absent), "notes": [f"{note}."]}
    return found
