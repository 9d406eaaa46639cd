"""Standard scores, and their colours in a heat map."""

import numpy as np
from matplotlib.axes import Axes

from gpucluster_backends.arrays import Host


def standard_scores(rows: Host) -> Host:
    """Give each row the mean 0 and the standard deviation 1. A missing value becomes the mean."""
    known = np.ma.masked_invalid(rows)
    centred = known - known.mean(axis=1, keepdims=True)
    return (centred / centred.std(axis=1, keepdims=True)).filled(0)


def draw_scores(ax: Axes, scores: Host) -> None:
    image = ax.imshow(scores, aspect="auto", cmap="RdBu_r", vmin=-2.5, vmax=2.5, interpolation="none")
    key = ax.inset_axes((1.015, 0.25, 0.018, 0.5))
    ax.figure.colorbar(image, cax=key, label="Standard deviations from the mean", ticks=[-2, 0, 2])
