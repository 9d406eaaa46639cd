"""The dot plot of markers, for counts that are mostly zero."""

import numpy as np
from matplotlib.axes import Axes

from gpucluster.app.report.axes import legend_beside, name_ticks, note_left_out
from gpucluster_backends.arrays import Host

_LARGEST = 95


def dot_plot(means: Host, shares: Host, clusters: list[str], genes: list[str], ax: Axes) -> None:
    """Size each dot by the share of a cluster that has the gene, and shade it by the mean.

    Tables are (clusters, genes), and may hold only the first of the `clusters`.
    """
    rows, columns = np.indices(means.shape).reshape(2, -1)
    shades = (means - means.min(axis=0)) / np.maximum(np.ptp(means, axis=0), 1e-300)
    dots = ax.scatter(
        columns,
        rows,
        _LARGEST * shares.ravel(),
        shades.ravel(),
        cmap="Reds",
        vmin=0,
        vmax=1,
        edgecolors="#888888",
        linewidths=0.3,
    )
    name_ticks(ax.xaxis, genes, 90, len(genes))
    name_ticks(ax.yaxis, clusters[: len(means)])
    note_left_out(ax, len(means), len(clusters))
    ax.set(xlim=(-0.7, len(genes) - 0.3), ylim=(len(means) - 0.4, -0.6))
    ax.figure.colorbar(dots, cax=ax.inset_axes((1.025, 0.02, 0.015, 0.4)), label="Mean, scaled", ticks=[0, 1])
    for share in (0.2, 0.6, 1.0):
        ax.scatter([], [], _LARGEST * share, "#888888", label=f"{share:.0%}")
    legend_beside(ax, title="Items with it")
