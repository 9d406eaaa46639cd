"""The tables and run.json of a result folder. docs/files.md describes the format."""

import json
import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from gpucluster.app.io.ownership import checksum
from gpucluster.app.io.results.folder import recover
from gpucluster.app.io.results.spreadsheet import as_text, read_numbers, read_tsv, write_shares, write_tsv
from gpucluster.structure.claims import find_groups, level_of
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

FORMAT_VERSION = 5
DAMAGE = (ValueError, KeyError, TypeError, EOFError, BadZipFile, zlib.error, NotImplementedError, TokenError)
"""What the readers of JSON, tables and npz files raise for a damaged one."""

_TEXT = [
    *("id", "feature", "symbol", "gene_set", "genes", "markers", "trait", "class"),
    *("name", "sibling_name", "suggested_name"),
]
_RESAMPLES = "resamples-by-k.npz"
_SPLIT_COLUMNS = ["level", "parent", "n_items", "p_value"]


class ResamplesByK(NamedTuple):
    """What the consensus matrices are made from."""

    rows: Host
    """The items that were resampled."""
    labelings: Host
    """(numbers of clusters, resamples, those items), with −1 for an item that a resample left out."""


@dataclass(frozen=True, eq=False)
class Clusters:
    """What one method found, indexed by id."""

    labels: pd.Series
    memberships: pd.DataFrame
    markers: pd.DataFrame
    levels: pd.DataFrame
    level_markers: pd.DataFrame
    """`markers` for every level."""
    splits: pd.DataFrame
    stability: pd.Series
    """For each cluster; NaN where no resamples were run."""
    names: list[str] | None = None
    """What the user calls the clusters."""
    sibling_markers: pd.DataFrame | None = None
    enrichment: pd.DataFrame | None = None
    profiles: pd.DataFrame | None = None
    hubs: pd.DataFrame | None = None
    traits: pd.DataFrame | None = None
    by_k: pd.DataFrame | None = None
    labels_by_k: pd.DataFrame | None = None
    resamples_by_k: ResamplesByK | None = None

    @classmethod
    def of(
        cls,
        index: pd.Index,
        labels: Host,
        memberships: Host,
        levels: Host,
        level_markers: pd.DataFrame,
        splits: pd.DataFrame,
    ) -> "Clusters":
        own = level_markers["level"] == level_of(levels, labels)
        return cls(
            pd.Series(labels, index, name="cluster"),
            pd.DataFrame(memberships, index, copy=False),
            level_markers[own].drop(columns="level").reset_index(drop=True),
            pd.DataFrame(levels.T, index, [f"level_{level}" for level in range(len(levels))]),
            level_markers,
            splits,
            pd.Series(np.nan, pd.RangeIndex(labels.max() + 1, name="cluster"), name="stability"),
        )

    def described(self, stability: Any, names: list[str] | None, **tables: Any) -> "Clusters":
        own = pd.Series(np.array(stability, float), self.stability.index, name="stability")
        return replace(self, stability=own, names=names, **tables).with_names_in_tables()

    def with_names_in_tables(self) -> "Clusters":
        """If the clusters have names, add those as the last columns of the tables by cluster."""
        if self.names is None:
            return self
        names, tables = dict(enumerate(self.names)), {}
        for field in ("markers", "level_markers", "sibling_markers", "enrichment", "hubs", "traits"):
            if (table := getattr(self, field)) is None:
                continue
            # Another level numbers its clusters otherwise.
            clusters = (
                table["cluster"].where(table["level"] == self.level) if "level" in table else table["cluster"]
            )
            tables[field] = table.assign(name=clusters.map(names).fillna("").astype(str))
            if "sibling" in table:
                tables[field]["sibling_name"] = table["sibling"].map(names).fillna("").astype(str)
        return replace(self, **tables)

    @property
    def spelt(self) -> list[str]:
        """Each cluster's name."""
        return self.names or list(map(str, self.stability.index))

    @property
    def level(self) -> int:
        """The level that `labels` is."""
        return level_of(self.levels.to_numpy().T, self.labels.to_numpy())

    @cached_property
    def groups(self) -> pd.Series | None:
        """The level at which deep valleys set all parts apart; None where those were not measured."""
        groups = find_groups(self.splits, self.levels.to_numpy().T, self.labels.to_numpy())
        return None if groups is None else pd.Series(groups, self.labels.index, name="group")

    def best_markers(self, count: int) -> pd.DataFrame:
        """Each cluster's first markers, without any that are lowered in it."""
        best = self.markers[self.markers["rank"] <= count]
        return best[best["z"] > 0] if "z" in best else best

    @property
    def certainty(self) -> pd.Series:
        """Each item's membership of its own cluster; 0 for an item in none."""
        own = self.memberships.to_numpy()[np.arange(len(self.labels)), self.labels.to_numpy()]
        return pd.Series(own, self.labels.index, name="certainty")


