"""One self-contained HTML page about a run."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.data import ReportData
from gpucluster.app.report.naming import Level, named_levels
from gpucluster.app.report.payload import differing, payload
from gpucluster.app.report.pictures import pictures, pictures_by_k
from gpucluster.app.report.tree import spelled, tree_rows
from gpucluster.execution.run import Run
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster_backends.arrays import Host, fetch_all

_MOST_CLUSTERS = 2000
_MOST_MEMBERS, _MOST_GENES = 40, 300
_MOST_TABLES, _MOST_TRAIT_ROWS = 3, 300
_NOTABLE = 0.2
_STABLE = 0.75
"""Hennig's (2007) bound for a cluster that is recovered."""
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
        if row["kind"] == "class" and row["strength"] >= _NOTABLE
    ]
    tables = {name: pd.crosstab(annotations[name].to_numpy(), labels) for name in names[:_MOST_TABLES]}
    return {
        name: table.iloc[np.argsort(table.to_numpy().argmax(axis=1), kind="stable")]
        for name, table in tables.items()
    }


def _is_followed(best: dict[str, Any], n_annotations: int) -> bool:
    """Test the best of some annotations, allowing for their number. Among cells there is no test."""
    if np.isnan(best["p_value"]):
        return best["strength"] >= _NOTABLE
    return best["p_value"] < SIGNIFICANT / n_annotations


def _answer(method: str, found: Clusters, run: dict[str, Any]) -> list[str]:
    """Say in a few sentences how many clusters there are, whether they are real, and what they go with."""
    record, n_items = run["methods"][method], run["input"]["n_items"]
    sizes, rest = record["sizes"], record["n_unassigned"]
    count = (
        f"{len(sizes)} clusters of {min(sizes):,} to {max(sizes):,} items" if len(sizes) > 1 else "1 cluster"
    )
    who = "you gave" if method == "given" else f"the {method} method finds"
    if run.get("revisions"):
        who = "this revised result has"
    sentences = [f"Among the {n_items:,} items, {who} {count}{f', with {rest:,} in none' if rest else ''}."]
    if found.profiles is None or found.groups is not None:  # modules make no claim to be separate
        sentences.insert(0, record["claims"])
    if len(sizes) > 1 and (known := [own for own in record["stability"] if own is not None]):
        n_stable = sum(own >= _STABLE for own in known)
        sentences.append(
            f"{n_stable} of them would come back with other samples (stability of {_STABLE} or more)."
        )
    if record["batches"] and record["batches"]["caution"]:
        sentences.append(record["batches"]["caution"])
    if len(sizes) == 1:
        sentences.append("Any finer level below only shows how one cloud could be cut.")
    if (survival := record["survival"]) and survival["p_value"] is not None:
        finding = "differs" if survival["p_value"] < SIGNIFICANT else "was not found to differ"
        sentences.append(
            f"Survival {finding} between them{' within the batches' if survival['n_strata'] > 1 else ''} "
            f"(log-rank {spelled(survival['p_value'])}, n = {survival['n']:,})."
        )
    ranked = [row for row in record["annotations"] if row["kind"] != "follow-up"]
    ranked = [row for row in ranked if "is_of_batches" not in row or not np.isnan(row["p_value"])]
    best = ranked[0] if ranked else None
    if found.profiles is not None and not best:
        return sentences
    if best and "unit" in best:
        finding = "follow" if _is_followed(best, len(ranked)) else "were not found to follow"
        sentences.append(
            f"The mixtures of the {best['n']} samples {finding} “{best['annotation']}” "
            f"({spelled(best['p_value'])})."
        )
    elif best and _is_followed(best, len(ranked)):
        sentences.append(
            f"Of what is known about the items, they follow “{best['annotation']}” most closely, "
            f"and explain {best['strength']:.0%} of its variation among {best['n']:,} items."
        )
    elif best:
        sentences.append("They were not found to follow anything else that is known about the items.")
    elif not survival and not record["hints"]:
        sentences.append(
            "Nothing else is known about the items; --annotations would set batches or classes against them."
        )
    return sentences


def report_html(run: Run, methods: dict[str, Clusters], record: dict[str, Any], data: ReportData) -> str:
    """Return the page. All of the user's text goes through the template's escaping."""
    first_method, first = next(iter(methods.items()))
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
    return environment.from_string(template).render(
        run=record,
        sections=sections,
        answer=_answer(first_method, first, record),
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
