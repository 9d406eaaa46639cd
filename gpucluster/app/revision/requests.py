"""Check what a revision asks for against the result, before any work is done."""

from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from gpucluster.app.io.annotations import read_table
from gpucluster.app.io.reading import naming
from gpucluster.app.io.results.spreadsheet import as_typed
from gpucluster.app.io.results.tables import Clusters
from gpucluster.sentences import listing
from gpucluster_backends.errors import InputError

_MOST_LISTED = 60


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def checked_level(found: Clusters, level: Any) -> int:
    """A level is its number, or the name of its column."""
    columns = list(found.levels)
    if isinstance(level, str) and level in columns:
        return columns.index(level)
    if _is_whole(level) and 0 <= level < len(columns):
        return int(level)
    levels = [f"{at} ({count} clusters)" for at, count in enumerate(found.levels.max() + 1)]
    raise InputError(f"There is no level {level!r}. The levels are: {listing(levels, _MOST_LISTED)}.")


def checked_k(found: Clusters, k: Any) -> int:
    if found.by_k is None:
        raise InputError(f"This result has no consensus for k = {k!r}, since its job had no k_range.")
    if not _is_whole(k) or k not in found.by_k.index:
        numbers = listing(list(map(str, found.by_k.index)), _MOST_LISTED)
        raise InputError(f"This result has no consensus for k = {k!r}. It has one for: {numbers}.")
    return int(k)


def _cluster_of(found: Clusters, key: Any) -> int:
    """Text is a cluster's name, or else its number."""
    numbers = list(map(str, range(len(found.spelt))))
    if isinstance(key, str) and key in found.spelt:
        return found.spelt.index(key)
    if (isinstance(key, str) or _is_whole(key)) and str(key) in numbers:
        return int(key)
    clusters = numbers if found.names is None else [f"{at} ({name})" for at, name in enumerate(found.names)]
    raise InputError(f"There is no cluster {key!r}. The clusters are: {listing(clusters, _MOST_LISTED)}.")


def checked_names(found: Clusters, names: Any) -> list[str]:
    """Return a name for every cluster. One that is left out, or given a blank, keeps the name that it has."""
    if isinstance(names, list | tuple) and len(names) == len(found.spelt):
        names = dict(enumerate(names))
    if not isinstance(names, Mapping | pd.Series):
        raise InputError(
            f"names must be a dict from cluster to name, or a list of all {len(found.spelt)} names in order."
        )
    given: dict[int, str] = {}
    for key, name in names.items():
        cluster = _cluster_of(found, key)
        if not pd.api.types.is_scalar(name):
            raise InputError(f"The name of cluster {key!r} must be one word or phrase, not {name!r}.")
        text = "" if pd.isna(name) else " ".join(str(name).split())
        if text and given.setdefault(cluster, text) != text:
            raise InputError(f"Cluster {key!r} is given two names: {given[cluster]!r} and {text!r}.")
    return [given.get(cluster, name) for cluster, name in enumerate(found.spelt)]


def _as_number(key: str) -> int | str:
    """Read a whole number however it is spelt, as 3 or 3.0. Leave other text."""
    try:
        number = float(key)
    except ValueError:
        return key
    return int(number) if number.is_integer() else key


def read_names(path: Path, found: Clusters) -> pd.Series:
    """Read a table of clusters and their names: its first two columns, or those headed cluster and name."""
    clusters = [*map(str, range(len(found.spelt))), *found.spelt]
    with naming(path):
        table = read_table(path, clusters)
    if len(table.columns) < 2:
        raise InputError(f"{path} needs two columns: a cluster, and its name.")
    rows = [list(map(str, table.columns)), *table.to_numpy().tolist()]
    for at, row in enumerate(rows):  # a title may stand above the headings
        headings = [cell.casefold() for cell in row]
        if "cluster" in headings and "name" in headings:
            keys, names = (table.iloc[at:, headings.index(heading)] for heading in ("cluster", "name"))
            # Under this heading a result's own tables give numbers, which a name such as "3" must not hide.
            return pd.Series(as_typed(names), pd.Index(list(map(_as_number, keys)), dtype=object))
    keys = [key if key in clusters else _as_number(key) for key in table.iloc[:, 0]]
    return pd.Series(as_typed(table.iloc[:, 1]), pd.Index(keys, dtype=object))
