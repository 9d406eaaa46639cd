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


def draw_tracks(ax: Axes, annotations: dict[str, pd.Series], items: Host) -> None:
    """Draw the first few annotations of `items`, which are the columns of the image in `ax`."""
    keys: list[Patch] = []
    for track, (name, column) in enumerate(list(annotations.items())[:MOST_TRACKS]):
        shades, key = _colors(column.iloc[items], track)
        strip = ax.inset_axes((0, 1.055 + track * HEIGHT, 1, 0.85 * HEIGHT))
        strip.imshow(shades[None], aspect="auto", interpolation="none")
        strip.set_axis_off()
        strip.text(
            -0.008, 0.5, plain_text(name, 16), transform=strip.transAxes, ha="right", va="center", fontsize=8
        )
        block = [Patch(color=tuple(color), label=text) for text, color in key.items()]
        keys = [Patch(color="none", label=f"{plain_text(name)}:"), *block, *keys]
    if keys:
        top = 1.055 + min(len(annotations), MOST_TRACKS) * HEIGHT
        ax.legend(
            handles=keys,
            fontsize=7,
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1.115, top),
            labelspacing=0.25,
            handlelength=1,
        )
