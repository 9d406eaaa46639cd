"""The report's plots, as pictures that the page can hold."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report import gene_plots, plots, study_plots
from gpucluster.app.report.data import MethodData, ReportData
from gpucluster.app.report.dots import dot_plot
from gpucluster.app.report.subjects import MOST_NAMED_CLUSTERS, Shown, best_markers, sample_items
from gpucluster.app.report.tracks import MOST_TRACKS
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.macrostate.clustering import Macrostates
from gpucluster.stochastic.records import Walk
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Host

_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.fonttype": "none",  # the browser sets the text: quicker, and it has fonts for every script
    "svg.hashsalt": "gpucluster",
    "text.hinting": "none",
    "axes.titley": 1.0,  # a fixed place spares measuring every label
}
_HALF, _MARGINS = (5.2, 3.7), (0.85, 0.55, 0.15, 0.15)
_SPECTRUM_UP_TO = 20_000
"""Eigenvalues that the fit did not need are worth finding for a picture up to this many items."""
_MOST_MATRICES = 20


def _picture(
    size: tuple[float, float], margins: tuple[float, ...], draw: Callable[[Axes], object], dpi: int = 300
) -> str:
    """Return a data URL. `margins` are (left, bottom, right, top) inches: fitting them would cost double."""
    figure, stream = Figure(size), io.BytesIO()
    (width, height), (left, bottom, right, top) = size, margins
    box = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(figure.add_axes(box))
        figure.savefig(
            stream, format="svg", dpi=dpi, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"


def _room(names: list[str]) -> float:
    return 0.25 + 0.065 * min(24, max(map(len, names)))


def _dot_plot(found: Clusters, own: MethodData) -> str:
    (numbers, symbols), names = best_markers(found, own, 66), found.spelt[:MOST_NAMED_CLUSTERS]
    means, shares = (table[: len(names), numbers] for table in (own.means, own.shares))
    size = (10.4, max(3.2, _room(symbols) + 0.3 + 0.24 * len(names)))
    return _picture(
        size,
        (0.3 + _room(names), _room(symbols), 1.3, 0.2),
        partial(dot_plot, means, shares, found.spelt, symbols),
    )


def _of_method(tree: ClusterTree, shown: Shown, items: Host) -> dict[str, str]:
    drawn = {}
    if isinstance(tree.details, Walk):
        draw = partial(plots.draw_walk, tree.details, shown, items)
        drawn["Consensus"] = _picture(_HALF, (0.4, 0.4, 0.9, 0.3), draw)
    if isinstance(tree.details, Deferred) and tree.details.is_known:  # a Potts scan that has been run
        diagram = partial(plots.temperature_diagram, tree)
        drawn["Temperature diagram"] = _picture((10.4, 3.4), (0.85, 0.55, 1.9, 0.15), diagram)
    if isinstance(tree.details, Macrostates | Walk) and len(tree.labels) <= _SPECTRUM_UP_TO:
        drawn["Spectrum"] = _picture(_HALF, _MARGINS, partial(plots.spectrum, tree))
    return drawn


def _heat_map(shown: Shown, features: list[str]) -> str:
    n_tracks = min(len(shown.annotations), MOST_TRACKS)
    left = _room([*features, *(name[:18] for name in shown.annotations)])
    margins = (
        left,
        _room(shown.ids) if len(shown.ids) <= 45 else 0.4,
        2.45 if n_tracks else 0.85,
        0.35 + 0.21 * n_tracks,
    )
    return _picture(
        (10.4, 6.6), margins, partial(plots.heat_map, shown, shown.values, ids=shown.ids, features=features)
    )


def _of_genes(shown: Shown, conditions: list[str]) -> dict[str, str]:
    below = max(_room(conditions), 1.1 if shown.annotations else 0)
    n_rows, _ = gene_plots.panel_grid(shown.n_clusters_)
    panels = partial(plots.profile_panels, shown, shown.values, features=conditions)
    heat_map = partial(plots.heat_map, shown, shown.values, features=conditions)
    right = 2.9 if shown.annotations else 0.85
    return {
        # The thin lines are an image, which at 300 dots to the inch would take megabytes.
        "Cluster profiles": _picture(
            (10.4, 0.6 + 1.4 * n_rows + below), (0.7, below, 0.8, 0.2), panels, dpi=150
        ),
        "Heat map of the genes": _picture((10.4, 6.2 + below), (1.5, below, right, 0.15), heat_map),
    }


def _condition(record: dict[str, Any], data: ReportData) -> pd.Series | None:
    """Return by sample the class that the samples' mixtures follow best, if any was tested."""
    names = [row["annotation"] for row in record["annotations"] if "unit" in row and row["kind"] == "class"]
    if not names or (samples := data.annotations.get(record["mixtures"]["annotation"])) is None:
        return None
    return data.annotations[names[0]].astype(object).groupby(samples.astype(object)).first()


