"""Read new items for a result to assign."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from gpucluster.app.io.inputs import one_table, open_tables
from gpucluster.app.io.reading import warn_of_guesses
from gpucluster.app.io.table import Table
from gpucluster.app.job.annotations import collect_annotations
from gpucluster.app.job.input import read_options
from gpucluster.app.job.job import Job
from gpucluster.app.job.options import job_of_options
from gpucluster_backends.arrays import Host

_INHERITED = ("layer", "obsm", "decimal", "header", "ids")
"""The fit's ways of reading that new data is expected to share, as far as they apply to its format."""


def _side_of_items(table: Table, usual: str, features: list[str]) -> str:
    """Keep to the fit's layout, unless the other side plainly has its features."""
    known = set(features)
    across, down = (len(known.intersection(names)) for names in (table.columns, table.rows))
    if (
        features[0] == "1"
        and len(features) in (shape := (len(table.rows), len(table.columns)))
        and 1 in shape
    ):
        return "rows" if shape[0] == 1 else "columns"  # one sample, without names
    if features[0] == "1" or (max(across, down) < 2 * min(across, down) + 1):
        return usual
    return "rows" if across > down else "columns"


def prediction_job(data: Any, original: dict[str, Any], batch: Any, options: dict[str, Any]) -> Job:
    """Make a job of the arguments of `predict`, to say how to read `data`."""
    inherited = {name: original.get(name) for name in ("items", *_INHERITED)}
    by_annotation = {} if isinstance(batch, bool | None) else {"batch": batch}
    return job_of_options(data, inherited | options | by_annotation, Path.cwd())


def new_cohort(job: Job, given: Collection[str], features: list[str]) -> tuple[Table, Host | None]:
    """Return a table with the items as rows, and their batches if the job names any.

    `given` are the options that the caller has set, and that are not merely the fit's.
    """
    options = read_options(job)._replace(inherited=frozenset(_INHERITED).difference(given), one_sample=True)
    tables = open_tables(job.input, options)
    for at, table in enumerate(tables):
        if (job.items if "items" in given else _side_of_items(table, job.items, features)) == "columns":
            tables[at] = table.transposed()
    table, metadata = collect_annotations(job, one_table(job.input, tables))
    warn_of_guesses(table.notes)
    return table, pd.MultiIndex.from_arrays(metadata.batches).factorize()[0] if metadata.batches else None
