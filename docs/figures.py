"""Draw the manual's pictures: python docs/figures.py"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import gpucluster
from demo import write_cells

IMAGES = Path(__file__).with_name("images")


def report(path):
    """Photograph the top of the report on the demo's cells. This needs Chromium."""
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        folder = Path(name)
        write_cells(folder)
        gpucluster.cluster(
            folder / "cells",
            items="columns",
            method="stochastic",
            annotations=folder / "donors.tsv",
            batch="donor",
            gene_sets=folder / "types.gmt",
            out=folder / "result",
        )
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 915})
        page.goto((folder / "result" / "report.html").as_uri())
        page.wait_for_selector("#legend li")
        page.screenshot(path=path)


def density():
    rng = np.random.default_rng(0)
    points = np.vstack(
        [
            rng.normal((-1.2, 0.9), (0.5, 0.25), (100, 2)),
            rng.normal((0.5, 0.5), 0.4, (95, 2)),
            rng.normal((0.8, -1.3), (0.45, 0.2), (105, 2)),
        ]
    )
    model = gpucluster.PottsClustering(affinity="gaussian", bandwidth="normal").fit(points)
    grid = np.meshgrid(np.linspace(-3.5, 3, 150), np.linspace(-2.7, 2.5, 150))
    heights = np.exp(model.score_samples(np.stack(grid, axis=-1).reshape(-1, 2))).reshape(150, 150)
    figure = Figure((10, 4), layout="constrained")
    left, right = figure.subplots(
        1, 2, sharex=True, sharey=True, subplot_kw={"xlabel": "Waiting time (standardised)"}
    )
    figure.colorbar(left.contourf(*grid, heights, 12, cmap="Blues"), label="Density")
    left.plot(*points.T, "k.", markersize=2)
    left.set_ylabel("Duration (standardised)")
    figure.colorbar(right.scatter(*points.T, c=model.bandwidths_, s=14), label="Median bandwidth")
    return figure


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    report(IMAGES / "report.png")
    density().savefig(IMAGES / "density.png", dpi=90)
