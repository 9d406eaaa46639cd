"""One self-contained HTML page about a run."""

import base64
import hashlib
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from gpucluster.execution.run import Run
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.io.results.tables import Clusters
from gpucluster.report import plots
from gpucluster.report.colors import color_code, matched_numbers
from gpucluster.report.data import ReportData
from gpucluster.report.payload import differing, payload
from gpucluster.report.tree import tree_rows
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.arrays import Host, fetch_all
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.host import thread_count

_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.fonttype": "none",  # the browser sets the text: quicker, and it has fonts for every script
    "svg.hashsalt": "gpucluster",
    "text.hinting": "none",
    "axes.titley": 1.0,  # a fixed place spares measuring every label
}
_MOST_CLUSTERS = 60
_MOST_MEMBERS = 40
_PLOTTED = 1500
_SPECTRUM_UP_TO = 20_000
"""Eigenvalues that the fit did not need are worth finding for a picture up to this many items."""
_MOST_TABLES = 3
_NOTABLE = 0.2


class PlottedModel(NamedTuple):
    """What the plots ask of a fitted model, for some of its items."""

    labels_: Host
    memberships_: Host
    n_clusters_: int
    color_numbers: Host
    consensus_block: Callable[[Host], Host] | None


def _picture(size: tuple[float, float], margins: tuple[float, ...], draw: Callable[[Any], object]) -> str:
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


def _pictures(run: Run, method: str, found: Clusters, numbers: Host, data: ReportData) -> dict[str, str]:
    """Draw a method's plots, under the titles by which the template knows their captions."""
    model, features = data.models[method], data.features
    labels, certainty = found.labels.to_numpy()[data.rows], found.certainty.to_numpy()[data.rows]
    doubtful = np.argsort(np.where(labels < 0, 2, certainty), kind="stable")[:12]
    items = np.union1d(sample_with_every_cluster(labels, _PLOTTED, 5), doubtful)
    memberships = found.memberships.to_numpy()[data.rows[items]]
    block = (lambda rows: model.consensus_block(items[rows])) if method == "stochastic" else None
    shown = PlottedModel(labels[items], memberships, memberships.shape[1], numbers, block)
    values, ids = run.stage("report", data.profiles, items), found.labels.index[data.rows[items]].tolist()
    feature_room, id_room = (0.25 + 0.065 * min(24, max(map(len, names))) for names in (features, ids))
    half, plain = (5.2, 3.7), (0.85, 0.55, 0.15, 0.15)
    heat_map = partial(plots.heat_map, shown, values, ids=ids, features=features)
    drawn = {
        "Heat map": _picture(
            (10.4, 6.6), (feature_room, id_room if len(ids) <= 45 else 0.4, 0.85, 0.35), heat_map
        )
    }
    profiles = partial(plots.profiles, shown, values, features=features)
    drawn["Cluster profiles"] = _picture((10.4, 4.2), (0.85, feature_room, 0.85, 0.15), profiles)
    if shown.n_clusters_ > 1:
        drawn["Least certain items"] = _picture(
            half, (id_room, *plain[1:]), partial(plots.least_certain, shown, ids=ids)
        )
    if method == "potts" and model.has_scanned:
        drawn["Temperature diagram"] = _picture(
            (10.4, 3.4), (0.85, 0.55, 1.9, 0.15), partial(plots.temperature_diagram, model)
        )
    if method != "potts" and len(data.rows) <= _SPECTRUM_UP_TO:
        drawn["Spectrum"] = _picture(half, plain, partial(plots.spectrum, model))
    if method == "stochastic":
        drawn["Consensus"] = _picture(half, (0.4, 0.4, 0.9, 0.3), partial(plots.consensus_heat_map, shown))
    return drawn


def _clusters(found: Clusters, numbers: Host) -> list[dict[str, Any]]:
    labels, certainty, rows = found.labels.to_numpy(), found.certainty.to_numpy(), []
    for cluster in [*range(min(labels.max() + 1, _MOST_CLUSTERS)), -1]:
        if len(members := np.flatnonzero(labels == cluster)):
            best = members[np.argsort(-certainty[members], kind="stable")[:_MOST_MEMBERS]]
            rows.append(
                {
                    "number": cluster,
                    "color": color_code(np.append(numbers, -1)[cluster]),
                    "size": len(members),
                    "certainty": certainty[members].mean(),
                    "markers": found.markers["feature"][found.markers["cluster"] == cluster].tolist()[:6],
                    "members": found.labels.index[best].tolist(),
                }
            )
    return rows


