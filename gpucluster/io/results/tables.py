"""The tables and run.json of a result folder. docs/files.md describes the format."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.io.results.folder import recover
from gpucluster.io.results.ownership import checksum
from gpucluster.io.results.spreadsheet import read_tsv, write_shares, write_tsv
from gpucluster_backends.arrays import Host

FORMAT_VERSION = 3

_SPLIT_COLUMNS = ["level", "parent", "n_items", "p_value"]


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
        own = level_markers["level"] == int(np.argmax(levels.max(axis=1) == labels.max()))
        return cls(
            pd.Series(labels, index, name="cluster"),
            pd.DataFrame(memberships, index, copy=False),
            level_markers[own].drop(columns="level").reset_index(drop=True),
            pd.DataFrame(levels.T, index, [f"level_{level}" for level in range(len(levels))]),
            level_markers,
            splits,
        )

    @property
    def level(self) -> int:
        """The level that `labels` is."""
        return int(np.argmax(self.levels.max().to_numpy() == self.labels.max()))

    @property
    def certainty(self) -> pd.Series:
        """Each item's membership of its own cluster; 0 for an item in none."""
        own = self.memberships.to_numpy()[np.arange(len(self.labels)), self.labels.to_numpy()]
        return pd.Series(own, self.labels.index, name="certainty")


def _file(table: str, method: str, methods: Any) -> str:
    return f"{table}.tsv" if method == next(iter(methods)) else f"{table}-{method}.tsv"


def write_tables(methods: dict[str, Clusters], run: dict[str, Any], folder: Path) -> None:
    first = next(iter(methods.values()))
    labels = pd.DataFrame({"cluster": first.labels, "certainty": first.certainty.round(9)})
    for method, found in methods.items():
        if len(methods) > 1:
            labels[method] = found.labels.to_numpy()
        write_shares(found.memberships.add_prefix("cluster_"), folder / _file("memberships", method, methods))
        write_tsv(found.markers, folder / _file("markers", method, methods), ["feature"])
        write_tsv(found.levels.reset_index(), folder / _file("levels", method, methods), ["id"])
        write_tsv(found.level_markers, folder / _file("level-markers", method, methods), ["feature"])
        write_tsv(found.splits, folder / _file("splits", method, methods), [])
    write_tsv(labels.reset_index(), folder / "labels.tsv", ["id"])
    if rows := [
        {"method": method, **row}
        for method, found in run["methods"].items()
        for row in found.get("annotations", ())
    ]:
        write_tsv(pd.DataFrame(rows), folder / "annotations.tsv", ["annotation"])


def write_run(run: dict[str, Any], folder: Path) -> None:
    """Write run.json last, with the names of the files that belong to the result."""
    checksums = {file.name: checksum(file) for file in sorted(folder.iterdir())}
    run = run | {"format_version": FORMAT_VERSION, "files": list(checksums), "checksums": checksums}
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
            labels = read_tsv(folder / "labels.tsv", ["id"])
            return {method: _clusters(folder, run, labels, method) for method in run["methods"]}, run
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"The result in {folder} is damaged: {error!r}.") from error
    raise ValueError(f"{folder} is in format {version}, from a later gpucluster. Upgrade to open it.")


def _clusters(folder: Path, run: dict[str, Any], labels: pd.DataFrame, method: str) -> Clusters:
    def table(name: str, *text_columns: str) -> pd.DataFrame:
        return read_tsv(folder / _file(name, method, run["methods"]), list(text_columns))

    def by_item(name: str) -> Host:
        found = table(name, "id")
        if len(labels) != run["input"]["n_items"] or not found["id"].equals(labels["id"]):
            raise ValueError("its tables do not list the same items")
        return found.iloc[:, 1:].to_numpy()

    own = labels[method if method in labels else "cluster"].to_numpy()
    index, memberships = pd.Index(labels["id"].tolist(), name="id"), by_item("memberships").astype(float)
    if run["format_version"] > 1:
        return Clusters.of(
            index, own, memberships, by_item("levels").T, table("level-markers", "feature"), table("splits")
        )
    markers = table("markers", "feature")  # format 1 has one level, and no p-values
    markers.insert(0, "level", 0)
    return Clusters.of(index, own, memberships, own[None], markers, pd.DataFrame(columns=_SPLIT_COLUMNS))
