"""Draw the manual's pictures: python docs/figures.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from demo import tumours
from gpucluster import MacrostateClustering, PottsClustering, Preparation
from gpucluster.report import plots

IMAGES = Path(__file__).with_name("images")


def demo():
    preparation = Preparation(preset="expression").set_output(transform="pandas")
    samples = preparation.fit_transform(tumours()[0].T)
    model = MacrostateClustering().fit(samples)
    figure = Figure((11, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    plots.heat_map(model, samples, left)
    plots.certainty_map(model, samples, right)
    return figure


def density():
    rng = np.random.default_rng(0)
    points = np.vstack(
        [
            rng.normal((-1.2, 0.9), (0.5, 0.25), (100, 2)),
            rng.normal((0.5, 0.5), 0.4, (95, 2)),
            rng.normal((0.8, -1.3), (0.45, 0.2), (105, 2)),
        ]
    )
    model = PottsClustering(affinity="gaussian", bandwidth="normal").fit(points)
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
    for draw in (demo, density):
        draw().savefig(IMAGES / f"{draw.__name__}.png", dpi=90)
