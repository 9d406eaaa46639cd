"""Strips of annotations under a heat map's clusters."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from gpucluster.app.report.colors import colors
from gpucluster_backends.arrays import Host

MOST_TRACKS = 4
HEIGHT = 0.035
"""Of a track, as a share of the heat map."""
_WIDTH = 0.022
_MOST_CLASSES = 8
_UNKNOWN = (1.0, 1.0, 1.0)


def plain_text(name: object, most: int = 24) -> str:
    """A dollar sign is escaped, lest it start mathematics."""
    return "".join(letter if letter.isprintable() else " " for letter in str(name)[:most]).replace("$", r"\$")


def _colors(column: pd.Series, track: int) -> tuple[Host, dict[str, Host]]:
    """Return each item's colour, and the key to those."""
    if column.dtype.kind == "f":
        scale = colormaps[("Greens", "Purples", "Oranges", "Greys")[track]]
        shades = scale(0.15 + 0.85 * column.rank(pct=True).fillna(0).to_numpy())[:, :3]
        key = {
            f"{column.min():.3g}": np.array(scale(0.15)[:3]),
            f"{column.max():.3g}": np.array(scale(1.0)[:3]),
        }
        return np.where(column.isna().to_numpy()[:, None], _UNKNOWN, shades), key
    classes = column.astype(object).value_counts().index[:_MOST_CLASSES]
    codes = classes.get_indexer(column.astype(object))
    palette = colors(np.arange(len(classes)) + 18 - 5 * track)
    key = dict(zip(map(plain_text, classes), palette, strict=True))
    if ((codes < 0) & column.notna()).any():
        key["others"] = colors(-1)
    return np.where(column.isna().to_numpy()[:, None], _UNKNOWN, np.vstack([palette, colors(-1)])[codes]), key


def _draw_above(ax: Axes, track: int, name: str, shades: Host) -> None:
    strip = ax.inset_axes((0, 1.055 + track * HEIGHT, 1, 0.85 * HEIGHT))
    strip.imshow(shades[None], aspect="auto", interpolation="none")
    strip.set_axis_off()
    strip.text(-0.008, 0.5, name, transform=strip.transAxes, ha="right", va="center", fontsize=8)


def _draw_beside(ax: Axes, track: int, name: str, shades: Host) -> None:
    """The strip stands to the right of the colour bar."""
    strip = ax.inset_axes((1.125 + track * _WIDTH, 0, 0.85 * _WIDTH, 1))
    strip.imshow(shades[:, None], aspect="auto", interpolation="none")
    strip.set_axis_off()
    strip.text(0.5, -0.008, name, transform=strip.transAxes, ha="center", va="top", rotation=90, fontsize=7)


def draw_tracks(ax: Axes, annotations: dict[str, pd.Series], items: Host, *, are_rows: bool = False) -> None:
    """Draw the first few annotations of `items`, which are the columns of the image in `ax`, or its rows."""
    keys: list[Patch] = []
    for track, (name, column) in enumerate(list(annotations.items())[:MOST_TRACKS]):
        shades, key = _colors(column.iloc[items], track)
        draw_strip = _draw_beside if are_rows else _draw_above
        draw_strip(ax, track, plain_text(name, 16), shades)
        block = [Patch(color=tuple(color), label=text) for text, color in key.items()]
        keys = [Patch(color="none", label=f"{plain_text(name)}:"), *block, *keys]
    if keys:
        n_tracks = min(len(annotations), MOST_TRACKS)
        corner = (1.125 + n_tracks * _WIDTH, 1) if are_rows else (1.115, 1.055 + n_tracks * HEIGHT)
        ax.legend(
            handles=keys,
            fontsize=7,
            frameon=False,
            loc="upper left",
            bbox_to_anchor=corner,
            labelspacing=0.25,
            handlelength=1,
        )
