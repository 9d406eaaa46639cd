"""The genes' values on the map, as many as the page has room for."""

from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.data import ReportData
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import Host, HostMatrix, entry_rows, is_sparse
from gpucluster_backends.protocol import Backend

MOST_BYTES = 3_200_000
"""Packed. In the page, as text, they take a third more."""
_SHADES = 10
_BYTES_PER_SHADE, _BYTES_PER_GENE = 0.42, 18
_VALUES_AT_ONCE = 1 << 22


def _by_priority(methods: dict[str, Clusters], data: ReportData) -> Host:
    """Order the features that were detected: the gene sets', the markers, and then by their best cluster."""
    markers = []
    numbers = {feature: at for at, feature in enumerate(data.all_features.ids)}
    for method, found in methods.items():
        own, siblings = data.methods[method], found.sibling_markers
        assert siblings is not None
        lateness = found.level_markers["rank"] * np.where(found.level_markers["level"] == found.level, 1, 5)
        markers += [
            pd.Series(lateness.to_numpy(), own.marker_numbers),
            pd.Series(2 * siblings["rank"].to_numpy(), siblings["feature"].map(numbers).to_numpy(int)),
        ]
    listed = pd.concat(markers).sort_values(kind="stable")
    first = next(iter(data.methods.values()))
    others = np.argsort(-np.ptp(first.means, axis=0), kind="stable")
    is_marker = np.isin(data.in_gene_sets, listed.index)
    order = pd.unique(
        np.concatenate(
            [data.in_gene_sets[is_marker], data.in_gene_sets, listed.index[listed <= 250], others]
        ).astype(int)
    )
    return order[first.shares.max(axis=0)[order] > 0]


def _packed_sizes(shares: Host, n_items: int) -> Host:
    """Estimate the bytes from the information in which items have a gene, and in how much of it."""
    shares = np.clip(shares, 1e-9, 1 - 1e-9)
    entropy = -(shares * np.log2(shares) + (1 - shares) * np.log2(1 - shares)) / 8
    return _BYTES_PER_GENE + n_items * (1.45 * entropy + _BYTES_PER_SHADE * shares)


def _columns(backend: Backend, data: ReportData, items: Host, genes: Host) -> HostMatrix:
    """Return (items, genes) in float32, sparse if the input is."""

    def of_part(part: Host) -> HostMatrix:
        rows = data.measured_rows(backend, part)
        return (backend.sparse_columns(rows, genes) if is_sparse(rows) else rows[:, genes]).astype(np.float32)

    step = max(1, _VALUES_AT_ONCE // len(data.all_features.ids))
    return backend.stacked(backend.each(of_part, np.split(items, range(step, len(items), step))))


def _letters(values: HostMatrix) -> tuple[Host, Host, Host]:
    """Return (genes, items) letters from a, and each gene's lowest and highest value."""
    if is_sparse(values) and not (values.data >= 0).all():
        values = values.toarray()
    if is_sparse(values):
        lows, highs = np.zeros(values.shape[1]), np.zeros(values.shape[1], np.float32)
        np.maximum.at(highs, values.indices, values.data)
        shades = np.zeros(values.shape[::-1], np.uint8)
        shades[values.indices, entry_rows(values)] = np.ceil(
            values.data / np.maximum(highs, 1e-30)[values.indices] * _SHADES
        )
    else:
        gaps = np.isnan(values)
        lows, highs = np.where(gaps, np.inf, values).min(axis=0), np.where(gaps, -np.inf, values).max(axis=0)
        shades = (
            np.ceil(np.nan_to_num((values - lows) / np.maximum(highs - lows, 1e-30)) * _SHADES)
            .astype(np.uint8)
            .T.copy()
        )
    shades += ord("a")
    return shades, lows, highs


def genes_on_map(
    run: Run, methods: dict[str, Clusters], data: ReportData, items: Host, room: float
) -> tuple[list[dict[str, Any]], int]:
    """Return the genes that fit in `room` bytes, with a letter for each item, and how many were detected."""
    order, (method, found) = _by_priority(methods, data), next(iter(methods.items()))
    sizes = np.bincount(found.labels.to_numpy() + 1)[1:]
    shares = sizes @ data.methods[method].shares / sizes.sum()
    genes = np.sort(order[np.cumsum(_packed_sizes(shares[order], len(items))) <= room])
    if not len(genes):
        return [], len(order)
    letters, lows, highs = _letters(run.stage("report", _columns, data, items, genes))
    ids, symbols, _ = data.all_features
    return [
        {
            "symbol": symbols[gene],
            "id": ids[gene],
            "range": [f"{low:.3g}", f"{high:.3g}"],
            "shades": own.tobytes().decode(),
        }
        for gene, low, high, own in zip(genes.tolist(), lows.tolist(), highs.tolist(), letters, strict=True)
    ], len(order)
