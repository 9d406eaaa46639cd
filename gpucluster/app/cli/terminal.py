"""A run's record as text for the terminal."""

from typing import Any

import pandas as pd

from gpucluster.app.interpretation.opening import count_of_clusters, opening
from gpucluster.app.interpretation.survival import who_was_counted
from gpucluster.app.io.results.tables import Clusters
from gpucluster.sentences import listing

_MOST_SHOWN = 30


def _stability(found: dict[str, Any]) -> str | None:
    figures = ["-" if own is None else f"{own:.2f}" for own in found["stability"]]
    return listing(figures, _MOST_SHOWN) if set(figures) - {"-"} else None


def _against_known(known: dict[str, Any], names: list[str] | None) -> list[str]:
    table = pd.DataFrame(known["counts"], known["classes"], pd.Index(known["clusters"], name="cluster"))
    table = table.rename(columns=dict(enumerate(names or ())))
    rows = table.to_string(max_rows=_MOST_SHOWN, max_cols=_MOST_SHOWN).splitlines()
    return [f"Against the known classes: ARI {known['ari']:.3f}", *(f"  {row}" for row in rows)]


def survival_lines(survival: dict[str, Any], names: list[str]) -> list[str]:
    if survival["p_value"] is None:
        return [f"Survival: there is nothing to compare; {who_was_counted(survival)}"]
    within = f" within {survival['n_strata']} batches" if survival["n_strata"] > 1 else ""
    cox = survival["cox"]
    adjusted = (
        f", adjusted for {', '.join(cox['covariates'])} (n = {cox['n']:,})" if cox["covariates"] else ""
    )
    lines = [
        f"Survival: log-rank p = {survival['p_value']:.2g}{within}; {who_was_counted(survival)}",
        f"Hazard ratios against cluster {names[cox['reference']]}{adjusted}, with 95% intervals:",
    ]
    for row in cox["rows"][:_MOST_SHOWN]:
        figures = row["note"] or "{hazard_ratio:.2f} ({lower:.2f} to {upper:.2f}), p = {p_value:.2g}".format(
            **row
        )
        lines.append(f"  {names[row['cluster']]}: {figures}")
    return lines


def _files(files: list[dict[str, Any]]) -> list[str]:
    table = pd.DataFrame(files).rename(columns={"lost": "genes lost", "done": "what was done"})
    return table.to_string(index=False).splitlines() if files else []


def _details(found: dict[str, Any]) -> list[str]:
    lines: list[str] = []
    names = found["names"] or range(found["n_clusters"])
    if found["batches"] and found["batches"]["caution"]:
        lines.append(found["batches"]["caution"])
    if found["second_look"]:
        starred = [str(names[cluster]) for cluster in found["second_look"]]
        lines.append(f"Found by a second look inside another: {listing(starred, 12)}")
    if found["names"]:
        lines.append(f"Their names: {listing(found['names'], _MOST_SHOWN)}")
    if figures := _stability(found):
        lines.append(f"Stability of each, from 0 to 1 (above 0.75 it would come back): {figures}")
    if len(found["clusters_by_level"]) > 1:
        lines.append(f"Clusters at each level: {', '.join(map(str, found['clusters_by_level']))}")
    if named := [
        f"{own} {name}" for own, name in zip(names, found["suggested_names"] or (), strict=False) if name
    ]:
        lines.append(f"Suggested names: {listing(named, _MOST_SHOWN)}")
    lines += [doubt["note"] for doubt in found["doubts"][:5]]
    if found["n_clusters"] > 1 and found["annotations"]:
        shares = [
            f"{row['annotation']} {row['strength']:.0%} (n = {row['n']:,}{' samples' * ('unit' in row)})"
            for row in found["annotations"]
            if row["kind"] != "follow-up"
        ]
        lines += [f"Variation that the clusters explain: {listing(shares, 6)}"] * bool(shares)
    if found["survival"] and found["survival"]["p_value"] is not None:
        lines += survival_lines(found["survival"], list(map(str, names)))
    lines += found["hints"]
    return lines + (_against_known(found["known"], found["names"]) if found["known"] else [])


def as_text(methods: dict[str, Clusters], run: dict[str, Any]) -> str:
    lines = [*opening(methods, run), ""]
    lines += [f"Revised: {revision['sentence']}" for revision in run.get("revisions", ())]
    lines += _files(run["input"].get("files", []))
    for method, found in run["methods"].items():
        count, sizes = found["n_clusters"], listing(list(map(str, found["sizes"])), _MOST_SHOWN)
        rest = f"; {found['n_unassigned']} in none" if found["n_unassigned"] else ""
        lines.append(f"{method}: {count} {'clusters' if count > 1 else 'cluster'} of {sizes} items{rest}")
        if method != next(iter(methods)):
            lines.append(f"  {count_of_clusters(methods[method])}")
        lines += [f"  {line}" for line in _details(found)]
    # The methods share a graph and its splits, so only their differences say anything.
    lines += [
        f"{' and '.join(pair['methods'])} draw some clusters differently (ARI {pair['ari']:.2f})."
        for pair in run["agreement"]
        if pair["ari"] < 0.9
    ]
    return "\n".join(lines)
