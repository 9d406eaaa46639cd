"""What a result keeps to assign new items, as arrays that can be saved without pickles."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gpucluster.app.cohorts.platforms import Platform, platforms_as_arrays, platforms_of_arrays
from gpucluster.app.interpretation.markers import symbols_of
from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster.app.io.table import Table
from gpucluster.app.job.data import PreparedData
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.prediction.moments import ClusterMoments
from gpucluster.app.subclusters.placing import Subclusters
from gpucluster.estimator.method import Method
from gpucluster.execution.run import Run
from gpucluster.graph.metrics import Metric, fit_metric
from gpucluster.graph.neighbors import neighbors_of_few
from gpucluster.graph.partitions import centres_of, renumbered, sample_with_every_cluster
from gpucluster.graph.search import nearest_items, suits_tree
from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation.blocks import row_blocks
from gpucluster.preparation.conversions import Conversion
from gpucluster.preparation.pca import WIDE
from gpucluster.preparation.steps import Steps
from gpucluster.preparation.value_scale import LOGS_BELOW
from gpucluster.structure.tree import ClusterTree
from gpucluster.structure.voting import VOTERS
from gpucluster_backends.arrays import Device, Host, fetch
from gpucluster_backends.protocol import Backend

BASES = (2.0, np.e)
_LONGEST_SYMBOLS = 24
_MOST_REFERENCES = 20_000
_MOST_ENTRIES = 16_000_000
_PER_CLUSTER = 30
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
    subclusters: Subclusters | None = None
    conversion: Conversion | None = None
    totals: Host | None = None
    """An item's usual sum: as given, and if the values are logs to each of `BASES`.

    Format 2 has none, and its results take new items as they come.
    """
    had_batches: bool = False
    moments: ClusterMoments | None = None
    """Of the `kinds`. None for few features, and before format 4."""
    kinds: Host | None = None
    """Each point's cluster in the finest level. None before format 5, where the `labels` serve."""
    log_base: float | None = None
    """Of the fitted values, if they were logs and their file recorded it."""
    items: Host | None = None
    """The item that each point is. None before format 5."""
    revised: Host | None = None
    """Each point's cluster in a revised result. The other fields keep to the fitted clusters."""
    platforms: tuple[Platform, ...] = ()
    """What was done to each of several files."""
    symbols: Host | None = None
    """Of the features, where those are not their ids."""

    @property
    def is_levelled(self) -> bool:
        """Whether the fit was on several files that were brought to one scale."""
        return any(platform.means is not None for platform in self.platforms)

    def save(self, path: Path) -> None:
        records = {
            "steps": self.steps,
            "pieces": self.subclusters,
            "conversion": self.conversion,
            "moments": self.moments,
        }
        arrays = {
            name: value
            for name, value in vars(self).items()
            if name not in (*records, "subclusters", "platforms")
        }
        arrays |= {"metric": self.metric.name, "origin": self.metric.origin, "factor": self.metric.factor}
        for part, record in records.items():
            if record is not None:
                arrays |= {f"{part}_{name}": value for name, value in record.as_arrays().items()}
        arrays |= {f"platform_{name}": value for name, value in platforms_as_arrays(self.platforms).items()}
        np.savez(path, **{name: value for name, value in arrays.items() if value is not None})

    @classmethod
    def load(cls, stored: IO[bytes]) -> "Assigner":
        with np.load(stored, allow_pickle=False) as file:
            saved: dict[str, Any] = dict(file)

        def part(prefix: str) -> dict[str, Any]:
            names = [name for name in saved if name.startswith(prefix)]
            return {name.removeprefix(prefix): saved.pop(name) for name in names}

        steps, subclusters = Steps.of_arrays(part("steps_")), part("pieces_")
        metric = Metric(str(saved.pop("metric")), False, saved.pop("factor", None), saved.pop("origin"))
        conversion, moments = part("conversion_"), part("moments_")
        return cls(
            steps=steps,
            metric=metric,
            subclusters=Subclusters.of_arrays(subclusters) if subclusters else None,
            conversion=Conversion.of_arrays(conversion) if conversion else None,
            platforms=platforms_of_arrays(part("platform_")),
            had_batches=bool(saved.pop("had_batches", False)),
            moments=ClusterMoments(**moments) if moments else None,
            log_base=float(saved.pop("log_base", 0)) or None,
            **saved,
        )


def _embedded(backend: Backend, metric: Metric, rows: Device) -> Device:
    """Return `rows`, which are used up, in the metric's space."""
    if metric.factor is not None:
        return metric.embed(rows).points

    def embed(part: slice) -> None:
        rows[part] = metric.embed(rows[part]).points

    backend.each(embed, row_blocks(backend, rows))
    return rows


