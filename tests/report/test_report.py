import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpucluster
from benchmarks.workloads import genes
from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from gpucluster.report import plots
from tests.data import expression_frame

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


def test_in_a_browser(command):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    frame, truth = hostile_frame()
    frame.to_csv("<i>.csv")
    pd.Series(np.array(HOSTILE)[truth], frame.index).to_csv("known.csv")
    assert (
        "Warning"
        not in command("cluster", "<i>.csv", "--method", "all", "--labels", "known.csv", "--out", "r").stderr
    )
    with sync_playwright() as playwright:
        page, requests, errors = playwright.chromium.launch(executable_path=chromium).new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto(Path("r/report.html").resolve().as_uri())
        assert page.title() == "Clusters in <i>.csv"
        assert page.locator("b, i, script").count() == 0
        assert all(text in page.text_content("body") for text in HOSTILE)
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 16
        assert min(widths) > 400
        page.set_viewport_size({"width": 380, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert ([url for url in requests if not url.startswith("data:")], errors) == ([page.url], [])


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
    assert Path("r/report.html").read_text().count("1 cluster, that is, no structure") == 1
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
