"""Gather what the report and the plots are drawn from."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from gpucluster.app.analysis.description import Description
from gpucluster.app.interpretation.enrichment import GeneSets
from gpucluster.app.interpretation.markers import Features, symbols_of
from gpucluster.app.interpretation.siblings import feature_columns, feature_rows
from gpucluster.app.io.table import Table
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.report.data import MethodData, ReportData
from gpucluster.app.subclusters.tree import ClusterTree
from gpucluster.estimator.base import Clusterer


def report_data(
    table: Table,
    items: PreparedItems,
    features: Features,
    trees: dict[str, ClusterTree],
    models: Mapping[str, Clusterer],
    descriptions: dict[str, Description],
    annotations: dict[str, pd.Series],
    sets: GeneSets | None,
    are_cells: bool,
) -> ReportData:
    kept = range(len(features.ids)) if items.steps is None else items.steps.features
    methods = {
        method: MethodData(
            models.get(method),
            own.marker_numbers,
            own.sibling_numbers,
            own.sums.values / own.sums.sizes[:, None],
            own.sums.detected / own.sums.sizes[:, None],
        )
        for method, own in descriptions.items()
    }
    is_sparse_assay = items.kind is not None and items.kind.clues.kind.many_zeros and not items.are_genes
    return ReportData(
        items.rows,
        items.profiles,
        [features.symbols[at] for at in kept],
        partial(feature_columns, values=items.raw, steps=items.scale),
        methods,
        next(iter(trees.values())).placed,
        annotations,
        is_sparse_assay,
        None
        if (symbols := symbols_of(table.rows, table.about_rows if items.are_genes else None)) is table.rows
        else symbols,
        features,
        partial(feature_rows, values=items.raw, steps=items.scale),
        np.empty(0, int) if sets is None or sets.of_items else sets.listed(),
        None if table.map_places is None else table.map_places[items.rows],
        are_cells,
    )
