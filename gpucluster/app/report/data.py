"""What the report is drawn from, beside a result's tables."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from gpucluster.app.interpretation.markers import Features
from gpucluster.structure.levels import PlacedItems
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend


class MethodData(NamedTuple):
    tree: ClusterTree
    marker_numbers: Host
    """The input feature of each row of its `level_markers`."""
    means: Host
    """(clusters, input features)"""
    shares: Host
    """The same for the share of items that have the feature."""


class ReportData(NamedTuple):
    """The items that were clustered, and their trees."""

    rows: Host
    """Their rows in the result's tables."""
    profiles: Callable[[Backend, Host], Device]
    """Gives the prepared features of some of them."""
    features: list[str]
    measured: Callable[[Backend, Host, Host], Device]
    """Gives some input features of some of them, on the scale of the markers, less their batches' offsets."""
    methods: dict[str, MethodData]
    placed: PlacedItems
    annotations: dict[str, pd.Series]
    has_many_zeros: bool
    item_symbols: list[str] | None
    """For each row of the tables, where the items are genes with symbols."""
    all_features: Features
    measured_rows: Callable[[Backend, Host], Device]
    """Gives all input features of a few items, with no correction."""
    in_gene_sets: Host
    """The input features that the user's gene sets list."""
    map_places: Host | None
    """The user's own map."""
    are_cells: bool
