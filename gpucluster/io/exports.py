"""Results in the formats of other programs."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from gpucluster.io.binary import optional
from gpucluster.io.results import Result
from gpucluster.io.spreadsheet import as_text
from gpucluster.io.table import Table
from gpucluster.structure.markers import dense


def _names(result: Result) -> list[str]:
    return [f"cluster_{label}" if label >= 0 else "unassigned" for label in result.labels]


def write_cls(result: Result, table: Table, folder: Path) -> None:
    """GenePattern and GSEA classes, in the order of the input."""
    codes, classes = pd.factorize(np.array(_names(result)))
    lines = [f"{len(codes)} {len(classes)} 1", " ".join(["#", *classes]), " ".join(map(str, codes))]
    (folder / "clusters.cls").write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_cdt(result: Result, table: Table, folder: Path) -> None:
    """The input's values for TreeView: an item to a row, by cluster and falling certainty."""
    labels, names = result.labels.to_numpy(), _names(result)
    order = np.lexsort((-result.memberships.to_numpy().max(axis=1), labels, labels < 0))
    ids = as_text(" ".join(name.split()) for name in table.rows)
    with (folder / "clusters.cdt").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(["ID", "NAME", "GWEIGHT", *as_text(table.columns)])
        writer.writerow(["EWEIGHT", "", "", *[1] * len(table.columns)])
        for start in range(0, len(order), 256):
            rows = order[start : start + 256]
            for row, values in zip(rows, dense(table.values[rows]).tolist(), strict=True):
                writer.writerow(
                    [
                        ids[row],
                        f"{names[row]} {ids[row]}",
                        1,
                        *("" if value != value else value for value in values),
                    ]
                )


def write_h5ad(result: Result, table: Table, folder: Path) -> None:
    """An AnnData file of the input, items as observations, with the clusters in `obs` and `obsm`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # repeated ids have been reported already
        frames = (pd.DataFrame(index=pd.Index(names, dtype=object)) for names in (table.rows, table.columns))
        data = optional("anndata").AnnData(table.values, *frames)
        result.annotate(data)
        data.write_h5ad(folder / "clusters.h5ad")


EXPORTS = {"cls": write_cls, "cdt": write_cdt, "h5ad": write_h5ad}
