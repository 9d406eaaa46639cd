"""The data behind the page's map and search box, packed as text that no browser can take for markup."""

import base64
import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.execution.run import Run
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.io.results.tables import Clusters
from gpucluster.report.colors import color_code
from gpucluster.report.data import ReportData
from gpucluster.report.embedding import neighbor_map
from gpucluster_backends.arrays import Host

MOST_MAPPED = 5000
MOST_SEARCHED = 200_000
_MOST_ID_BYTES = 1_800_000
_MOST_ANNOTATIONS = 24
_STEPS = 4000


def _mapped(run: Run, first: Clusters, data: ReportData) -> tuple[Host, Host]:
    """Return some of the clustered items, and their places from 0 to `_STEPS`."""
    placed, labels = data.placed, first.labels.to_numpy()[data.rows]
    inside = np.flatnonzero(placed.places >= 0)
    items = inside[
        sample_with_every_cluster(labels[inside], MOST_MAPPED, min(20, 1000 // (labels.max() + 2)))
    ]
    distinct, copy_of = np.unique(placed.places[items], return_inverse=True)
    if placed.space is None:
        shares = first.memberships.to_numpy()[data.rows[placed.rows[distinct]]]
        turns = np.linspace(0, 2 * np.pi, shares.shape[1], endpoint=False)
        places = shares @ np.column_stack([np.cos(turns), np.sin(turns)]) + 0.03 * np.random.default_rng(
            0
        ).standard_normal((len(shares), 2))
    else:
        places = neighbor_map(run, placed.space.subset(distinct))
    places = places - (places.min(axis=0) + places.max(axis=0)) / 2
    return items, np.rint(_STEPS * (0.5 + places / (2 * abs(places).max() or 1))).astype(int)[copy_of]


def _method(found: Clusters, numbers: list[Host], listed: Host, mapped: Host) -> dict[str, Any]:
    levels = found.levels.to_numpy()
    finest, firsts = np.unique(levels[:, -1], return_index=True)
    markers = (
        found.level_markers[found.level_markers["rank"] <= 4]
        .groupby(["level", "cluster"])["feature"]
        .agg(", ".join)
    )
    return {
        "finest": levels[listed, -1].tolist(),
        "certainty": np.rint(100 * found.certainty.to_numpy()[mapped]).astype(int).tolist(),
        "level": found.level,
        "levels": [
            {
                "of": levels[firsts[finest >= 0], level].tolist(),
                "sizes": np.bincount(levels[:, level] + 1)[1:].tolist(),
                "colors": [color_code(number) for number in own],
                "markers": [markers.get((level, cluster), "") for cluster in range(len(own))],
            }
            for level, own in enumerate(numbers)
        ],
    }


def _annotation(name: str, column: pd.Series) -> dict[str, Any]:
    if column.dtype.kind == "f":
        shares = np.rint(100 * column.rank(pct=True)).fillna(-1).astype(int)
        return {
            "name": name,
            "shares": shares.tolist(),
            "range": [f"{column.min():.3g}", f"{column.max():.3g}"],
        }
    codes = column.cat.codes.to_numpy()
    by_size = np.argsort(
        np.argsort(-np.bincount(codes[codes >= 0], minlength=len(column.cat.categories)), kind="stable")
    )
    return {
        "name": name,
        "codes": codes.tolist(),
        "classes": list(column.cat.categories),
        "colors": list(map(color_code, by_size)),
    }


def differing(methods: dict[str, Clusters], numbers: dict[str, list[Host]]) -> Host:
    """Mark the items whose clusters, once matched, are not the same in every method."""
    matched = [
        np.append(numbers[name][found.level], -1)[found.labels.to_numpy()] for name, found in methods.items()
    ]
    return np.ptp(matched, axis=0) > 0


def payload(
    run: Run, methods: dict[str, Clusters], numbers: dict[str, list[Host]], data: ReportData
) -> tuple[str, int, bool]:
    """Return the packed data, the number of items on the map, and whether every item can be searched for."""
    first = next(iter(methods.values()))
    items, places = _mapped(run, first, data)
    mapped, ids = data.rows[items], first.labels.index
    whole = len(ids) <= MOST_SEARCHED and len(zlib.compress("\n".join(ids).encode(), 1)) <= _MOST_ID_BYTES
    listed = np.concatenate([mapped, np.setdiff1d(np.arange(len(ids)), mapped)]) if whole else mapped
    content = {
        "ids": ids[listed].tolist(),
        "x": (places[:, 0] / _STEPS).tolist(),
        "y": (places[:, 1] / _STEPS).tolist(),
        "differs": differing(methods, numbers)[mapped].astype(int).tolist(),
        "methods": {name: _method(found, numbers[name], listed, mapped) for name, found in methods.items()},
        "annotations": [
            _annotation(name, column.iloc[items])
            for name, column in list(data.annotations.items())[:_MOST_ANNOTATIONS]
        ],
    }
    packed = zlib.compress(json.dumps(content, separators=(",", ":")).encode())
    return base64.b64encode(packed).decode(), len(mapped), whole
