"""What a plot is drawn from: a fitted estimator with its values, or a `Result`."""

from types import UnionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.colors import colors
from gpucluster.app.report.data import MethodData, ReportData
from gpucluster.app.report.tracks import plain_text
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Host, fetch
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.errors import InputError

MOST_NAMED_CLUSTERS = 40
_PLOTTED = 1500
_MOST_FEATURES = 90


class Shown(NamedTuple):
    """Some items of a result or of a fitted estimator, as the plots take them."""

    labels_: Host
    memberships_: Host
    n_clusters_: int
    color_numbers: Host
    cluster_names: list[str]
    ids: list[str]
    annotations: dict[str, pd.Series]
    """For those items. Those that follow the clusters most closely come first."""
    values: Any = None
    features: list[str] | None = None
    ancestors: Host | None = None
    """(clusters, levels): what each cluster is part of, down to itself. Only where the items are genes."""

    @classmethod
    def of_arrays(cls, labels: Host, memberships: Host, names: list[str] | None = None) -> "Shown":
        numbers = np.arange(memberships.shape[1])
        return cls(labels, memberships, len(numbers), numbers, names or list(map(str, numbers)), [], {})

    @classmethod
    def of(cls, found: Clusters, rows: Host) -> "Shown":
        shown = cls.of_arrays(found.labels.to_numpy()[rows], found.memberships.to_numpy()[rows], found.names)
        ancestors = None if found.profiles is None else _ancestors(found)
        return shown._replace(ids=found.labels.index[rows].tolist(), ancestors=ancestors)

    def colors_of(self, labels: Host | int) -> Host:
        return colors(np.append(self.color_numbers, -1)[labels])

    def name_of(self, cluster: int) -> str:
        return plain_text(self.cluster_names[cluster])


def _ancestors(found: Clusters) -> Host:
    clusters, first_members = np.unique(found.labels.to_numpy(), return_index=True)
    return found.levels.to_numpy()[first_members[clusters >= 0], : found.level + 1]


def thinned(items: Host, most: int) -> Host:
    return items if len(items) <= most else items[np.linspace(0, len(items) - 1, most).astype(int)]


def best_markers(found: Clusters, own: MethodData, room: int) -> tuple[Host, list[str]]:
    """Return the numbers and symbols of each cluster's first markers, cluster by cluster."""
    markers = found.level_markers.assign(number=own.marker_numbers)
    markers = markers[
        (markers["level"] == found.level) & (markers["cluster"] < MOST_NAMED_CLUSTERS) & (markers["z"] > 0)
    ]
    markers = markers.sort_values("rank", kind="stable").drop_duplicates("number")
    each = min(10, max(1, room // len(found.stability)))
    markers = markers.groupby("cluster").head(each).sort_values("cluster", kind="stable")
    return markers["number"].to_numpy(), markers["symbol"].tolist()


def _shown_values(
    run: Run, found: Clusters, own: MethodData, data: ReportData, items: Host
) -> tuple[Host, list[str]]:
    """Take the prepared features if they are few or are conditions, and else the markers."""
    numbers, symbols = best_markers(found, own, 40)
    if len(data.features) <= _MOST_FEATURES or found.profiles is not None or not len(numbers):
        values, symbols = fetch(run.stage("report", data.profiles, items)), data.features
    else:
        values = run.stage("report", data.measured, items, np.sort(numbers))[
            :, np.argsort(np.argsort(numbers))
        ]
    return pd.DataFrame(values).fillna(pd.DataFrame(values).mean()).fillna(0).to_numpy(float), symbols


def sample_items(
    run: Run, method: str, found: Clusters, record: dict[str, Any], data: ReportData
) -> tuple[Shown, Host]:
    """Return a sample with every cluster and the least certain items, and its places among the clustered."""
    labels, certainty = found.labels.to_numpy()[data.rows], found.certainty.to_numpy()[data.rows]
    doubtful = np.argsort(np.where(labels < 0, 2, certainty), kind="stable")[:12]
    items = np.union1d(sample_with_every_cluster(labels, _PLOTTED, 5), doubtful)
    values, features = _shown_values(run, found, data.methods[method], data, items)
    names = [row["annotation"] for row in record["annotations"] if row["kind"] != "follow-up"]
    annotations = {name: data.annotations[name].iloc[items] for name in names}
    return Shown.of(found, data.rows[items])._replace(
        annotations=annotations, values=values, features=features
    ), items


def is_result(subject: Any) -> bool:
    return hasattr(subject, "methods") and hasattr(subject, "run")


def first_of(result: Any) -> tuple[str, Clusters, dict[str, Any]]:
    """Return a result's first method, its clusters and its record."""
    method, found = next(iter(result.methods.items()))
    return method, found, result.run["methods"][method]


def as_model(subject: Any) -> Shown:
    if is_result(subject):
        return Shown.of(first_of(subject)[1], np.arange(len(subject.labels)))
    return subject if isinstance(subject, Shown) else Shown.of_arrays(subject.labels_, subject.memberships_)


def with_values(subject: Any, values: Any) -> tuple[Shown, Any]:
    """Return a model and its items × features. A result that has not been loaded brings its own."""
    if values is not None:
        model = as_model(subject)
        if np.shape(values)[0] != len(model.labels_):
            raise InputError(
                f"values must have a row for each of the {len(model.labels_):,} items, "
                f"and has {np.shape(values)[0]:,}."
            )
        return model, values
    if not is_result(subject) or subject.sources.drawn_from is None:
        raise InputError(
            "Give the values too, as items × features: an estimator or a loaded result does not hold them."
        )
    shown = sample_items(Run(CpuBackend(1)), *first_of(subject), subject.sources.drawn_from)[0]
    return shown, pd.DataFrame(shown.values, shown.ids, shown.features)


def tree_with(subject: Any, details: type | UnionType, methods: str) -> ClusterTree:
    """Return an estimator's tree, or the first of a result's, whose details are of some kind."""
    if isinstance(subject, ClusterTree):
        return subject
    for tree in subject.sources.trees.values() if is_result(subject) else [subject._tree]:
        if isinstance(tree.details, details):
            return tree
    raise InputError(
        f"This plot needs a result of {methods}, straight from cluster() and not loaded or revised."
    )
