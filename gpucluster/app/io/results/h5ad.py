"""The result inside the user's own AnnData object."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from gpucluster.app.io.results.tables import Clusters
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

_METHODS = "macrostate|potts|stochastic"


def _rows_of(names: pd.Index, ids: pd.Index, *, partial: bool) -> Host:
    """Find each observation among the result's items, or −1."""
    if names.equals(ids):
        return np.arange(len(ids))
    if not ids.has_duplicates:
        rows = ids.get_indexer(names)
        if (rows >= 0).all() or (partial and (rows >= 0).any()):
            return rows
    raise InputError("The AnnData object's obs_names are not all among this result's ids, or those repeat.")


def _names_under(key: str) -> re.Pattern[str]:
    """Match what `annotate` writes under `key`. The first group is the name without its ending."""
    return re.compile(
        rf"({re.escape(key)}(?:_(?:{_METHODS}))?)(?:_certainty|_group|_memberships|_markers|_level_\d+)?"
    )


def our_columns(names: list[str]) -> list[str]:
    """List the columns of obs that `annotate` has written, under its usual key or any other."""
    certain = [name.removesuffix("_certainty") for name in names if name.endswith("_certainty")]
    keys = ["gpucluster", *(key for key in certain if f"{key}_level_0" in names)]
    return [name for name in names if any(_names_under(key).fullmatch(name) for key in keys)]


def _forget(adata: Any, key: str) -> None:
    """Remove what an earlier call wrote under `key`, and scanpy's colours for it."""
    ours = _names_under(key)
    adata.obsm.pop(f"X_{key}_map", None)
    for part, ending in ((adata.obs, ""), (adata.obsm, ""), (adata.uns, ""), (adata.uns, "_colors")):
        for name in list(part):
            found = ours.fullmatch(str(name).removesuffix(ending))
            # Another call may have had a key such as gpucluster_potts for its own.
            if found and (found[1] == key or found[1] not in adata.uns):
                del part[name]


def _categories(labels: Host, names: list[str] | None = None) -> pd.Categorical:
    """Categories are the numbers as text, unless there are `names`, and −1 is a missing value."""
    names = names or list(map(str, range(labels.max() + 1)))
    return pd.Categorical.from_codes(labels, names).remove_unused_categories()


def _within(parents: pd.Series, labels: Host) -> pd.Categorical:
    """Name the items `parent,cluster`. Those in no cluster keep their parent's name.

    Parents that share a cluster are named together, as in `0-1,2`, so that the cluster stays whole.
    """
    parents = parents.astype("category")
    codes, names = parents.cat.codes.to_numpy(), np.array(list(map(str, parents.cat.categories)), object)
    labels = np.where(codes < 0, -1, labels)
    holds = np.zeros((len(names), labels.max() + 1), bool)
    holds[codes[labels >= 0], labels[labels >= 0]] = True
    families = connected_components(holds @ holds.T)[1]
    eldest = np.unique(families, return_index=True)[1][families]
    leads = np.where(labels >= 0, np.append(eldest, -1)[codes], codes)
    pairs, places = np.unique(np.column_stack([leads, labels]), axis=0, return_inverse=True)
    spelt = [
        names[parent] if own < 0 else f"{'-'.join(names[eldest == parent])},{own}"
        for parent, own in pairs
        if parent >= 0
    ]
    return pd.Categorical.from_codes(places.ravel() - (pairs[0, 0] < 0), spelt)


