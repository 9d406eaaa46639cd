"""Add the consensus for each number of clusters to a method's tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpucluster.app.io.results.tables import Clusters, ResamplesByK
from gpucluster.execution.run import Run
from gpucluster.stochastic.k_range import consensus_by_k
from gpucluster.structure.levels import PlacedItems
from gpucluster_backends.arrays import Host


def add_consensus(
    run: Run, found: Clusters, placed: PlacedItems, rows: Host, k_range: tuple[int, int]
) -> Clusters:
    """`rows` are those of the result's tables that the methods were given."""
    assert placed.space is not None
    by_k = consensus_by_k(run, placed.space, range(k_range[0], k_range[1] + 1))
    labels = np.full((len(found.labels), len(by_k.table)), -1)
    labels[rows] = np.where(placed.places[:, None] < 0, -1, by_k.labels.T[placed.places])
    return replace(
        found,
        by_k=by_k.table,
        labels_by_k=pd.DataFrame(labels, found.labels.index, by_k.table.index),
        resamples_by_k=ResamplesByK(rows[placed.rows[by_k.items]], by_k.labelings),
    )
