"""One self-contained HTML page about a run."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from gpucluster.io.results import Result
from gpucluster.report import plots
from gpucluster_backends.protocol import Array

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


class Subject(NamedTuple):
    """The items that were clustered, as prepared, and the models fitted to them."""

    values: Array
    ids: list[str]
    features: list[str]
    models: dict[str, Any]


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


def _pictures(method: str, subject: Subject) -> dict[str, str]:
    """Draw a method's plots, under the titles by which the template knows their captions."""
    model, (values, ids, features, _) = subject.models[method], subject
    feature_room, id_room = (0.25 + 0.065 * min(24, max(map(len, names))) for names in (features, ids))
    half, plain = (5.2, 3.7), (0.85, 0.55, 0.15, 0.15)
    heat_map = partial(plots.heat_map, model, values, ids=ids, features=features)
    drawn = {
        "Heat map": _picture(
            (10.4, 6.6), (feature_room, id_room if len(ids) <= 45 else 0.4, 0.85, 0.35), heat_map
        ),
        "Map of the items": _picture(half, plain, partial(plots.certainty_map, model, values)),
    }
    if model.n_clusters_ > 1:
        drawn["Least certain items"] = _picture(
            half, (id_room, *plain[1:]), partial(plots.least_certain, model, ids=ids)
        )
    profiles = partial(plots.profiles, model, values, features=features)
    drawn["Cluster profiles"] = _picture((10.4, 4.2), (0.85, feature_room, 0.85, 0.15), profiles)
    if method == "potts":
        drawn["Temperature diagram"] = _picture(
            (10.4, 3.4), (0.85, 0.55, 1.9, 0.15), partial(plots.temperature_diagram, model)
        )
    else:
        drawn["Spectrum"] = _picture(half, plain, partial(plots.spectrum, model))
    if method == "stochastic":
        drawn["Consensus"] = _picture(half, (0.4, 0.4, 0.9, 0.3), partial(plots.consensus_heat_map, model))
    return drawn


def _clusters(result: Result, method: str) -> list[dict[str, Any]]:
    found = result.methods[method]
    labels, certainty, rows = found.labels.to_numpy(), found.certainty.to_numpy(), []
    for cluster in [*range(min(labels.max() + 1, _MOST_CLUSTERS)), *[-1] * bool(labels.min() < 0)]:
        members = np.flatnonzero(labels == cluster)
        best = members[np.argsort(-certainty[members], kind="stable")[:_MOST_MEMBERS]]
        rows.append(
            {
                "number": cluster,
                "color": plots.color_code(cluster),
                "size": len(members),
                "certainty": certainty[members].mean(),
                "markers": found.markers["feature"][found.markers["cluster"] == cluster].tolist()[:6],
                "members": found.labels.index[best].tolist(),
            }
        )
    return rows


def report_html(result: Result, subject: Subject) -> str:
    """Return the page. All of the user's text goes through the template's escaping."""
    with style.context(["default", _STYLE]):
        sections = {
            method: {"clusters": _clusters(result, method), "pictures": _pictures(method, subject)}
            for method in result.methods
        }
    template = (files("gpucluster.report") / "report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(run=result.run, sections=sections)
