"""The tables and run.json of a result folder. docs/files.md describes the format."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.io.spreadsheet import read_tsv, write_tsv

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Clusters:
    """What one method found, indexed by id."""

    labels: pd.Series
    memberships: pd.DataFrame
    markers: pd.DataFrame

    @classmethod
    def of(cls, ids: list[str], labels: Any, memberships: Any, markers: pd.DataFrame) -> "Clusters":
        index = pd.Index(ids, name="id")
        return cls(pd.Series(labels, index, name="cluster"), pd.DataFrame(memberships, index), markers)

    @property
    def certainty(self) -> pd.Series:
        """Each item's membership of its own cluster; 0 for an item in none."""
        own = self.memberships.to_numpy()[np.arange(len(self.labels)), self.labels.to_numpy()]
        return pd.Series(own, self.labels.index, name="certainty")


@dataclass(frozen=True, eq=False)
class Result:
    """A result folder. `labels`, `memberships` and `markers` are those of the first method."""

    methods: dict[str, Clusters]
    run: dict[str, Any]
    """The content of run.json."""

    @property
    def _first(self) -> Clusters:
        return next(iter(self.methods.values()))

    @property
    def labels(self) -> pd.Series:
        return self._first.labels

    @property
    def memberships(self) -> pd.DataFrame:
        return self._first.memberships

    @property
    def markers(self) -> pd.DataFrame:
        return self._first.markers

    def annotate(self, adata: Any, key: str = "gpucluster") -> None:
        """Add `obs[key]`, `obs[key + "_certainty"]` and `obsm[key + "_memberships"]` to an AnnData object.

        Items are matched by id. With several methods, each also gets `key + "_" + method`.
        """
        names, ids = pd.Index(adata.obs_names), self.labels.index
        if not names.equals(ids) and (ids.has_duplicates or not names.isin(ids).all()):
            raise ValueError(
                "The AnnData object's obs_names are not all among this result's ids, or those repeat."
            )
        rows = np.arange(len(ids)) if names.equals(ids) else ids.get_indexer(names)
        others = {f"{key}_{method}": found for method, found in self.methods.items() if len(self.methods) > 1}
        for name, found in {key: self._first, **others}.items():
            categories = [str(cluster) for cluster in found.memberships.columns]
            adata.obs[name] = pd.Categorical.from_codes(found.labels.to_numpy()[rows], categories)
            adata.obs[f"{name}_certainty"] = found.certainty.to_numpy()[rows]
            adata.obsm[f"{name}_memberships"] = found.memberships.to_numpy()[rows]


def _file(table: str, method: str, methods: Any) -> str:
    return f"{table}.tsv" if method == next(iter(methods)) else f"{table}-{method}.tsv"


def write_tables(result: Result, folder: Path) -> None:
    ids = {"id": result.labels.index}
    labels = pd.DataFrame(
        {**ids, "cluster": result.labels.to_numpy(), "certainty": result._first.certainty.to_numpy()}
    )
    for method, found in result.methods.items():
        if len(result.methods) > 1:
            labels[method] = found.labels.to_numpy()
        shares = {f"cluster_{cluster}": column.to_numpy() for cluster, column in found.memberships.items()}
        write_tsv(
            pd.DataFrame({**ids, **shares}), folder / _file("memberships", method, result.methods), ["id"]
        )
        write_tsv(found.markers, folder / _file("markers", method, result.methods), ["feature"])
    write_tsv(labels, folder / "labels.tsv", ["id"])


def write_run(result: Result, folder: Path) -> None:
    """Write run.json last, with the names of the files that belong to the result."""
    run = {
        "format_version": FORMAT_VERSION,
        **result.run,
        "files": sorted(file.name for file in folder.iterdir()),
    }
    (folder / "run.json").write_text(
        json.dumps(run, indent=2, allow_nan=False, default=str) + "\n", encoding="utf-8"
    )


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder that the command wrote."""
    folder = Path(folder).expanduser()
    if not (folder / "run.json").is_file():
        raise FileNotFoundError(f"{folder} is not a gpucluster result: it has no run.json.")
    try:
        run = json.loads((folder / "run.json").read_bytes())
        if (version := run["format_version"]) <= FORMAT_VERSION:
            labels = read_tsv(folder / "labels.tsv", ["id"])
            return Result({method: _clusters(folder, run, labels, method) for method in run["methods"]}, run)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"The result in {folder} is damaged: {error!r}.") from error
    raise ValueError(f"{folder} is in format {version}, from a later gpucluster. Upgrade to open it.")


def _clusters(folder: Path, run: dict[str, Any], labels: pd.DataFrame, method: str) -> Clusters:
    memberships = read_tsv(folder / _file("memberships", method, run["methods"]), ["id"])
    if len(labels) != run["input"]["n_items"] or not memberships["id"].equals(labels["id"]):
        raise ValueError("its tables do not list the same items")
    markers = read_tsv(folder / _file("markers", method, run["methods"]), ["feature"])
    column = labels[method if method in labels else "cluster"].to_numpy()
    return Clusters.of(labels["id"].tolist(), column, memberships.iloc[:, 1:].to_numpy(float), markers)
