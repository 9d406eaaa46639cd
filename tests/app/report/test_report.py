import base64
import json
import re
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score

import gpucluster
from benchmarks.workloads import genes
from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from gpucluster.app.report.embedding import neighbor_map
from gpucluster.execution.run import Run
from gpucluster.graph.spaces import DenseSpace
from gpucluster.report import plots
from gpucluster_backends.selection import select_backend
from tests.data import blobs, expression_frame

HOSTILE = [
    "<b>x</b>",
    "$a_1$",
    "=1+1",
    r"$\nonsense{$",
    '"><script>document.title="hacked"</script>',
    "日本語",
]


def hostile_frame():
    frame, truth = expression_frame()
    return frame.set_axis([*HOSTILE, *frame.index[6:]]).set_axis(
        [*HOSTILE, *frame.columns[6:]], axis=1
    ), truth


@pytest.mark.slow
def test_in_a_browser(command, page):
    frame, truth = hostile_frame()
    frame.to_csv("<i>.csv")
    pd.Series(np.array(HOSTILE)[truth], frame.index, name=HOSTILE[4] + "!").to_csv("known.csv")
    flags = ("--method", "all", "--set", "n_sweeps=100", "--labels", "known.csv", "--out", "r")
    assert "Warning" not in command("cluster", "<i>.csv", *flags).stderr
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.goto(Path("r/report.html").resolve().as_uri())
    page.wait_for_selector("body[data-ready]")
    page.select_option("#coloring", label=HOSTILE[4] + "!")
    assert page.locator("#legend li").all_inner_texts() == sorted(HOSTILE[:3])
    assert page.title() == "Clusters in <i>.csv"
    assert (page.locator("b, i").count(), page.locator("script").count()) == (0, 1)
    assert all(text in page.text_content("body") for text in HOSTILE)
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 10
    assert min(widths) > 400
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert ([url for url in requests if not url.startswith(("data:", "blob:"))], errors) == ([page.url], [])


@pytest.mark.slow
def test_the_controls_in_a_notebooks_frame(page):
    result = gpucluster.cluster(expression_frame()[0], method="all", set={"potts.n_clusters": 2})
    page.set_content(result._repr_html_())
    report = page.frame_locator("iframe")
    report.locator("body[data-ready]").wait_for()
    canvas, legend = report.locator("#map"), report.locator("#legend li")

    def picture():
        return canvas.evaluate("canvas => canvas.toDataURL()")

    def swatches():
        return report.locator("#legend .swatch").evaluate_all(
            "all => all.map(swatch => swatch.style.background)"
        )

    assert report.locator(".answer p").all_inner_texts() == [
        "3 clusters, each a separate group.",
        "Every cluster came back in resamples (stability of 0.75 or more).",
    ]
    pictures, first_colors = {picture()}, swatches()
    assert legend.count() == 3
    for control, value, n_rows in (
        ("level", "0", 2),
        ("coloring", "certainty", 3),
        ("coloring", "differs", 2),
    ):
        report.locator(f"#{control}").select_option(value)
        assert (legend.count(), picture() in pictures) == (n_rows, False)
        pictures.add(picture())
    report.locator("#coloring").select_option("cluster")
    report.locator("#method").select_option("potts")
    assert legend.count() == 2
    assert set(swatches()) < set(first_colors)
    assert {own.get_attribute("data-method") for own in report.locator("section:visible").all()} == {"potts"}
    report.locator("#method").select_option("stochastic")
    report.locator("#search").fill("S20")
    assert report.locator("#found").inner_text() == "s20: cluster 1"
    report.locator("#search").fill("nobody")
    assert report.locator("#found").inner_text() == "No item has that id."
    content = json.loads(zlib.decompress(base64.b64decode(canvas.get_attribute("data-packed"))))
    side = canvas.bounding_box()["width"] - 28
    canvas.hover(position={"x": 14 + content["x"][0] * side, "y": 14 + (1 - content["y"][0]) * side})
    assert re.fullmatch(r"s\d+: cluster 0", report.locator("#tip").inner_text())


def test_the_map_shows_twenty_clusters_apart(rng):
    values, truth = blobs((60,) * 20, 30, 6)
    places = neighbor_map(Run(select_backend("cpu")), DenseSpace(values))
    assert silhouette_score(places, truth) > 0.6 > 0.3 > silhouette_score(PCA(2).fit_transform(values), truth)


@pytest.mark.slow
def test_the_page_stays_small_for_many_items(command):
    np.save("x.npy", genes(30_000, 30)[0])
    command("cluster", "x.npy", "--out", "r")
    assert Path("r/report.html").stat().st_size < 5e6 / 3


@pytest.mark.parametrize(
    "values", [np.ones((9, 3)), np.arange(4.0).reshape(2, 2), np.random.default_rng(0).normal(size=(24, 1))]
)
def test_degenerate_data_still_gets_a_report(command, values):
    np.save("x.npy", values)
    command("cluster", "x.npy", "--out", "r", "--method", "all")
    assert Path("r/report.html").read_text().count('"answer"><p>One cluster: no structure was found.') == 1
    assert [found.labels.max() for found in gpucluster.load("r").methods.values()] == [0, 0, 0]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_plots_draw_on_the_given_axes_and_keep_names_as_text():
    frame, truth = hostile_frame()
    macrostate, potts, stochastic = (
        estimator().fit(frame) for estimator in (MacrostateClustering, PottsClustering, StochasticClustering)
    )
    figure = Figure()
    heat, dots, lines, doubts, rates, diagram, consensus = figure.subplots(7)
    assert plots.heat_map(macrostate, frame, heat) is heat
    plots.certainty_map(macrostate, frame, dots)
    plots.profiles(macrostate, frame, lines)
    plots.least_certain(macrostate, doubts, ids=frame.index, count=36)
    plots.spectrum(macrostate, rates)
    plots.temperature_diagram(potts, diagram)
    plots.consensus_heat_map(stochastic, consensus)
    figure.draw_without_rendering()
    for axis in (heat.xaxis, doubts.yaxis):
        assert "$a_1$" in [label.get_text() for label in axis.get_ticklabels()]
        assert not any(label.get_parse_math() for label in axis.get_ticklabels())
    assert len(dots.collections[0].get_offsets()) == 36
    np.testing.assert_allclose(lines.lines[1].get_ydata(), frame[truth == 1].mean())
    np.testing.assert_allclose(rates.collections[0].get_offsets()[:, 1], macrostate.eigenvalues_[:12])
    assert diagram.lines[-1].get_xdata()[0] == potts.temperature_
    assert (
        consensus.images[0].get_array()[:16, :16].mean()
        > 3 * consensus.images[0].get_array()[:16, 16:].mean()
    )
