"""The data behind the page's map and search box, packed as text that no browser can take for markup."""

import base64
import json
import zlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.colors import color_code
from gpucluster.app.report.data import ReportData
from gpucluster.app.report.genes import MOST_BYTES, genes_on_map
from gpucluster.app.report.item_map import map_of_sample
from gpucluster.app.report.naming import Level
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import Host

MOST_SEARCHED = 200_000
_MOST_ID_BYTES = 1_800_000
_MOST_ANNOTATIONS = 24
_STEPS = 4000
_MOST_MARKER_ROWS = 40_000


class Payload(NamedTuple):
    packed: str
    n_mapped: int
    all_searchable: bool
    n_genes: int
    """That the map can show."""
    n_detected: int


def _mapped(run: Run, first: Clusters, data: ReportData) -> tuple[Host, Host]:
    """Return some of the clustered items, and their places from 0 to `_STEPS`."""
    items, places = map_of_sample(run, first, data.rows, data.placed, data.map_places)
    places = places - (places.min(axis=0) + places.max(axis=0)) / 2
    return items, np.rint(_STEPS * (0.5 + places / (2 * abs(places).max() or 1))).astype(int)


def _marker_rows(table: pd.DataFrame) -> list[list[Any]]:
    figures = table[["log2_fold_change", "share_inside", "share_outside", "auc"]].round(3)
    rounded = table["p_adjusted"].map(lambda p_value: float(f"{p_value:.2g}"))
    rows = pd.concat([table[["cluster", "symbol", "feature"]], figures, rounded], axis=1).astype(object)
    return rows.where(rows.notna(), None).to_numpy().tolist()


def _method(
    found: Clusters, named: list[Level], listed: Host, mapped: Host, n_methods: int
) -> dict[str, Any]:
    levels, markers, siblings = found.levels.to_numpy(), found.level_markers, found.sibling_markers
    finest, firsts = np.unique(levels[:, -1], return_index=True)
    room = _MOST_MARKER_ROWS // (n_methods * len(named))
    assert siblings is not None
    if found.profiles is not None:  # the markers of genes would be samples
        markers, siblings = markers[:0], siblings[:0]
    markers = markers[markers["z"] > 0]
    return {
        "finest": levels[listed, -1].tolist(),
        "certainty": np.rint(100 * found.certainty.to_numpy()[mapped]).astype(int).tolist(),
        "level": found.level,
        "nGroups": None if found.groups is None else int(found.groups.max()) + 1,
        "siblings": dict(zip(siblings["cluster"].tolist(), siblings["sibling"].tolist(), strict=True)),
        "siblingMarkers": _marker_rows(siblings),
        "levels": [
            {
                "of": levels[firsts[finest >= 0], at].tolist(),
                "sizes": np.bincount(levels[:, at] + 1)[1:].tolist(),
                "names": own.names,
                "colors": own.colors,
                "markers": _marker_rows(
                    markers[
                        (markers["level"] == at)
                        & (markers["rank"] <= np.clip(room // len(own.names), 4, 200))
                    ]
                ),
            }
            for at, own in enumerate(named)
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


def differing(methods: dict[str, Clusters], named: dict[str, list[Level]]) -> Host:
    """Mark the items whose clusters, once matched, are not the same in every method."""
    matched = [
        np.append(named[name][found.level].numbers, -1)[found.labels.to_numpy()]
        for name, found in methods.items()
    ]
    return np.ptp(matched, axis=0) > 0


def payload(
    run: Run,
    methods: dict[str, Clusters],
    named: dict[str, list[Level]],
    hints: dict[str, list[str | None]],
    data: ReportData,
) -> Payload:
    """Pack the map, the markers and the ids.

    `hints` says what each cluster of each answer may be.
    """
    first = next(iter(methods.values()))
    items, places = _mapped(run, first, data)
    mapped, ids = data.rows[items], first.labels.index
    id_bytes = len(zlib.compress("\n".join(ids).encode(), 1)) if len(ids) <= MOST_SEARCHED else np.inf
    whole, genes, n_detected = id_bytes <= _MOST_ID_BYTES, list[dict[str, Any]](), 0
    if first.profiles is None:  # else the features are samples
        genes, n_detected = genes_on_map(run, methods, data, items, MOST_BYTES - (id_bytes if whole else 0))
    listed = np.concatenate([mapped, np.setdiff1d(np.arange(len(ids)), mapped)]) if whole else mapped
    content = {
        "ids": ids[listed].tolist(),
        "symbols": data.item_symbols and [data.item_symbols[row] for row in listed],
        "x": (places[:, 0] / _STEPS).tolist(),
        "y": (places[:, 1] / _STEPS).tolist(),
        "differs": differing(methods, named)[mapped].astype(int).tolist(),
        "methods": {
            name: _method(found, named[name], listed, mapped, len(methods)) | {"hints": hints[name]}
            for name, found in methods.items()
        },
        "genes": genes,
        "annotations": [
            _annotation(name, column.iloc[items])
            for name, column in list(data.annotations.items())[:_MOST_ANNOTATIONS]
        ],
    }
    packed = zlib.compress(json.dumps(content, separators=(",", ":")).encode(), 4)
    return Payload(base64.b64encode(packed).decode(), len(mapped), whole, len(genes), n_detected)
