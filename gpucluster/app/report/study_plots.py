"""The plots of a study: survival, the consensus for each k, traits, and the samples' mixtures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.axes import legend_beside, name_ticks, new_or_given, note_left_out
from gpucluster.app.report.colors import colors
from gpucluster.app.report.tracks import plain_text
from gpucluster.sentences import spell_p_value
from gpucluster.stochastic.k_range import AMBIGUOUS, consensus_matrix
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.arrays import Host
from gpucluster_backends.cpu.backend import CpuBackend

MOST_CURVES = 12
MOST_MODULES, MOST_TRAITS = 30, 20
_MOST_PAIRED = 500


def draw_survival(survival: dict[str, Any], names: list[str], numbers: Host, ax: Axes | None) -> Axes:
    """Draw Kaplan-Meier curves, with a tick for each censored item and the numbers at risk below."""
    ax, curves = new_or_given(ax), survival["curves"][:MOST_CURVES]
    last = max((curve["times"][-1] for curve in curves), default=0) or 1
    ticks = [tick for tick in MaxNLocator(6).tick_values(0, last) if 0 <= tick <= last]

    def write(text: str, x: float, row: int, **style: Any) -> None:
        place: dict[str, Any] = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        ax.annotate(text, (x, 0), (style.pop("shift", 0), -42 - 12 * row), fontsize=8, **place, **style)

    legend = {}
    write("Number at risk", 0, 0, weight="bold", shift=-8)
    for row, curve in enumerate(curves, 1):
        times, at_risk, events, shares = (
            np.array(curve[name]) for name in ("times", "at_risk", "events", "survival")
        )
        color, name = tuple(colors(numbers[curve["cluster"]])), plain_text(names[curve["cluster"]])
        (line,) = ax.step(np.append(0, times), np.append(1, shares), where="post", color=color)
        legend[line] = name
        is_censored = at_risk - events > np.append(at_risk[1:], 0)
        ax.plot(times[is_censored], shares[is_censored], "|", color=color, markersize=5)
        write(name[:8].rstrip("\\"), 0, row, color=color, ha="right", shift=-16, weight="bold")
        for tick in ticks:
            write(str(np.append(at_risk, 0)[np.searchsorted(times, tick)]), tick, row, ha="center")
    if survival["p_value"] is not None:
        ax.text(0.02, 0.04, f"Log-rank {spell_p_value(survival['p_value'])}", transform=ax.transAxes)
    ax.set(
        xlim=(0, 1.02 * last),
        ylim=(0, 1.02),
        xticks=ticks,
        xlabel=plain_text(survival["time"], 60),
        ylabel="Share without the event",
    )
    note_left_out(ax, len(curves), len(survival["curves"]))
    if curves:
        # The labels are given outright, since Matplotlib hides one that starts with _.
        legend_beside(ax, list(legend), list(legend.values()), title="Cluster")
    return ax


def consensus_of_sample(found: Clusters, k: int) -> tuple[Host, Host]:
    """Return the consensus of some items in the order of their clusters, and those clusters."""
    assert found.by_k is not None and found.labels_by_k is not None and found.resamples_by_k is not None
    rows, labelings = found.resamples_by_k
    seen = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MOST_PAIRED])
    matrix = consensus_matrix(CpuBackend(1), labelings[found.by_k.index.get_loc(k)][:, seen])
    labels = found.labels_by_k[k].to_numpy()[rows[seen]]
    order = np.lexsort((-(matrix * (labels[:, None] == labels)).sum(axis=1), labels))
    return matrix[np.ix_(order, order)], labels[order]


def draw_consensus(found: Clusters, k: int, ax: Axes | None) -> Axes:
    ax, (matrix, labels) = new_or_given(ax), consensus_of_sample(found, k)
    ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation="none", aspect="auto")
    strip = ax.inset_axes((0, 1.01, 1, 0.04))
    strip.imshow(colors(labels)[None], aspect="auto", interpolation="none")
    strip.set_axis_off()
    ax.set(xticks=[], yticks=[], xlabel=f"k = {k}")
    ax.spines[:].set_visible(True)
    return ax


def draw_distributions(found: Clusters, ax: Axes | None) -> Axes:
    assert found.by_k is not None
    ax, steps = new_or_given(ax), np.linspace(0, 1, 101)
    for at, k in enumerate(found.by_k.index):
        matrix = consensus_of_sample(found, k)[0]
        pairs = np.sort(matrix[np.triu_indices(len(matrix), 1)])
        color = colormaps["turbo"]((at + 0.5) / len(found.by_k))
        ax.plot(steps, np.searchsorted(pairs, steps + 1e-9) / len(pairs), color=color, label=str(k))
    ax.axvspan(*AMBIGUOUS, color="#f2f2f2", zorder=0)
    ax.set(xlim=(0, 1), ylim=(0, 1.02), xlabel="Consensus of a pair", ylabel="Share of pairs at or below it")
    ax.legend(title="k", fontsize=8, title_fontsize=8, frameon=False, loc="lower right", ncols=4)
    return ax


def shown_traits(traits: pd.DataFrame) -> pd.DataFrame:
    """Keep the modules and the traits with the strongest relations, and name each class of a trait."""
    named = traits.assign(name=traits["trait"] + np.where(traits["class"] == "", "", ": " + traits["class"]))
    best = named.sort_values("p_value", kind="stable")
    kept = named["cluster"].isin(best["cluster"].unique()[:MOST_MODULES]) & named["name"].isin(
        best["name"].unique()[:MOST_TRAITS]
    )
    return named[kept].drop_duplicates(["cluster", "name"])


def draw_traits(traits: pd.DataFrame, names: list[str], ax: Axes | None) -> Axes:
    """Shade each module's correlation with each trait, and write those that are significant."""
    ax, shown = new_or_given(ax), shown_traits(traits)
    effects, chances = (
        shown.pivot(index="name", columns="cluster", values=own).loc[shown["name"].unique()]
        for own in ("effect", "p_adjusted")
    )
    image = ax.imshow(effects, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    for row, column in np.argwhere(chances.to_numpy() < SIGNIFICANT):
        effect = effects.iloc[row, column]
        ax.text(
            column,
            row,
            f"{effect:.2f}".replace("0.", "."),
            ha="center",
            va="center",
            fontsize=6.5,
            color="white" if abs(effect) > 0.6 else "black",
        )
    ax.figure.colorbar(
        image, cax=ax.inset_axes((1.015, 0.1, 0.018, 0.8)), label="Correlation", ticks=[-1, 0, 1]
    )
    name_ticks(ax.xaxis, [names[cluster] for cluster in effects.columns])
    name_ticks(ax.yaxis, effects.index.tolist())
    note_left_out(ax, len(effects.columns), len(names))
    ax.set_xlabel("Module")
    ax.xaxis.set_label_coords(0.5, 0, ax.transAxes + ScaledTranslation(0, -0.25, ax.figure.dpi_scale_trans))
    return ax


def draw_mixtures(
    mixtures: dict[str, Any], groups: pd.Series | None, names: list[str], numbers: Host, ax: Axes | None
) -> Axes:
    """Draw a bar for each sample. `groups` gives by sample a condition to order and name them by."""
    ax, counts = new_or_given(ax), pd.DataFrame(mixtures["counts"], mixtures["samples"])
    if groups is not None:
        groups = groups.reindex(counts.index).sort_values(kind="stable")
        counts = counts.loc[groups.index].set_axis([f"{name} ({own})" for name, own in groups.items()])
    shares = counts.to_numpy() / counts.to_numpy().sum(axis=1, keepdims=True)
    edges, tops = np.arange(len(shares) + 1) - 0.5, shares.cumsum(axis=1)
    for cluster, (top, own) in enumerate(zip(tops.T, shares.T, strict=True)):
        ax.stairs(
            top,
            edges,
            baseline=top - own,
            fill=True,
            color=tuple(colors(numbers[cluster])),
            label=plain_text(names[cluster]) if cluster < 32 else None,
        )
    ax.vlines(edges, 0, 1, "white", linewidth=min(3, 60 / len(shares)))
    name_ticks(ax.xaxis, counts.index.tolist(), 90, 80)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, 1), ylabel="Share of the sample's cells")
    title = "Cluster" if len(names) <= 32 else f"The first 32 of {len(names)} clusters"
    legend_beside(ax, title=title, fontsize=7, ncols=1 + (len(names) > 16))
    return ax
