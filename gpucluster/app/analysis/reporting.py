"""Gather what the report and the plots are drawn from."""

from functools import partial

import numpy as np

from gpucluster.app.analysis.description import Description
from gpucluster.app.analysis.study import Study
from gpucluster.app.analysis.trees import Trees
from gpucluster.app.interpretation.markers import symbols_of
from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster.app.interpretation.siblings import Batches, feature_columns, feature_rows
from gpucluster.app.io.table import Table
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.report.data import MethodData, ReportData
from gpucluster.graph.partitions import indicator
from gpucluster.structure.levels import PlacedItems
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Device, Host


def _corrected_columns(
    backend: ApplicationBackend, items: Host, columns: Host, *, genes: PreparedItems, batches: Batches | None
) -> Device:
    block = feature_columns(backend, items, columns, genes.raw, genes.scale)
    if batches is None:
        return block
    return block - backend.to_device(batches.offsets[:, columns][batches.of_item[items]])


def _corrected_means(sums: FeatureSums, labels: Host, batches: Batches | None) -> Host:
    if batches is None:
        return sums.means
    counts = (indicator(labels).T @ indicator(batches.of_item)).toarray()
    return sums.means - counts @ batches.offsets / sums.sizes[:, None]


def report_data(
    table: Table,
    genes: PreparedItems,
    placed: PlacedItems,
    study: Study,
    trees: Trees,
    described: dict[str, Description],
) -> ReportData:
    sets = study.gene_sets
    batches = None if genes.are_genes else study.batches_beside(next(iter(trees.values())).labels)
    measured = partial(_corrected_columns, genes=genes, batches=batches)
    methods = {
        method: MethodData(
            tree=trees[method],
            marker_numbers=own.marker_numbers,
            means=_corrected_means(own.sums, trees[method].labels, batches),
            shares=own.sums.detected / own.sums.sizes[:, None],
        )
        for method, own in described.items()
    }
    item_symbols = symbols_of(table.rows, table.about_rows if genes.are_genes else None)
    return ReportData(
        rows=study.rows,
        profiles=genes.profiles if batches is None else partial(measured, columns=genes.scale.features),
        features=[study.features.symbols[at] for at in genes.scale.features],
        measured=measured,
        methods=methods,
        placed=placed,
        annotations=study.annotations,
        has_many_zeros=genes.kind is not None and genes.kind.overview.kind.many_zeros and not genes.are_genes,
        item_symbols=None if item_symbols is table.rows else item_symbols,
        all_features=study.features,
        measured_rows=partial(feature_rows, values=genes.raw, steps=genes.scale),
        in_gene_sets=np.empty(0, int) if sets is None or sets.of_items else sets.listed(),
        map_places=None if table.map_places is None else table.map_places[study.rows],
        are_cells=study.are_cells,
    )
