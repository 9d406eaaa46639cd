"""Where the items are genes: each cluster's profile, its hubs, and its relation to the traits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.markers import symbols_of
from gpucluster.app.interpretation.traits import hub_table, trait_table, unit_rows
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.io.table import Table
from gpucluster.app.job.items import PreparedItems
from gpucluster.execution.run import Run
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Host


def _mean_profiles(backend: ApplicationBackend, items: PreparedItems, labels: Host) -> Host:
    """Average the prepared rows, in standard deviations of each item."""
    count, width = int(labels.max()) + 1, len(items.features)
    sums, inside = backend.xp.zeros((count, width, 2)), np.flatnonzero(labels >= 0)
    for part in backend.tiles(len(inside), 16 * width):
        own = backend.to_device(labels[inside[part]].astype(np.int32))
        backend.add_moments(items.profiles(backend, inside[part]), own, backend.xp.zeros(len(own)), sums)
    scale = np.sqrt(width) if items.steps and items.steps.standardize else 1.0
    return backend.to_host(sums)[..., 0] * scale / np.bincount(labels[inside])[:, None]


def _correlations(backend: ApplicationBackend, items: PreparedItems, labels: Host, profiles: Host) -> Host:
    """Return each gene's correlation with the profile of its own cluster."""
    found, inside = np.full(len(labels), np.nan), np.flatnonzero(labels >= 0)
    directions = backend.to_device(unit_rows(profiles))
    for part in backend.tiles(len(inside), 32 * len(items.features)):
        rows = items.profiles(backend, inside[part])
        products = unit_rows(rows) * directions[backend.to_device(labels[inside[part]])]
        found[inside[part]] = backend.to_host(products.sum(axis=1))
    return found


def describe_modules(run: Run, found: Clusters, table: Table, items: PreparedItems) -> Clusters:
    labels = found.labels.to_numpy()[items.rows]
    profiles = run.stage("markers", _mean_profiles, items, labels)
    correlations = run.stage("markers", _correlations, items, labels, profiles)
    ids = np.array(table.rows, object)[items.rows]
    symbols = np.array(symbols_of(table.rows, table.about_rows), object)[items.rows]
    about = pd.DataFrame()
    if table.about_columns is not None:
        about = table.about_columns.iloc[items.scale.features].reset_index(drop=True)
    return replace(
        found,
        profiles=pd.DataFrame(profiles, columns=items.features).rename_axis("cluster"),
        hubs=hub_table(ids, symbols, labels, correlations),
        traits=trait_table(profiles, about),
    ).with_names_in_tables()
