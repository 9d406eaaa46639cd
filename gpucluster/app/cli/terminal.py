"""A run's record as text for the terminal."""

from typing import Any

import pandas as pd

from gpucluster.app.interpretation.survival import who_was_counted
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


def _details(found: dict[str, Any]) -> list[str]:
    lines, names = [found["claims"]], found["names"] or range(found["n_clusters"])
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
    if (survival := found["survival"]) and survival["p_value"] is not None:
        lines.append(f"Survival: log-rank p = {survival['p_value']:.2g}; {who_was_counted(survival)}")
    lines += found["hints"]
    return lines + (_against_known(found["known"], found["names"]) if found["known"] else [])


def as_text(run: dict[str, Any]) -> str:
    lines = [f"Revised: {revision['sentence']}" for revision in run.get("revisions", ())]
    for method, found in run["methods"].items():
        count, sizes = found["n_clusters"], listing(list(map(str, found["sizes"])), _MOST_SHOWN)
        rest = f"; {found['n_unassigned']} in none" if found["n_unassigned"] else ""
        lines.append(f"{method}: {count} {'clusters' if count > 1 else 'cluster'} of {sizes} items{rest}")
        lines += [f"  {line}" for line in _details(found)]
    # The methods share a graph and its splits, so only their differences say anything.
    lines += [
        f"{' and '.join(pair['methods'])} draw some clusters differently (ARI {pair['ari']:.2f})."
        for pair in run["agreement"]
        if pair["ari"] < 0.9
    ]
    return "\n".join(lines)
