"""From a job's input to a table with the items as rows."""

from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.analysis.features import measurements_only
from gpucluster.analysis.job import Job, annotations_named, paths_in
from gpucluster.analysis.options import bytes_in
from gpucluster.execution.checkpoints import digest
from gpucluster.execution.run import Run
from gpucluster.execution.workers import active_client
from gpucluster.io.digest import Digest
from gpucluster.io.memory import table_in_memory
from gpucluster.io.reading import files_of, naming, read_table
from gpucluster.io.sources.chunked import DaskRows
from gpucluster.io.sources.several import file_names, joined_tables
from gpucluster.io.sources.stored import Turned
from gpucluster.io.table import ReadOptions, Table, listing
from gpucluster.preparation.blocks import row_major
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    is_on_device,
)
from gpucluster_backends.host import memory_limit
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.protocol import Backend

_HASHED_AT_ONCE = 1 << 27
"""Bytes whose digest is done before a checkpoint needs it."""
_WORTH_SENDING = 1 << 25
"""Values in memory up to which Dask workers are sent the matrix for its passes."""


def read_options(job: Job) -> ReadOptions:
    named = annotations_named(job) if job.items == "rows" else []
    given = {name: getattr(job, name) for name in ReadOptions._fields if hasattr(job, name)}
    limit = min(bytes_in(job.memory_limit) or np.inf, memory_limit())
    # Workers read their own blocks, so with them nothing is held.
    given["held_up_to"] = 0 if active_client() else limit / 4 / max(1, len(paths_in(job.input)))
    return ReadOptions(**given, drop_columns=tuple(job.drop_column), annotation_columns=tuple(named))


def with_items_as_rows(table: Table, side: str) -> Table:
    table = table.unturned() if side == "rows" else table.transposed()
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


def _stamp(files: list[Path]) -> str | None:
    facts = [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)]
    return repr(facts) if sum(size for size, _ in facts) > _HASHED_AT_ONCE else None


def _read_files(paths: list[Path], job: Job, begun: Digest | None) -> Input:
    """Read one file, or several as one table, while another thread hashes them."""
    files, names = list[Path](), file_names(paths)
    for path in paths:
        with naming(path):
            files += files_of(path)
    if begun is not None and begun.files != files:  # as with a matrix whose ids lie beside it
        begun.abandon()
        begun = None
    hashing = begun or Digest(files)
    try:
        tables = [with_items_as_rows(read_table(path, read_options(job)), job.items) for path in paths]
        table = joined_tables(tables, names) if isinstance(job.input, list) else tables[0]
    except BaseException:
        hashing.abandon()
        raise
    return Input(table, listing(names) if len(names) > 1 else names[0], hashing.found, "", _stamp(files))


def _read_object(run: Run, job: Job) -> Input:
    data, sha256, stamp = job.input, Future[Any](), None
    table = table_in_memory(data, read_options(job))
    if not isinstance(table.values, RowSource | Turned):
        sha256.set_result(digest(table.values) if job.out else None)
    elif isinstance(table.values, DaskRows):
        sha256.set_result(None)
        stamp = table.values.name
    else:
        sha256, stamp = Digest([Path(data.filename)]).found, _stamp([Path(data.filename)])
    if is_on_device(table.values):
        table = replace(table, values=run.stage("reading", _adopted, table.values))
    return Input(with_items_as_rows(table, job.items), "the data", sha256, "", stamp)


def read_input(run: Run, job: Job, begun: Digest | None = None) -> Input:
    """Read a job's input. `begun` is its digest, if that is under way."""
    source = _read_files(paths, job, begun) if (paths := paths_in(job.input)) else _read_object(run, job)
    table, name, side, other = (
        source.table,
        source.name,
        job.items,
        "columns" if job.items == "rows" else "rows",
    )
    if not isinstance(table.values, RowSource) and table.values.size > _WORTH_SENDING:
        run.without_workers()
    if not job.columns:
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
    return source._replace(table=table, statement=statement)


def _adopted(backend: Backend, values: Anywhere) -> Device:
    own = backend.adopt(values)
    return own if own.dtype.kind == "f" else own.astype(np.float64)