def _file(table: str, method: str, methods: Any) -> str:
    return f"{table}.tsv" if method == next(iter(methods)) else f"{table}-{method}.tsv"


def _summary(found: Clusters, record: dict[str, Any]) -> pd.DataFrame:
    """A row for each cluster, for people. Nothing is read back from it."""
    best = found.best_markers(10).groupby("cluster")["symbol" if "symbol" in found.markers else "feature"]
    return pd.DataFrame(
        {
            "name": found.spelt,
            "size": record["sizes"],
            "stability": found.stability,
            "suggested_name": [
                name or "" for name in record.get("suggested_names") or [""] * len(found.spelt)
            ],
            "markers": best.agg(" ".join).reindex(found.stability.index, fill_value=""),
        }
    ).reset_index()


def _further_tables(found: Clusters) -> dict[str, pd.DataFrame]:
    profiles = (
        None if found.profiles is None else found.profiles.set_axis(as_text(found.profiles.columns), axis=1)
    )
    tables = {
        "sibling-markers": found.sibling_markers,
        "enrichment": found.enrichment,
        "hubs": found.hubs,
        "traits": found.traits,
        "by-k": None if found.by_k is None else found.by_k.reset_index(),
        "labels-by-k": None
        if found.labels_by_k is None
        else found.labels_by_k.add_prefix("k_").reset_index(),
        "profiles": None if profiles is None else profiles.reset_index(allow_duplicates=True),
    }
    return {name: table for name, table in tables.items() if table is not None}


def write_tables(methods: dict[str, Clusters], run: dict[str, Any], folder: Path) -> None:
    first = next(iter(methods.values()))
    labels = pd.DataFrame({"cluster": first.labels, "certainty": first.certainty.round(9)})
    for method, found in methods.items():
        if len(methods) > 1:
            labels[method] = found.labels.to_numpy()
        write_shares(found.memberships.add_prefix("cluster_"), folder / _file("memberships", method, methods))
        write_tsv(found.markers, folder / _file("markers", method, methods), _TEXT)
        write_tsv(found.levels.reset_index(), folder / _file("levels", method, methods), ["id"])
        write_tsv(found.level_markers, folder / _file("level-markers", method, methods), _TEXT)
        write_tsv(found.splits, folder / _file("splits", method, methods), [])
        write_tsv(_summary(found, run["methods"][method]), folder / _file("summary", method, methods), _TEXT)
        for name, table in _further_tables(found).items():
            write_tsv(table, folder / _file(name, method, methods), [] if name == "profiles" else _TEXT)
        if mixtures := run["methods"][method].get("mixtures"):
            counts = pd.DataFrame(
                mixtures["counts"], pd.Index(mixtures["samples"], name="sample")
            ).add_prefix("cluster_")
            write_tsv(counts.reset_index(), folder / _file("mixtures", method, methods), ["sample"])
        if batches := run["methods"][method].get("batches"):
            counts = pd.DataFrame(batches["counts"], pd.Index(batches["names"], name="batch")).add_prefix(
                "cluster_"
            )
            write_tsv(counts.reset_index(), folder / _file("batches", method, methods), ["batch"])
        if cox := (run["methods"][method].get("survival") or {}).get("cox"):
            ratios = pd.DataFrame(cox["rows"])
            if found.names is not None and len(ratios):
                ratios["name"] = [found.names[cluster] for cluster in ratios["cluster"]]
            if len(ratios):
                write_tsv(ratios, folder / _file("hazard-ratios", method, methods), _TEXT)
    if first.resamples_by_k is not None:
        np.savez_compressed(folder / _RESAMPLES, **first.resamples_by_k._asdict())
    if first.names is not None:
        labels["name"] = np.array([*first.names, ""], object)[first.labels]
    if first.groups is not None:
        labels["group"] = first.groups.to_numpy()
    write_tsv(labels.reset_index(), folder / "labels.tsv", _TEXT)
    if rows := [
        {"method": method, **row}
        for method, found in run["methods"].items()
        for row in found.get("annotations", ())
    ]:
        write_tsv(pd.DataFrame(rows), folder / "annotations.tsv", ["annotation"])


