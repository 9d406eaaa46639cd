"""The plots of genes: a heat map beside the tree, and a panel of profiles for each cluster."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from gpucluster.app.report.axes import name_ticks, note_left_out
from gpucluster.app.report.scores import draw_scores, standard_scores
from gpucluster.app.report.subjects import Shown, thinned
from gpucluster.app.report.tracks import draw_tracks
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster_backends.arrays import Host, HostMatrix, densified

MOST_PANELS = 24
_MOST_ROWS, _MOST_CONDITIONS = 1200, 1000
_MOST_LINES = 80
_MOST_POINTS = 6000
"""In one panel. Over many conditions, fewer genes are drawn."""

Line = list[tuple[float, float]]


def _branches(ancestors: Host, heights: Host) -> list[Line]:
    """Return the tree's lines as (level, height). Clusters are in the order of their `heights`."""
    lines: list[Line] = []

    def draw(clusters: Host, level: int, from_level: int) -> float:
        """Draw what lies under one node, with the line that leads to it, and return its height."""
        while level < ancestors.shape[1] and np.ptp(ancestors[clusters, level]) == 0:
            level += 1
        height = heights[clusters[0]]
        if len(clusters) > 1:
            parts = ancestors[clusters, level]
            below = [draw(clusters[parts == part], level + 1, level) for part in np.unique(parts)]
            lines.append([(level, min(below)), (level, max(below))])
            height = (min(below) + max(below)) / 2
        lines.append([(from_level, height), (level, height)])
        return float(height)

    draw(np.arange(len(ancestors)), 0, 0)
    return lines


def _draw_tree(ax: Axes, model: Shown, labels: Host) -> None:
    """Draw the clusters of the image's rows as a strip at its left, and the tree that joins them."""
    assert model.ancestors is not None
    clusters, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    heights, n_levels = starts + (sizes - 1) / 2, model.ancestors.shape[1]
    strip = ax.inset_axes((-0.045, 0, 0.04, 1), sharey=ax)
    strip.barh(heights, 1, sizes, color=model.colors_of(clusters))
    strip.set_xlim(0, 1)
    strip.set_axis_off()
    for cluster, height, size in zip(clusters, heights, sizes, strict=True):
        if size > len(labels) / 60:
            strip.text(
                0.5, height, model.name_of(cluster)[:5].rstrip("\\"), ha="center", va="center", fontsize=7
            )
    tree = ax.inset_axes((-0.17, 0, 0.12, 1), sharey=ax)
    branches = _branches(model.ancestors[clusters], heights)
    tree.add_collection(LineCollection(branches, colors="#333333", linewidths=0.8), autolim=False)
    tree.set_xlim(-0.05 * n_levels, n_levels)
    tree.set_axis_off()


def draw_heat_map(
    model: Shown, table: HostMatrix, conditions: Sequence[object], tracks: dict[str, pd.Series], ax: Axes
) -> Axes:
    """Show genes as rows, in the order of the tree and by falling certainty within each cluster."""
    assert model.ancestors is not None
    inside = np.flatnonzero(model.labels_ >= 0)
    if not len(inside):
        ax.set_axis_off()
        return ax
    genes = inside[sample_with_every_cluster(model.labels_[inside], _MOST_ROWS, 3)]
    paths = model.ancestors[model.labels_[genes]]
    genes = genes[np.lexsort((-model.memberships_[genes].max(axis=1), *paths.T[::-1]))]
    shown = thinned(np.arange(table.shape[1]), _MOST_CONDITIONS)
    draw_scores(ax, standard_scores(densified(table[genes]))[:, shown])
    name_ticks(ax.xaxis, [conditions[at] for at in shown], 90, 80)
    ax.set(yticks=[], ylim=(len(genes) - 0.5, -0.5))
    ax.spines[:].set_visible(False)
    _draw_tree(ax, model, model.labels_[genes])
    draw_tracks(ax, tracks, genes, are_rows=True)
    return ax


def panel_grid(n_clusters: int) -> tuple[int, int]:
    """Return the numbers of rows and columns."""
    n_panels = min(max(n_clusters, 1), MOST_PANELS)
    n_columns = min(n_panels, 2 if n_panels == 4 else 3 if n_panels <= 9 else 4)
    return -(-n_panels // n_columns), n_columns


def _draw_panel(panel: Axes, scores: Host, memberships: Host, shades: ScalarMappable) -> None:
    """The firmest genes lie on top."""
    steps = np.arange(scores.shape[1])
    n_lines = int(np.clip(_MOST_POINTS // len(steps), 5, _MOST_LINES))
    drawn = thinned(np.argsort(memberships, kind="stable"), n_lines)
    lines = [np.column_stack([steps, scores[gene]]) for gene in drawn]
    line_colors = shades.to_rgba(memberships[drawn])
    panel.add_collection(LineCollection(lines, colors=line_colors, linewidths=0.5, rasterized=True))
    panel.plot(steps, scores.mean(axis=0), color="black", linewidth=1.2)
    panel.set(xlim=(0, max(1, steps[-1])), ylim=(-3.5, 3.5), xticks=[], yticks=[])


def draw_panels(model: Shown, table: HostMatrix, conditions: Sequence[object], ax: Axes) -> Axes:
    n_panels = min(model.n_clusters_, MOST_PANELS)
    n_rows, n_columns = panel_grid(n_panels)
    shades = ScalarMappable(Normalize(0, 1), "autumn_r")
    shown = thinned(np.arange(table.shape[1]), _MOST_CONDITIONS)
    for cluster in range(n_panels):
        row, column = divmod(cluster, n_columns)
        panel = ax.inset_axes((column / n_columns, 1 - (row + 1) / n_rows, 0.95 / n_columns, 0.82 / n_rows))
        genes = thinned(np.flatnonzero(model.labels_ == cluster), 2000)
        scores = standard_scores(densified(table[genes]))[:, shown]
        _draw_panel(panel, scores, model.memberships_[genes, cluster], shades)
        panel.set_title(f"Cluster {model.name_of(cluster)}", loc="left", fontsize=8, pad=3)
        if column == 0:
            panel.set_yticks([-2, 0, 2])
        if cluster + n_columns >= n_panels and row == n_rows - 1:
            name_ticks(panel.xaxis, [conditions[at] for at in shown], 90, 60 // n_columns)
    ax.figure.colorbar(
        shades, cax=ax.inset_axes((1.0, 0.25, 0.015, 0.5)), label="Membership", ticks=[0, 0.5, 1]
    )
    note_left_out(ax, n_panels, model.n_clusters_)
    ax.set(xticks=[], yticks=[])
    ax.set_ylabel("Standard deviations", labelpad=26)
    ax.spines[:].set_visible(False)
    return ax
