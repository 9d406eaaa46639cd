"""One self-contained HTML page about a run."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from gpucluster.app.interpretation.opening import NOTABLE, compared_annotations, followed_annotation, opening
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.data import ReportData
from gpucluster.app.report.naming import Level, named_levels
from gpucluster.app.report.payload import differing, payload
from gpucluster.app.report.pictures import pictures, pictures_by_k
from gpucluster.app.report.tree import tree_rows
from gpucluster.execution.run import Run
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.arrays import Host, fetch_all

_MOST_CLUSTERS = 2000
_MOST_MEMBERS, _MOST_GENES = 40, 300
_MOST_TABLES, _MOST_TRAIT_ROWS = 3, 300
_PROFILE_POINTS = 150
_SCRIPTS = ("saving.js", "tables.js", "map.js")


def _p_value(chance: float) -> str:
    return "not tested" if np.isnan(chance) else "< 0.001" if chance < 0.001 else f"{chance:.2g}"


def _profile_line(profile: Host) -> str:
    """Return SVG points in a box of 150 × 30, for values within three standard deviations."""
    heights = [own.mean() for own in np.array_split(profile, min(len(profile), _PROFILE_POINTS))]
    places = np.linspace(0, _PROFILE_POINTS, len(heights))
    return " ".join(f"{x:.0f},{15 - 5 * np.clip(y, -3, 3):.0f}" for x, y in zip(places, heights, strict=True))


def _clusters(found: Clusters, level: Level, record: dict[str, Any]) -> list[dict[str, Any]]:
    labels, certainty, rows = found.labels.to_numpy(), found.certainty.to_numpy(), []
    markers = found.best_markers(8).groupby("cluster")["symbol"].agg(list)
    colors = level.colors
    hubs = {} if found.hubs is None else dict(iter(found.hubs.groupby("cluster")))
    for cluster in range(min(len(colors), _MOST_CLUSTERS)):
        members = np.flatnonzero(labels == cluster)
        rows.append(
            {
                "name": level.names[cluster],
                "color": colors[cluster],
                "size": len(members),
                "certainty": certainty[members].mean(),
                "stability": record["stability"][cluster],
                "suggested": record["suggested_names"] and record["suggested_names"][cluster],
                "is_second": cluster in record["second_look"],
                "markers": markers.get(cluster, []),
                "members": found.labels.index[
                    members[np.argsort(-certainty[members], kind="stable")[:_MOST_MEMBERS]]
                ].tolist(),
                "hubs": [
                    f"{symbol} ({correlation:.2f})"
                    for symbol, correlation in hubs[cluster][["symbol", "correlation"]][
                        :_MOST_GENES
                    ].to_numpy()
                ]
                if hubs
                else [],
                "profile": None
                if found.profiles is None
                else _profile_line(found.profiles.to_numpy()[cluster]),
            }
        )
    return rows


def _commonest_classes(tables: dict[str, pd.DataFrame]) -> dict[int, str]:
    """Give each cluster the class that most of it has, in the annotation that the clusters follow best."""
    table = next(iter(tables.values()), pd.DataFrame())
    return {cluster: f"{own.idxmax()} ({own.max() / own.sum():.0%})" for cluster, own in table.items()}


def _enriched(found: Clusters) -> list[dict[str, Any]] | None:
    if found.enrichment is None:
        return None
    significant = found.enrichment[found.enrichment["p_adjusted"] < SIGNIFICANT]
    return significant.groupby("cluster").head(5)[:_MOST_CLUSTERS].to_dict("records")


def _cross_tables(
    record: dict[str, Any], labels: Host, annotations: dict[str, pd.Series]
) -> dict[str, pd.DataFrame]:
    """Count the classes of the annotations that follow the clusters most closely."""
    names = [
        row["annotation"]
        for row in record["annotations"]
        if row["kind"] == "class" and row["strength"] >= NOTABLE
    ]
    tables = {name: pd.crosstab(annotations[name].to_numpy(), labels) for name in names[:_MOST_TABLES]}
    return {
        name: table.iloc[np.argsort(table.to_numpy().argmax(axis=1), kind="stable")]
        for name, table in tables.items()
    }


def _follows_nothing(record: dict[str, Any]) -> bool:
    return bool(compared_annotations(record)) and followed_annotation(record) is None


def report_html(run: Run, methods: dict[str, Clusters], record: dict[str, Any], data: ReportData) -> str:
    """Return the page. All of the user's text goes through the template's escaping."""
    first = next(iter(methods.values()))
    named = {name: named_levels(found, first.labels.to_numpy()) for name, found in methods.items()}
    tables = {
        name: _cross_tables(record["methods"][name], found.labels.to_numpy()[data.rows], data.annotations)
        for name, found in methods.items()
    }
    mostly = {name: _commonest_classes(own) for name, own in tables.items()}
    hints = {
        name: [
            own or mostly[name].get(at)
            for at, own in enumerate(found["suggested_names"] or [None] * found["n_clusters"])
        ]
        for name, found in record["methods"].items()
    }
    on_host = data._replace(placed=fetch_all(data.placed))
    packed = payload(run, methods, named, hints, on_host)
    sections = {
        name: {
            "names": found.spelt,
            "tree": tree_rows(found, named[name]),
            "tables": {title: table.iloc[:60, :40] for title, table in tables[name].items()},
            "mostly": mostly[name],
            "clusters": _clusters(found, named[name][found.level], record["methods"][name]),
            "traits": None
            if found.traits is None
            else found.traits.sort_values("p_value", kind="stable")[:_MOST_TRAIT_ROWS].to_dict("records"),
            "is_tested": bool(found.splits["p_value"].notna().any()),
            "follows_nothing": _follows_nothing(record["methods"][name]),
            "enriched": _enriched(found),
            "pictures": pictures(
                run, name, found, record["methods"][name], named[name][found.level].numbers, data
            ),
        }
        for name, found in methods.items()
    }
    template, *scripts = (
        (files("gpucluster.app.report") / name).read_text(encoding="utf-8")
        for name in ("report.html", *_SCRIPTS)
    )
    script = "\n".join(scripts)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["p_value"] = _p_value
    environment.tests["figure"] = lambda value: value is not None and not np.isnan(value)
    return environment.from_string(template).render(
        run=record,
        sections=sections,
        answer=opening(methods, record),
        payload=packed,
        are_genes=first.profiles is not None,
        are_cells=data.are_cells,
        has_own_map=data.map_places is not None,
        by_k=None if first.by_k is None else first.by_k.reset_index().to_dict("records"),
        pictures_by_k=pictures_by_k(first),
        has_distances=data.placed.space is not None,
        share_differing=differing(methods, named).mean(),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
