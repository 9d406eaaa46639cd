"""Results in the formats of other programs."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.io.results.h5ad import write_h5ad
from gpucluster.io.results.spreadsheet import as_text
from gpucluster.io.results.tables import Clusters
from gpucluster.io.table import Table
from gpucluster_backends.arrays import (
    densified,
    fetch,
)


def _names(result: Clusters) -> list[str]:
    return [f"cluster_{label}" if label >= 0 else "unassigned" for label in result.labels]


def write_cls(result: Clusters, folder: Path) -> None:
    """GenePattern and GSEA classes, in the order of the input."""
    codes, classes = pd.factorize(np.array(_names(result)))
    lines = [f"{len(codes)} {len(classes)} 1", " ".join(["#", *classes]), " ".join(map(str, codes))]
    (folder / "clusters.cls").write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_cdt(result: Clusters, table: Table, folder: Path) -> None:
    """The input's values for TreeView: an item to a row, by cluster and falling certainty."""
    values = fetch(table.values)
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


def export(
    kind: str, methods: dict[str, Clusters], run: dict[str, Any], table: Table, source: Any, folder: Path
) -> None:
    """Write clusters.KIND. `table` is the input as it was read from `source`."""
    if kind == "h5ad":
        write_h5ad(methods, run, table, source, folder)
    elif kind == "cdt":
        write_cdt(next(iter(methods.values())), table, folder)
    else:
        write_cls(next(iter(methods.values())), folder)
