"""Results in the formats of other programs."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.io.results.h5ad_export import H5adExport
from gpucluster.app.io.results.spreadsheet import as_text
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.io.sources.stamps import Stamp
from gpucluster.app.io.table import Table
from gpucluster_backends.arrays import Host, densified, fetch, take_rows

_BLOCK = 1 << 20
"""Values."""


def _names(result: Clusters) -> list[str]:
    return [f"cluster_{label}" if label >= 0 else "unassigned" for label in result.labels]


def write_cls(result: Clusters, folder: Path) -> None:
    """GenePattern and GSEA classes, in the order of the input."""
    codes, classes = pd.factorize(np.array(_names(result)))
    lines = [f"{len(codes)} {len(classes)} 1", " ".join(["#", *classes]), " ".join(map(str, codes))]
    (folder / "clusters.cls").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _cdt_cells(table: Table, rows: Host) -> Iterator[list[Any]]:
    """Yield the values of some rows, with a gap as an empty cell."""
    step = max(1, _BLOCK // len(table.columns))
    for start in range(0, len(rows), step):
        for values in densified(fetch(take_rows(table.values, rows[start : start + step]))):
            yield ["" if value != value else value for value in values.tolist()]


def write_cdt(result: Clusters, table: Table, folder: Path) -> None:
    """The input's values for TreeView: an item to a row, by cluster and falling certainty."""
    labels, names = result.labels.to_numpy(), _names(result)
    order = np.lexsort((-result.memberships.to_numpy().max(axis=1), labels, labels < 0))
    ids = as_text(" ".join(name.split()) for name in table.rows)
    with (folder / "clusters.cdt").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(["ID", "NAME", "GWEIGHT", *as_text(table.columns)])
        writer.writerow(["EWEIGHT", "", "", *[1] * len(table.columns)])
        for row, cells in zip(order, _cdt_cells(table, order), strict=True):
            writer.writerow([ids[row], f"{names[row]} {ids[row]}", 1, *cells])


def _cdt_bytes(table: Table) -> int:
    """Estimate the size from some rows. Zeros are written too, however the input stores them."""
    n_rows = len(table.rows)
    rows = np.random.default_rng(0).permutation(n_rows)[: max(10, _BLOCK // 8 // len(table.columns))]
    n_bytes = sum(len(str(cell)) + 1 for cells in _cdt_cells(table, rows) for cell in cells)
    return int(1.1 * n_bytes * n_rows / len(rows)) + sum(map(len, table.columns))


class Exports(NamedTuple):
    """The exports that a job asks for, and what they are made from."""

    kinds: tuple[str, ...]
    table: Table
    """The items and features that were clustered."""
    h5ad: H5adExport
    stamps: tuple[Stamp, ...]
    """Of the input's files."""

    def check(self) -> int:
        """Raise now whatever would stop an export, and return the bytes that they will take."""
        n_bytes = _cdt_bytes(self.table) if "cdt" in self.kinds else 0
        return n_bytes + (self.h5ad.check(self.table) if "h5ad" in self.kinds else 0)

    def write(
        self, methods: dict[str, Clusters], run: dict[str, Any], places: Host | None, folder: Path
    ) -> None:
        first = next(iter(methods.values()))
        if "cls" in self.kinds:
            write_cls(first, folder)
        if "cdt" in self.kinds:
            write_cdt(first, self.table, folder)
        if "h5ad" in self.kinds:
            self.h5ad.write(methods, run, places, folder / "clusters.h5ad")
        for stamp in self.stamps:
            stamp.check()