def _of_study(found: Clusters, record: dict[str, Any], numbers: Host, data: ReportData) -> dict[str, str]:
    drawn = {}
    if (survival := record["survival"]) and survival["curves"]:
        below = 0.75 + min(len(survival["curves"]), study_plots.MOST_CURVES) / 6
        draw = partial(study_plots.draw_survival, survival, found.spelt, numbers)
        drawn["Kaplan–Meier curves"] = _picture(
            (8.0, 3.6 + below), (0.95, below, 0.7 + _room(found.spelt), 0.15), draw
        )
    if mixtures := record["mixtures"]:
        draw = partial(study_plots.draw_mixtures, mixtures, _condition(record, data), found.spelt, numbers)
        below = _room([f"{name} (condition)" for name in mixtures["samples"]])
        drawn["Each sample's mixture"] = _picture(
            (10.4, 3.3 + below), (0.7, below, 1.3 + 2 * _room(found.spelt), 0.15), draw
        )
    if found.traits is not None and len(found.traits):
        height = 0.9 + 0.26 * max(3, study_plots.shown_traits(found.traits)["name"].nunique())
        drawn["Modules and traits"] = _picture(
            (10.4, height),
            (1.8, 0.65, 0.9, 0.15),
            partial(study_plots.draw_traits, found.traits, found.spelt),
        )
    return drawn


def pictures_by_k(found: Clusters) -> dict[str, str]:
    """Draw the distributions of the consensus, and then its matrix for each k."""
    if found.by_k is None:
        return {}
    with style.context(["default", _STYLE]):
        drawn = {
            "Distribution of the consensus": _picture(
                _HALF, _MARGINS, partial(study_plots.draw_distributions, found)
            )
        }
        for k in found.by_k.index[:_MOST_MATRICES]:
            drawn[f"k = {k}"] = _picture(
                (2.6, 2.9), (0.05, 0.3, 0.05, 0.16), partial(study_plots.draw_consensus, found, k)
            )
    return drawn


def pictures(
    run: Run, method: str, found: Clusters, record: dict[str, Any], numbers: Host, data: ReportData
) -> dict[str, str]:
    """Draw a method's plots, under the titles by which the template knows their captions."""
    own, (shown, items) = data.methods[method], sample_items(run, method, found, record, data)
    shown, features = shown._replace(color_numbers=numbers), shown.features or []
    with style.context(["default", _STYLE]):
        drawn = (
            {"Dot plot": _dot_plot(found, own)} if data.has_many_zeros and len(found.best_markers(1)) else {}
        )
        if found.profiles is None:
            drawn["Heat map"] = _heat_map(shown, features)
        elif shown.n_clusters_:
            drawn |= _of_genes(shown, features)
        if shown.n_clusters_ > 1 and not data.are_cells and found.profiles is None:
            drawn["Least certain items"] = _picture(
                _HALF, (_room(shown.ids), *_MARGINS[1:]), partial(plots.least_certain, shown)
            )
        return drawn | _of_method(own.tree, shown, items) | _of_study(found, record, numbers, data)
