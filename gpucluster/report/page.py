"""One self-contained HTML page about a run."""

import base64
import io
import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from gpucluster.io.results import Result
from gpucluster.report import plots
from gpucluster_backends.protocol import Array

_MOST_CLUSTERS = 60
_MOST_MEMBERS = 40


class Subject(NamedTuple):
    """The items that were clustered, as prepared, and the models fitted to them."""

    values: Array
    ids: list[str]
    features: list[str]
    models: dict[str, Any]


class Picture(NamedTuple):
    title: str
    caption: str
    source: str
    wide: bool


def _picture(
    title: str,
    caption: str,
    size: tuple[float, float],
    margins: tuple[float, ...],
    draw: Callable[[Any], object],
) -> Picture:
    """Draw with `margins` of (left, bottom, right, top) inches: fitting them would draw all text twice."""
    figure = Figure(size, dpi=110)
    canvas, (width, height), (left, bottom, right, top) = FigureCanvasAgg(figure), size, margins
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(
            figure.add_axes(
                (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
            )
        )
        canvas.draw()
    stream = io.BytesIO()
    # A palette keeps the page small whatever the data; at most a byte a pixel.
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize(
        256, Image.Quantize.FASTOCTREE
    ).save(stream, "png", compress_level=3)
    return Picture(
        title, caption, f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}", width > 6
    )


def _pictures(method: str, subject: Subject) -> list[Picture]:
    model, (values, ids, features, _) = subject.models[method], subject
    names = 0.25 + 0.065 * min(24, max(map(len, features)))
    id_room = 0.25 + 0.065 * min(24, max(map(len, ids)))
    half, plain = (5.2, 3.7), (0.85, 0.55, 0.15, 0.15)
    wanted: list[tuple[Any, ...]] = [
        ("Heat map", "Each column is an item and each row a feature: red is above that feature's mean and blue below. The strip on top shows the clusters. Of many features, only those that best mark a cluster are shown.",
         (10.4, 6.6), (names, id_room if len(ids) <= 45 else 0.4, 0.85, 0.35), lambda ax: plots.heat_map(model, values, ax, ids=ids, features=features)),
        ("Map of the items", "Similar items lie near each other, as far as two dimensions allow. Paler items are less certain, and grey ones are in no cluster.",
         half, plain, lambda ax: plots.certainty_map(model, values, ax)),
    ]  # fmt: skip
    if model.n_clusters_ > 1:
        caption = "The items whose cluster is most in doubt, and how each is shared among the clusters. Check these first."
        wanted.append(
            (
                "Least certain items",
                caption,
                half,
                (id_room, *plain[1:]),
                lambda ax: plots.least_certain(model, ax, ids=ids),
            )
        )
    caption = "The mean of each of the largest clusters, after preparation. A band, where drawn, holds the middle half of its items."
    wanted.append(
        (
            "Cluster profiles",
            caption,
            (10.4, 4.2),
            (0.85, names, 0.85, 0.15),
            lambda ax: plots.profiles(model, values, ax, features=features),
        )
    )
    if method == "potts":
        caption = "As the temperature rises, loose ties break first. A cluster that keeps its size over a long stretch is a firm one."
        wanted.append(
            (
                "Temperature diagram",
                caption,
                (10.4, 3.4),
                (0.85, 0.55, 1.9, 0.15),
                lambda ax: plots.temperature_diagram(model, ax),
            )
        )
    else:
        caption = "There is one blue point for each cluster. The larger the step from the last blue point to the first grey one, the clearer that number is."
        wanted.append(("Spectrum", caption, half, plain, lambda ax: plots.spectrum(model, ax)))
    if method == "stochastic":
        caption = "How often two items fell in one cluster over many runs. Dark squares on a pale ground mean firm clusters."
        wanted.append(
            ("Consensus", caption, half, (0.4, 0.4, 0.9, 0.3), lambda ax: plots.consensus_heat_map(model, ax))
        )
    return [_picture(*arguments) for arguments in wanted]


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
    with style.context(["default", {"font.size": 9}]):
        sections = {
            method: {"clusters": _clusters(result, method), "pictures": _pictures(method, subject)}
            for method in result.methods
        }
    template = (files("gpucluster.report") / "report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(run=result.run, sections=sections)
