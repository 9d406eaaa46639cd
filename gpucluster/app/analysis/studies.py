"""What completes a study: survival, samples, the consensus for each k, and the hubs and traits of modules."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.follow_up import follow_up_times, survival_hint
from gpucluster.app.interpretation.markers import symbols_of
from gpucluster.app.interpretation.samples import between_samples, mixtures
from gpucluster.app.interpretation.survival import survival_record
from gpucluster.app.interpretation.traits import hub_table, trait_table, unit_rows
from gpucluster.app.io.results.tables import Clusters, ResamplesByK
from gpucluster.app.io.table import Table
from gpucluster.app.job.annotations import ItemAnnotations
from gpucluster.app.job.items import PreparedItems
from gpucluster.execution.run import Run
from gpucluster.stochastic.k_range import consensus_by_k
from gpucluster.structure.levels import PlacedItems
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Host, squared_lengths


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
        rows = rows - rows.mean(axis=1, keepdims=True)
        products = (rows * directions[backend.to_device(labels[inside[part]])]).sum(axis=1)
        found[inside[part]] = backend.to_host(products / backend.xp.sqrt(squared_lengths(rows) + 1e-300))
    return found


def describe_modules(run: Run, found: Clusters, table: Table, items: PreparedItems) -> Clusters:
    """Where the items are genes, add each cluster's profile, its hubs, and its relation to the traits."""
    assert items.steps is not None
    labels = found.labels.to_numpy()[items.rows]
    profiles = run.stage("markers", _mean_profiles, items, labels)
    correlations = run.stage("markers", _correlations, items, labels, profiles)
    names = (
        np.array(own, object)[items.rows] for own in (table.rows, symbols_of(table.rows, table.about_rows))
    )
    about = (
        pd.DataFrame()
        if table.about_columns is None
        else table.about_columns.iloc[items.steps.features].reset_index(drop=True)
    )
    return replace(
        found,
        profiles=pd.DataFrame(profiles, columns=items.features).rename_axis("cluster"),
        hubs=hub_table(next(names), next(names), labels, correlations),
        traits=trait_table(profiles, about),
    ).with_names_in_tables()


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


def study_record(
    associated: list[dict[str, Any]],
    labels: Host,
    rows: Host,
    known: ItemAnnotations,
    annotations: dict[str, pd.Series],
    *,
    are_cells: bool,
) -> dict[str, Any]:
    """Return a method's annotations with the p-values that may be claimed, its survival and its mixtures."""
    samples = None if known.samples is None else known.samples.iloc[rows].reset_index(drop=True)
    record: dict[str, Any] = {"survival": None, "mixtures": None, "hints": []}
    if known.survival is not None:
        record["survival"] = survival_record(known.survival.of_items(rows), labels, are_cells=are_cells)
        if are_cells and known.survival.patients is None:
            record["hints"].append(
                "Survival was not compared, since cells are no patients. Give --sample with their donors."
            )
    if samples is not None:
        counts = mixtures(samples, labels)
        record["mixtures"] = {
            "annotation": samples.name,
            "samples": counts.index.tolist(),
            "counts": counts.to_numpy().tolist(),
        }
    if are_cells or samples is not None:
        associated = between_samples(associated, annotations, samples, labels)
    if times := follow_up_times(annotations):
        # A time that ends alike in death and at the last visit says nothing by itself.
        associated = sorted(associated, key=lambda row: row["annotation"] in times)
        associated = [
            row | {"p_value": math.nan, "kind": "follow-up"} if row["annotation"] in times else row
            for row in associated
        ]
        if known.survival is None:
            record["hints"].append(survival_hint(times))
    return record | {"annotations": associated}