def _cross_tables(
    record: dict[str, Any], labels: Host, annotations: dict[str, pd.Series]
) -> dict[str, pd.DataFrame]:
    """Count the classes of the annotations that follow the clusters most closely."""
    names = [
        row["annotation"]
        for row in record["annotations"]
        if row["kind"] == "class" and row["strength"] >= _NOTABLE
    ]
    tables = {name: pd.crosstab(annotations[name].to_numpy(), labels) for name in names[:_MOST_TABLES]}
    return {
        name: table.iloc[np.argsort(table.to_numpy().argmax(axis=1), kind="stable")[:60], :40]
        for name, table in tables.items()
    }


def _answer(method: str, found: Clusters, run: dict[str, Any]) -> list[str]:
    """Say in three sentences how many clusters there are, whether they are real, and what they go with."""
    record, n_items = run["methods"][method], run["input"]["n_items"]
    sizes, made = record["sizes"], found.splits[found.splits["level"] <= found.level].dropna()
    n_gaps, rest = int((made["p_value"] < SIGNIFICANT).sum()), record["n_unassigned"]
    count = (
        f"{len(sizes)} clusters of {min(sizes):,} to {max(sizes):,} items"
        if len(sizes) > 1
        else "1 cluster, that is, no structure"
    )
    sentences = [
        f"Among the {n_items:,} items, the {method} method finds "
        f"{count}{f', and leaves {rest:,} in none' if rest else ''}."
    ]
    if len(sizes) == 1:
        sentences.append("Any finer level below only shows how one cloud could be cut.")
    elif made.empty:
        sentences.append("Without distances between the items, the splits could not be tested.")
    elif n_gaps == len(made):
        sentences.append("Every split between them is a real gap in the data.")
    elif n_gaps:
        sentences.append(
            f"Real gaps account for {n_gaps} of the {len(made)} splits between them; "
            "the others only divide a continuum."
        )
    else:
        sentences.append(
            "No split between them is a gap: they are a way to divide a continuum, and not separate kinds."
        )
    best = next(iter(record["annotations"]), None)
    if best and best["strength"] >= _NOTABLE:
        sentences.append(
            f"Of what is known about the items, they follow “{best['annotation']}” most closely, "
            f"and explain {best['strength']:.0%} of its variation."
        )
    elif run["agreement"]:
        agreement = [pair["ari"] for pair in run["agreement"]]
        sentences.append(
            f"The methods agree at {min(agreement):.2f} or more, "
            "where 1 is the same clusters and 0 is chance."
        )
    elif best:
        sentences.append("They follow nothing else that is known about the items.")
    else:
        sentences.append(
            "Nothing else is known about the items; --annotations would set batches or classes against them."
        )
    return sentences


def report_html(methods: dict[str, Clusters], record: dict[str, Any], data: ReportData) -> str:
    """Return the page. All of the user's text goes through the template's escaping."""
    run, (first_method, first) = Run(CpuBackend(thread_count(None))), next(iter(methods.items()))
    reference = first.labels.to_numpy()
    numbers = {
        name: [matched_numbers(labels, reference) for labels in found.levels.to_numpy().T]
        for name, found in methods.items()
    }
    packed, n_mapped, all_searchable = payload(
        run, methods, numbers, data._replace(placed=fetch_all(data.placed))
    )
    with style.context(["default", _STYLE]):
        sections = {
            name: {
                "tree": tree_rows(found, numbers[name]),
                "tables": _cross_tables(
                    record["methods"][name], found.labels.to_numpy()[data.rows], data.annotations
                ),
                "clusters": _clusters(found, numbers[name][found.level]),
                "pictures": _pictures(run, name, found, numbers[name][found.level], data),
            }
            for name, found in methods.items()
        }
    template, script = (
        (files("gpucluster.report") / name).read_text(encoding="utf-8")
        for name in ("report.html", "report.js")
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(
        run=record,
        sections=sections,
        answer=_answer(first_method, first, record),
        packed=packed,
        n_mapped=n_mapped,
        all_searchable=all_searchable,
        has_distances=data.placed.space is not None,
        share_differing=differing(methods, numbers).mean(),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