def _ranked_genes(adata: Any, found: Clusters, key: str, groups: dict[int, str]) -> dict[str, Any] | None:
    """Lay out the markers as `scanpy.tl.rank_genes_groups` does, which needs equally many for each group."""
    markers = found.markers
    if "z" not in markers:
        return None
    use_raw = adata.raw is not None and not markers["feature"].isin(adata.var_names).all()
    known = (adata.raw if use_raw else adata).var_names
    column = max(("feature", "symbol"), key=lambda name: markers[name].isin(known).sum())
    markers = markers[markers[column].isin(known) & markers["cluster"].isin(groups)]
    if markers.empty:
        return None
    tables = {groups[cluster]: own for cluster, own in markers.groupby("cluster")}
    count = min(map(len, tables.values()))
    fields = {
        "names": column,
        "scores": "z",
        "logfoldchanges": "log2_fold_change",
        "pvals": "p_value",
        "pvals_adj": "p_adjusted",
    }
    ranked: dict[str, Any] = {
        field: np.rec.fromarrays(
            [own[name].to_numpy(object if field == "names" else float)[:count] for own in tables.values()],
            dtype=[(group, object if field == "names" else float) for group in tables],
        )
        for field, name in fields.items()
    }
    return ranked | {
        "params": {
            "groupby": key,
            "reference": "rest",
            "method": "wilcoxon",
            "use_raw": use_raw,
            "corr_method": "benjamini-hochberg",
            "tool": "gpucluster",
        }
    }


def _write_markers(adata: Any, found: Clusters, key: str, labels: Host) -> None:
    pairs = (
        pd.DataFrame({"cluster": labels, "group": adata.obs[key].to_numpy()})[labels >= 0]
        .dropna()
        .drop_duplicates()
    )
    groups = dict(pairs.drop_duplicates("cluster", keep=False).itertuples(index=False))
    earlier = adata.uns.get("rank_genes_groups", {}).get("params", {})
    if earlier.get("tool") == "gpucluster" and earlier.get("groupby") == key:
        del adata.uns["rank_genes_groups"]
    adata.uns.pop(f"dendrogram_{key}", None)  # scanpy's plots would reuse it
    if (ranked := _ranked_genes(adata, found, key, groups)) is not None:
        adata.uns[f"{key}_markers"] = ranked
        if "rank_genes_groups" not in adata.uns or earlier.get("tool") == "gpucluster":
            adata.uns["rank_genes_groups"] = ranked


def annotate(
    adata: Any,
    methods: dict[str, Clusters],
    run: dict[str, Any],
    key: str,
    parent: str | None = None,
    rows: Host | None = None,
    places: Host | None = None,
) -> None:
    """Write clusters into an AnnData object.

    `rows` gives each observation's item, or −1; else the ids do. `places` are the items' on the map.
    """
    method, first = next(iter(methods.items()))
    if parent is not None and parent not in adata.obs:
        raise InputError(f"parent={parent!r} is no column of obs, which has: {listing(list(adata.obs), 12)}.")
    parents = None if parent is None else adata.obs[parent].copy()
    partial = parent is not None or bool(run["settings"].get("subset"))
    if rows is None:
        rows = _rows_of(pd.Index(adata.obs_names), first.labels.index, partial=partial)

    def named(labels: pd.Series, names: list[str] | None = None) -> pd.Categorical:
        own = np.where(rows >= 0, labels.to_numpy()[rows], -1)
        return _categories(own, names) if parents is None else _within(parents, own)

    _forget(adata, key)
    others = {f"{key}_{own}": found for own, found in methods.items() if len(methods) > 1}
    for name, found in {key: first, **others}.items():
        adata.obs[name] = named(found.labels, found.names)
        adata.obs[f"{name}_certainty"] = np.where(rows >= 0, found.certainty.to_numpy()[rows], np.nan)
        adata.obsm[f"{name}_memberships"] = found.memberships.to_numpy()[rows] * (rows >= 0)[:, None]
    if places is not None:
        adata.obsm[f"X_{key}_map"] = np.where(rows[:, None] >= 0, places[rows], np.nan)
    if first.groups is not None:
        adata.obs[f"{key}_group"] = named(first.groups)
    for level, labels in first.levels.items():
        adata.obs[f"{key}_{level}"] = named(labels)
    parameters = {
        "method": method,
        "random_state": run["seed"],
        "resolution": run["settings"].get("resolution") or 1.0,
    }
    adata.uns[key] = {"params": parameters, "explanation": run["methods"][method]["explanation"]}
    _write_markers(adata, first, key, np.where(rows >= 0, first.labels.to_numpy()[rows], -1))
