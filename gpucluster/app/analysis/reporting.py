"""Gather what the report and the plots are drawn from."""

from functools import partial

import numpy as np

from gpucluster.app.analysis.description import Description
from gpucluster.app.analysis.study import Study
from gpucluster.app.analysis.trees import Trees
from gpucluster.app.interpretation.markers import symbols_of
from gpucluster.app.interpretation.siblings import feature_columns, feature_rows
from gpucluster.app.io.table import Table
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.report.data import MethodData, ReportData
from gpucluster.structure.levels import PlacedItems


def report_data(
    table: Table,
    genes: PreparedItems,
    placed: PlacedItems,
    study: Study,
    trees: Trees,
    described: dict[str, Description],
) -> ReportData:
    sets = study.gene_sets
    methods = {
        method: MethodData(
            tree=trees[method],
            marker_numbers=own.marker_numbers,
            means=own.sums.values / own.sums.sizes[:, None],
            shares=own.sums.detected / own.sums.sizes[:, None],
        )
        for method, own in described.items()
    }
    item_symbols = symbols_of(table.rows, table.about_rows if genes.are_genes else None)
    return ReportData(
        rows=study.rows,
        profiles=genes.profiles,
        features=[study.features.symbols[at] for at in genes.scale.features],
        measured=partial(feature_columns, values=genes.raw, steps=genes.scale),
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
