"""From a job's input to a table with the items as rows."""

from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.analysis.features import measurements_only
from gpucluster.analysis.options import Job, annotations_named
from gpucluster.execution.checkpoints import digest
from gpucluster.execution.run import Run
from gpucluster.io.digest import Digest
from gpucluster.io.memory import table_in_memory
from gpucluster.io.reading import files_of, naming, read_table
from gpucluster.io.table import ReadOptions, Table, listing
from gpucluster.preparation.blocks import row_major
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    is_on_device,
)
from gpucluster_backends.protocol import Backend


def read_options(job: Job) -> ReadOptions:
    named = annotations_named(job) if job["items"] == "rows" else []
    given = {name: job[name] for name in ReadOptions._fields if name in job}
    return ReadOptions(**given, drop_columns=tuple(job["drop_column"]), annotation_columns=tuple(named))


def with_items_as_rows(table: Table, side: str) -> Table:
    table = table if side == "rows" else table.transposed()
    if not sparse.issparse(table.values):
        return table
    values = sparse.csr_array(
        table.values, copy=table.values.format == "csr" and not table.values.has_canonical_format
    )
    values.sum_duplicates()
    return replace(table, values=values)


class Input(NamedTuple):
    table: Table
    """With items as rows."""
    name: str
    sha256: Future[Any]
    """None for data in memory that no checkpoint needs to recognise."""
    statement: str
    stamp: str | None = None
    """What a checkpoint knows large input by, so that it need not wait for `sha256`."""


def _read_while_hashing(source: Path, options: ReadOptions, begun: Digest | None) -> tuple[Table, Digest]:
    with naming(source):
        files = files_of(source)
    if begun is not None and begun.files != files:  # as with a matrix whose ids lie beside it
        begun.abandon()
        begun = None
    hashing = begun or Digest(files)
    try:
        return read_table(source, options), hashing
    except BaseException:
        hashing.abandon()
        raise


def read_input(run: Run, job: Job, begun: Digest | None = None) -> Input:
    """Read a job's input. `begun` is its digest, if that is under way."""
    source, side = job["input"], job["items"]
    sha256: Future[Any] = Future()
    if isinstance(source, Path):
        table, hashing = _read_while_hashing(source, read_options(job), begun)
        name, sha256 = source.name, hashing.found
    else:
        name, table = "the data", table_in_memory(source, read_options(job))
        sha256.set_result(digest(table.values) if job["out"] else None)
        if is_on_device(table.values):
            table = replace(table, values=run.stage("reading", _adopted, table.values))
    table, other = with_items_as_rows(table, side), "columns" if side == "rows" else "rows"
    if not job["columns"]:
        table = measurements_only(table)
    table = replace(table, values=run.host_stage("reading", row_major, table.values))
    statement = (
        f"The items are the {len(table.rows):,} {side} of {name} ({listing(table.rows)}), each described by "
        f"{len(table.columns):,} {other} ({listing(table.columns)})."
    )
    if table.samples:
        statement += (
            f" In this format the {side} are "
            f"{'samples or cells' if table.samples == side else 'genes or probes'}."
        )
    return Input(table, name, sha256, statement)


def _adopted(backend: Backend, values: Anywhere) -> Device:
    own = backend.adopt(values)
    return own if own.dtype.kind == "f" else own.astype(np.float64)
