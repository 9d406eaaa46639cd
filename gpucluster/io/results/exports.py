"""Results in the formats of other programs."""

import csv
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.io.results.spreadsheet import as_text
from gpucluster.io.results.tables import Clusters
from gpucluster.io.table import Table
from gpucluster.io.text.encodings import optional
from gpucluster_backends.arrays import (
    densified,
    fetch,
)


def _names(result: Clusters) -> list[str]:
    return [f"cluster_{label}" if label >= 0 else "unassigned" for label in result.labels]


def write_cls(methods: dict[str, Clusters], run: dict[str, Any], table: Table, folder: Path) -> None:
    """GenePattern and GSEA classes, in the order of the input."""
    codes, classes = pd.factorize(np.array(_names(next(iter(methods.values())))))
    lines = [f"{len(codes)} {len(classes)} 1", " ".join(["#", *classes]), " ".join(map(str, codes))]
    (folder / "clusters.cls").write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_cdt(methods: dict[str, Clusters], run: dict[str, Any], table: Table, folder: Path) -> None:
    """The input's values for TreeView: an item to a row, by cluster and falling certainty."""
    result, values = next(iter(methods.values())), fetch(table.values)
    labels, names = result.labels.to_numpy(), _names(result)
    order = np.lexsort((-result.memberships.to_numpy().max(axis=1), labels, labels < 0))
    ids = as_text(" ".join(name.split()) for name in table.rows)
    with (folder / "clusters.cdt").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(["ID", "NAME", "GWEIGHT", *as_text(table.columns)])
        writer.writerow(["EWEIGHT", "", "", *[1] * len(table.columns)])
        for start in range(0, len(order), 256):
            rows = order[start : start + 256]
            for row, cells in zip(rows, densified(values[rows]).tolist(), strict=True):
                writer.writerow(
                    [
                        ids[row],
                        f"{names[row]} {ids[row]}",
                        1,
                        *("" if value != value else value for value in cells),
                    ]
                )


def annotate(adata: Any, methods: dict[str, Clusters], run: dict[str, Any], key: str) -> None:
    """Write clusters into an AnnData object.

    Categories are the numbers as text, and −1 is a missing value.
    """
    names, (method, first) = pd.Index(adata.obs_names), next(iter(methods.items()))
    ids = first.labels.index
    if not names.equals(ids) and (ids.has_duplicates or not names.isin(ids).all()):
        raise ValueError(
            "The AnnData object's obs_names are not all among this result's ids, or those repeat."
        )
    rows = np.arange(len(ids)) if names.equals(ids) else ids.get_indexer(names)

    def put(name: str, labels: pd.Series) -> None:
        adata.obs[name] = pd.Categorical.from_codes(
            labels.to_numpy()[rows], list(map(str, range(labels.max() + 1)))
        )
        adata.uns.pop(f"{name}_colors", None)  # scanpy's colours for an earlier clustering

    others = {f"{key}_{own}": found for own, found in methods.items() if len(methods) > 1}
    for name, found in {key: first, **others}.items():
        put(name, found.labels)
        adata.obs[f"{name}_certainty"] = found.certainty.to_numpy()[rows]
        adata.obsm[f"{name}_memberships"] = found.memberships.to_numpy()[rows]
    for name in [name for name in adata.obs if re.fullmatch(rf"{re.escape(key)}_level_\d", str(name))]:
        del adata.obs[name]
    for level, labels in first.levels.items():
        put(f"{key}_{level}", labels)
    parameters = {
        "method": method,
        "random_state": run["seed"],
        "resolution": run["settings"].get("resolution") or 1.0,
    }
    adata.uns[key] = {"params": parameters, "explanation": run["methods"][method]["explanation"]}


def write_h5ad(methods: dict[str, Clusters], run: dict[str, Any], table: Table, folder: Path) -> None:
    """An AnnData file of the input, items as observations, with the clusters in `obs` and `obsm`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # repeated ids have been reported already
        frames = (pd.DataFrame(index=pd.Index(names, dtype=object)) for names in (table.rows, table.columns))
        data = optional("anndata").AnnData(fetch(table.values), *frames)
        annotate(data, methods, run, "gpucluster")
        data.write_h5ad(folder / "clusters.h5ad")


EXPORTS = {"cls": write_cls, "cdt": write_cdt, "h5ad": write_h5ad}
