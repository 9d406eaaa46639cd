"""The report's plots, as pictures that the page can hold."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpucluster.estimator.base import Clusterer
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.io.results.tables import Clusters
from gpucluster.macrostate.estimator import MacrostateClustering
from gpucluster.potts.estimator import PottsClustering
from gpucluster.report import plots
from gpucluster.report.data import MethodData, ReportData
from gpucluster.report.dots import dot_plot
from gpucluster.stochastic.estimator import StochasticClustering
from gpucluster_backends.arrays import Host, fetch

_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.fonttype": "none",  # the browser sets the text: quicker, and it has fonts for every script
    "svg.hashsalt": "gpucluster",
    "text.hinting": "none",
    "axes.titley": 1.0,  # a fixed place spares measuring every label
}
_HALF, _MARGINS = (5.2, 3.7), (0.85, 0.55, 0.15, 0.15)
_PLOTTED = 1500
_SPECTRUM_UP_TO = 20_000
"""Eigenvalues that the fit did not need are worth finding for a picture up to this many items."""
_MOST_FEATURES, _MOST_DOTTED = 90, 40


class PlottedModel(NamedTuple):
    """What the plots ask of a fitted model, for some of its items."""

    labels_: Host
    memberships_: Host
    n_clusters_: int
    color_numbers: Host
    cluster_names: list[str]
    model: Clusterer | None
    items: Host

    def consensus_block(self, rows: Host) -> Host:
        assert isinstance(self.model, StochasticClustering)
        return self.model.consensus_block(self.items[rows])


def _picture(size: tuple[float, float], margins: tuple[float, ...], draw: Callable[[Axes], object]) -> str:
    """Return a data URL. `margins` are (left, bottom, right, top) inches: fitting them would cost double."""
    figure, stream = Figure(size), io.BytesIO()
    (width, height), (left, bottom, right, top) = size, margins
    box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(figure.add_axes(box))
        figure.savefig(
            stream, format="svg", dpi=100, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _best_markers(found: Clusters, own: MethodData, room: int) -> tuple[Host, list[str]]:
    """Return the numbers and symbols of each cluster's first markers, cluster by cluster."""
    markers = found.level_markers.assign(number=own.marker_numbers)
    markers = markers[(markers["level"] == found.level) & (markers["cluster"] < _MOST_DOTTED)]
    markers = markers.sort_values("rank", kind="stable").drop_duplicates("number")
    each = min(10, max(1, room // len(found.stability)))
    markers = markers.groupby("cluster").head(each).sort_values("cluster", kind="stable")
    return markers["number"].to_numpy(), markers["symbol"].tolist()


def _shown_values(
    run: Run, found: Clusters, own: MethodData, data: ReportData, items: Host
) -> tuple[Host, list[str]]:
    """Take the prepared features if they are few or are conditions, and else the markers."""
    numbers, symbols = _best_markers(found, own, 40)
    if len(data.features) <= _MOST_FEATURES or found.profiles is not None or not len(numbers):
        return fetch(run.stage("report", data.profiles, items)), data.features
    values = run.stage("report", data.measured, items, np.sort(numbers))[:, np.argsort(np.argsort(numbers))]
    return pd.DataFrame(values).fillna(pd.DataFrame(values).mean()).fillna(0).to_numpy(float), symbols


def _room(names: list[str]) -> float:
    return 0.25 + 0.065 * min(24, max(map(len, names)))


def _dot_plot(found: Clusters, own: MethodData) -> str:
    (numbers, symbols), names = _best_markers(found, own, 66), found.spelt[:_MOST_DOTTED]
    means, shares = (table[: len(names), numbers] for table in (own.means, own.shares))
    size = (10.4, max(3.2, _room(symbols) + 0.3 + 0.24 * len(names)))
    return _picture(
        size,
        (0.3 + _room(names), _room(symbols), 1.3, 0.15),
        partial(dot_plot, means, shares, names, symbols),
    )


def _of_method(model: Clusterer | None, shown: PlottedModel, n_items: int) -> dict[str, str]:
    drawn = {}
    if isinstance(model, StochasticClustering):
        drawn["Consensus"] = _picture(_HALF, (0.4, 0.4, 0.9, 0.3), partial(plots.consensus_heat_map, shown))
    if isinstance(model, PottsClustering) and model.has_scanned:
        diagram = partial(plots.temperature_diagram, model)
        drawn["Temperature diagram"] = _picture((10.4, 3.4), (0.85, 0.55, 1.9, 0.15), diagram)
    if isinstance(model, MacrostateClustering | StochasticClustering) and n_items <= _SPECTRUM_UP_TO:
        drawn["Spectrum"] = _picture(_HALF, _MARGINS, partial(plots.spectrum, model))
    return drawn


def pictures(run: Run, method: str, found: Clusters, numbers: Host, data: ReportData) -> dict[str, str]:
    """Draw a method's plots, under the titles by which the template knows their captions."""
    own = data.methods[method]
    labels, certainty = found.labels.to_numpy()[data.rows], found.certainty.to_numpy()[data.rows]
    doubtful = np.argsort(np.where(labels < 0, 2, certainty), kind="stable")[:12]
    items = np.union1d(sample_with_every_cluster(labels, _PLOTTED, 5), doubtful)
    memberships = found.memberships.to_numpy()[data.rows[items]]
    shown = PlottedModel(
        labels[items], memberships, memberships.shape[1], numbers, found.spelt, own.model, items
    )
    (values, features), ids = (
        _shown_values(run, found, own, data, items),
        found.labels.index[data.rows[items]].tolist(),
    )
    with style.context(["default", _STYLE]):
        drawn = {"Dot plot": _dot_plot(found, own)} if data.has_many_zeros and len(found.markers) else {}
        drawn["Heat map"] = _picture(
            (10.4, 6.6),
            (_room(features), _room(ids) if len(ids) <= 45 else 0.4, 0.85, 0.35),
            partial(plots.heat_map, shown, values, ids=ids, features=features),
        )
        profiles = partial(plots.profiles, shown, values, features=features)
        drawn["Cluster profiles"] = _picture(
            (10.4, 4.2), (0.85, _room(features), 0.6 + _room(found.spelt), 0.15), profiles
        )
        if shown.n_clusters_ > 1:
            least = partial(plots.least_certain, shown, ids=ids)
            drawn["Least certain items"] = _picture(_HALF, (_room(ids), *_MARGINS[1:]), least)
        return drawn | _of_method(own.model, shown, len(data.rows))