def centre_limits(squared: Host, labels: Host, covered: float = 0.99) -> Host:
    """From the members' squared distances to their own centres, say how far a new member may lie.

    At least the share `covered` of them lie within that.
    """
    sizes = np.bincount(labels)[labels]
    # A new item has not pulled the centre towards itself.
    distances = pd.Series(np.sqrt(squared) * sizes / np.maximum(sizes - 1, 1))
    groups = distances.groupby(labels)
    deviations = 1.48 * (distances - groups.transform("median")).abs()
    spreads = np.maximum(deviations.groupby(labels).median(), deviations.median())
    return np.maximum(groups.median() + _SPREADS * spreads, groups.quantile(covered)).to_numpy()


def _usual_totals(sample: Host) -> Host:
    values = np.nan_to_num(sample[:: -(-len(sample) // 50)], posinf=0, neginf=0)
    unlogged = [np.exp(np.minimum(values, LOGS_BELOW) * np.log(base)) - 1 for base in BASES]
    return np.array([np.median(own.sum(axis=1)) for own in (values, *unlogged)])


def learn_assigner(
    run: Run, data: PreparedData, tree: ClusterTree, sums: FeatureSums, method: Method
) -> Assigner | None:
    """Return None for precomputed input and labelings. `sums` are those of the tree's kinds."""
    if data.items.steps is None:
        return None
    of_own_features = sums if data.genes is data.items else None
    model = run.stage("predictor", _learnt, data.items, data.table, tree, of_own_features, method)
    symbols = symbols_of(data.table.columns, data.table.about_columns)
    changed = [
        own for own in data.reading.source.platforms if own.means is not None or own.probes is not None
    ]
    return replace(
        model,
        platforms=tuple(changed),
        symbols=None
        if symbols is data.table.columns
        else np.array([own[:_LONGEST_SYMBOLS] for own in symbols], str),
    )


def _learnt(
    backend: Backend,
    items: PreparedItems,
    table: Table,
    tree: ClusterTree,
    sums: FeatureSums | None,
    method: Method,
) -> Assigner:
    """Keep a sample of the items as they were before batch correction, since new ones will have none."""
    assert items.steps is not None and items.kind is not None
    labels, finest = tree.labels, tree.kinds
    inside, size = np.flatnonzero(labels >= 0), min(_MOST_REFERENCES, _MOST_ENTRIES // len(items.features))
    chosen = inside[sample_with_every_cluster(labels[inside], size, _PER_CLUSTER)]
    rows = backend.xp.empty((len(chosen), len(items.features)), np.float64)

    def fill(part: slice) -> None:
        rows[part] = items.profiles(backend, chosen[part])

    backend.each(fill, row_blocks(backend, rows))
    name, parameters = method.metric, method.metric_params
    if name == "mahalanobis" and items.prepared and items.prepared.projection is not None:
        name, parameters = "euclidean", None  # its tensor was for the components
    fitted = fit_metric(rows, name, parameters)
    points, own = _embedded(backend, fitted, rows), labels[chosen]
    centres, axes = centres_of(backend, points, own), np.empty((points.shape[1], 0))
    if points.shape[1] >= WIDE:
        pairs = (backend.to_device(side.astype(np.int32)) for side in (np.arange(len(own)), own))
        limits = centre_limits(
            backend.to_host(backend.pair_distances(points, backend.to_device(centres), *pairs)), own
        )
        axes = np.linalg.qr(centres_of(backend, points, renumbered(finest[chosen])).T)[0]
        points = backend.product(points, backend.to_device(axes))
    elif len(own) > 1:
        space, count = DenseSpace(points), min(VOTERS, len(own) - 1)
        if suits_tree(space):
            radii = nearest_items(backend, space, space, count, np.arange(len(own))).distances[:, -1]
        else:
            radii = fetch(neighbors_of_few(backend, space, count).distances[:, -1])
        limits = _FAR * np.maximum(radii, np.median(radii))
    else:
        limits = np.zeros(1)
    return Assigner(
        feature_ids=np.array(table.columns, str),
        steps=items.steps,
        metric=fitted,
        axes=axes,
        points=backend.to_host(points),
        labels=own,
        centres=centres,
        limits=limits,
        subclusters=tree.subdivision.subclusters if tree.subdivision else None,
        conversion=items.conversion,
        totals=_usual_totals(items.kind.overview.sample),
        had_batches=items.batches is not None,
        moments=ClusterMoments.of(sums) if sums and axes.shape[1] and not items.are_genes else None,
        log_base=table.log_base,
        items=chosen,
        kinds=finest[chosen],
    )
