"""A job's data: read it, check it, and prepare it for the methods."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from gpucluster.app.io.digest import Digest
from gpucluster.app.io.results import anndata_inputs
from gpucluster.app.io.results.exports import Exports
from gpucluster.app.io.results.folder import require_space
from gpucluster.app.io.results.h5ad_export import H5adExport
from gpucluster.app.io.table import Table
from gpucluster.app.job.annotations import (
    ItemAnnotations,
    collect_annotations,
    typed_annotations,
    with_feature_annotations,
)
from gpucluster.app.job.batch_correction import correct_batches
from gpucluster.app.job.input import Input, read_input, read_options
from gpucluster.app.job.items import (
    Kind,
    PreparedItems,
    detect_kind,
    items_as_given,
    prepare_items,
    with_markers_only,
)
from gpucluster.app.job.job import Job
from gpucluster.app.job.measured import measured_items, read_measured
from gpucluster.app.job.methods import Methods
from gpucluster.app.job.several_files import on_one_scale
from gpucluster.execution.run import Run
from gpucluster.stochastic.resampling import SHARE
from gpucluster_backends.errors import InputError

Say = Callable[[str], None]


class Reading(NamedTuple):
    """All that a job has read."""

    source: Input
    metadata: ItemAnnotations
    exports: Exports | None
    measured: Table | None
    """The genes, if the source is an embedding of them."""


class PreparedData(NamedTuple):
    reading: Reading
    table: Table
    """Without the features that were set aside."""
    items: PreparedItems
    """As the methods take them."""
    uncorrected: PreparedItems
    """The same before batches were corrected for."""
    annotations: dict[str, pd.Series]
    gene_table: Table
    genes: PreparedItems
    """What describes the clusters: the `items`, unless those are an embedding of genes."""


def read_data(run: Run, job: Job, digest: Digest | None, say: Say) -> Reading:
    with run.on_host("reading"):
        source = read_input(run, job, digest)
        other_side = "columns" if job.items == "rows" else "rows"
        say(f"{source.statement} To cluster the {other_side} instead, change --items.")
        table, metadata = collect_annotations(job, source.table)
        read_ids = source.table.rows
        source, metadata = on_one_scale(run, job, source._replace(table=table), metadata)
        table, is_by_gene = source.table, any(file.genes is not None for file in source.files)
        measured = read_measured(job, metadata.rows)
        notes = []
        if measured is None and not is_by_gene:
            table = with_feature_annotations(job, table)
        elif measured is not None:
            measured = with_feature_annotations(job, replace(measured, notes=[]))
            layer = "X" if job.layer is None else f"the layer {job.layer}"
            notes += [f"The markers come from {layer}.", *measured.notes]
        if job.obsp:
            notes.append(f"The clusters come from the graph obsp[{job.obsp!r}].")
        table = replace(table, notes=[*table.notes, *notes])
    h5ad = H5adExport(job.input, read_options(job), job.items, read_ids, metadata.rows)
    if is_by_gene and "h5ad" in job.export:  # the files have no other matrix in common
        h5ad = H5adExport(anndata_inputs.of_table(table, {}), read_options(job), "rows", table.rows, None)
    exports = Exports(job.export, table, h5ad, source.stamps) if job.export else None
    return Reading(source._replace(table=table), metadata, exports, measured)


def check_reading(job: Job, reading: Reading, methods: Methods) -> None:
    """Raise now what would stop the job later."""
    source = reading.source
    n_items = len(source.table.rows)
    if n_items < 2:
        raise InputError(
            f"There is only {n_items} item. To cluster the other side of the table, change --items."
        )
    if job.input_sha256 is not None and job.input_sha256 != source.sha256.result():
        raise InputError(
            f"{source.name} has changed since this job was written. Delete the job's input_sha256 line to "
            "run it anyway."
        )
    exported_bytes = 0 if reading.exports is None else reading.exports.check()
    if job.out:
        n_bytes = len(methods) * 1000 * n_items + exported_bytes
        require_space(job.out, n_bytes + (1_000_000 if job.report else 0))
    if job.k_range and any(method.affinity in ("precomputed", "labelings") for method in methods.values()):
        raise InputError("--k-range needs features or distances, and not similarities or labelings.")
    if job.k_range and job.k_range[1] > SHARE * n_items:
        raise InputError(
            f"--k-range reaches {job.k_range[1]}, which is too many for {n_items} items. Lower it."
        )


def recognise_kind(run: Run, job: Job, table: Table, methods: Methods) -> Kind | None:
    """Settle the kind of data. Precomputed input and labelings have none."""
    if any(method.takes_pairs or method.affinity == "labelings" for method in methods.values()):
        return None
    needs_positive = any(getattr(method, "ensemble", None) == "nmf" for method in methods.values())
    return detect_kind(run, job, table, signed=not needs_positive)


def _start_from_components(methods: Methods) -> bool:
    return all(
        method.metric == "euclidean"
        and method.affinity in ("auto", "consensus")
        and getattr(method, "ensemble", "auto") == "auto"
        and not method.finds_modules  # one is too small to have a component of its own
        for method in methods.values()
    )


def prepare_data(run: Run, job: Job, reading: Reading, kind: Kind | None, methods: Methods) -> PreparedData:
    table = reading.source.table
    if kind is None:
        uncorrected = items_as_given(job, table)
    else:
        table, kind = with_markers_only(run, job, table, kind)
        uncorrected = prepare_items(run, job, table, kind, on_components=_start_from_components(methods))
    annotations = typed_annotations(reading.metadata, uncorrected)
    items = correct_batches(run, uncorrected, reading.metadata, annotations)
    genes = items if reading.measured is None else measured_items(run, job, reading.measured, items.rows)
    reading.source.check_unchanged()
    return PreparedData(reading, table, items, uncorrected, annotations, reading.measured or table, genes)
