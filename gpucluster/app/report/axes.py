"""What all plots do with their axes."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis

MOST_NAMES = 45


def new_or_given(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def name_ticks(axis: Axis, names: Sequence[object], rotation: int = 0, most: int = MOST_NAMES) -> None:
    step = -(-len(names) // most)
    texts = [
        "".join(letter if letter.isprintable() else " " for letter in str(name)) for name in names[::step]
    ]
    short = [text if len(text) <= 24 else f"{text[:11]}…{text[-12:]}" for text in texts]
    axis.set_ticks(
        range(0, len(names), step), short, parse_math=False, usetex=False, fontsize=7, rotation=rotation
    )
    axis.set_tick_params(bottom=False, left=False)
    axis.set_label_coords(
        *(0.5, -0.02) if isinstance(axis, XAxis) else (-0.02, 0.5)
    )  # spares measuring the names


def legend_beside(
    ax: Axes, *entries: Any, title: str | None = None, fontsize: int = 8, ncols: int = 1
) -> None:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    ax.legend(*entries, title=title, fontsize=fontsize, title_fontsize=8, ncols=ncols, **place)


def note_left_out(ax: Axes, n_shown: int, n_clusters: int) -> None:
    """Say so in the plot itself, since a saved figure travels without its caption."""
    if n_shown < n_clusters:
        note = f"{n_shown} of the {n_clusters} clusters are shown."
        ax.text(1, 1.004, note, transform=ax.transAxes, ha="right", va="bottom", fontsize=8, style="italic")