def _with_untested(methods: dict[str, Any], mark: float | None) -> dict[str, Any]:
    """An annotation that was not tested has the p-value NaN, which JSON must write as null."""

    def marked(row: dict[str, Any]) -> dict[str, Any]:
        return row | {"p_value": mark} if pd.isna(row["p_value"]) else row

    return {
        method: own | ({"annotations": list(map(marked, own["annotations"]))} if "annotations" in own else {})
        for method, own in methods.items()
    }


def write_run(run: dict[str, Any], folder: Path) -> None:
    """Write run.json last, with the names of the files that belong to the result."""
    checksums = {file.name: checksum(file) for file in sorted(folder.iterdir())}
    run = run | {"format_version": FORMAT_VERSION, "files": list(checksums), "checksums": checksums}
    run["methods"] = _with_untested(run["methods"], None)
    (folder / "run.json").write_text(
        json.dumps(run, indent=2, allow_nan=False, default=str) + "\n", encoding="utf-8"
    )


def read_folder(folder: Path) -> tuple[dict[str, Clusters], dict[str, Any]]:
    recover(folder)
    if not (folder / "run.json").is_file():
        raise FileNotFoundError(f"{folder} is not a gpucluster result: it has no run.json.")
    try:
        run = json.loads((folder / "run.json").read_bytes())
        if (version := run["format_version"]) <= FORMAT_VERSION:
            run["methods"] = _with_untested(run["methods"], math.nan)
            labels = read_tsv(folder / "labels.tsv", ["id"])
            return {method: _clusters(folder, run, labels, method) for method in run["methods"]}, run
    except DAMAGE as error:
        raise InputError(f"The result in {folder} is damaged: {error!r}.") from error
    raise InputError(f"{folder} is in format {version}, from a later gpucluster. Upgrade to open it.")


def _clusters(folder: Path, run: dict[str, Any], labels: pd.DataFrame, method: str) -> Clusters:
    def table(name: str, *text_columns: str) -> pd.DataFrame:
        return read_tsv(folder / _file(name, method, run["methods"]), list(text_columns))

    def by_item(name: str) -> Host:
        found = table(name, "id")
        if len(labels) != run["input"]["n_items"] or not found["id"].equals(labels["id"]):
            raise InputError("its tables do not list the same items")
        return found.iloc[:, 1:].to_numpy()

    own = labels[method if method in labels else "cluster"].to_numpy()
    index, memberships = pd.Index(labels["id"].tolist(), name="id"), by_item("memberships").astype(float)
    if run["format_version"] == 1:
        markers = table("markers", "feature")  # it has one level, and no p-values
        markers.insert(0, "level", 0)
        return Clusters.of(index, own, memberships, own[None], markers, pd.DataFrame(columns=_SPLIT_COLUMNS))
    found = Clusters.of(
        index, own, memberships, by_item("levels").T, table("level-markers", *_TEXT), table("splits")
    )
    record, tables = run["methods"][method], dict[str, Any]()
    for name in ("sibling-markers", "enrichment", "hubs", "traits"):
        if _file(name, method, run["methods"]) in run["files"]:
            tables[name.replace("-", "_")] = table(name, *_TEXT)
    if (name := _file("profiles", method, run["methods"])) in run["files"]:
        tables["profiles"] = read_numbers(folder / name).rename_axis("cluster")
    if _file("by-k", method, run["methods"]) in run["files"]:
        tables["by_k"] = by_k = table("by-k").set_index("k").astype(float)
        tables["labels_by_k"] = pd.DataFrame(by_item("labels-by-k"), index, by_k.index)
        with np.load(folder / _RESAMPLES, allow_pickle=False) as stored:
            tables["resamples_by_k"] = ResamplesByK(**stored)
    return found.described(record.get("stability", found.stability), record.get("names"), **tables)
