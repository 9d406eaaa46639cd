"""The genes behind an embedding. With `obsm` the clusters come from that, and the markers from these."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpucluster.app.io.inputs import one_table, open_tables
from gpucluster.app.io.memory import NoMatrixError
from gpucluster.app.io.table import Table
from gpucluster.app.job.features import measurements_only
from gpucluster.app.job.input import read_options
from gpucluster.app.job.items import STEPS, PreparedItems, detect_kind, prepare_items
from gpucluster.app.job.job import Job
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import Host


def _for_genes(job: Job) -> Job:
    """The flags of reading and preparation are meant for the embedding."""
    unset: dict[str, Any] = dict.fromkeys((*STEPS[1:], "obsm", "obsp", "columns", "cofactor", "n_components"))
    return replace(job, **unset, drop_column=(), preset="auto", metric="euclidean")


def read_measured(job: Job, subset: Host | None) -> Table | None:
    """Return X or the layer, where the job clusters an obsm entry of cells that have one."""
    if not job.obsm or job.items == "columns":
        return None
    try:
        table = one_table(job.input, open_tables(job.input, read_options(_for_genes(job))))
    except NoMatrixError:
        return None
    return measurements_only(table if subset is None else table.with_rows(subset))


def measured_items(run: Run, job: Job, table: Table, rows: Host) -> PreparedItems:
    """Learn the scale of the markers for the `rows` that were clustered. Nothing is prepared."""
    job = _for_genes(job)
    kind = detect_kind(run, job, table, signed=True, warn=False)
    if kind.preset == "genes":  # the rows of an AnnData object with an embedding are cells
        kind = kind._replace(preset="expression")
    return prepare_items(run, job, table, kind, on_components=False, only_learn=np.asarray(rows))
