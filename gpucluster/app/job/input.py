"""From a job's input to a table with the items as rows."""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucluster.app.cohorts.gathering import InputFile, gather_files
from gpucluster.app.cohorts.platforms import Platform
from gpucluster.app.io.digest import Digest
from gpucluster.app.io.inputs import each_table, input_files, is_streamed, one_table, open_tables
from gpucluster.app.io.paths import paths_in
from gpucluster.app.io.sources.chunked import DaskRows
from gpucluster.app.io.sources.several import file_names
from gpucluster.app.io.sources.stamps import Stamp
from gpucluster.app.io.sources.stored import StoredCsr, Turned, in_memory_if_narrow
from gpucluster.app.io.table import ReadOptions, Table
from gpucluster.app.job.annotations import given_symbols
from gpucluster.app.job.budget import Shape, has_room, require_room
from gpucluster.app.job.features import measurements_only
from gpucluster.app.job.job import Job, PlatformTables, annotations_named
from gpucluster.app.job.options import bytes_in
from gpucluster.execution.checkpoints import digest
from gpucluster.execution.run import Run
from gpucluster.execution.workers import active_client
from gpucluster.preparation.blocks import row_major
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Anywhere, Device, is_on_device
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import memory_limit
from gpucluster_backends.matrices import RowSource, Selection
from gpucluster_backends.protocol import Backend

_HASHED_AT_ONCE = 1 << 27
"""Bytes whose digest is done before a checkpoint needs it."""
_WORTH_SENDING = 1 << 25
"""Values in memory up to which Dask workers are sent the matrix for its passes."""


def read_options(job: Job) -> ReadOptions:
    named = annotations_named(job) if job.items == "rows" else []
    given = {name: getattr(job, name) for name in ReadOptions._fields if hasattr(job, name)}
    limit = min(bytes_in(job.memory_limit) or np.inf, memory_limit())
    if job.obsm:  # the layer then serves only the markers
        given["layer"] = None
    # Workers read their own blocks, so with them nothing is held.
    given["held_up_to"] = 0 if active_client() else limit / 4
    return ReadOptions(**given, drop_columns=tuple(job.drop_column), annotation_columns=tuple(named))


class Input(NamedTuple):
    table: Table
    """With items as rows."""
    name: str
    sha256: Future[Any]
    """None for data in memory that no checkpoint needs to recognise."""
    statement: str
    stamp: str | None = None
    """What a checkpoint knows large input by, so that it need not wait for `sha256`."""
    stamps: tuple[Stamp, ...] = ()
    """Of the files that will be read again."""
    files: tuple[InputFile, ...] = ()
    """What each was taken for, if there are several."""
    platforms: tuple[Platform, ...] = ()
    """What was done to each."""

    def check_unchanged(self) -> None:
        for stamp in self.stamps:
            stamp.check()


def _hold_counts(run: Run, job: Job, shape: Shape, tables: list[Table]) -> None:
    """Read sparse counts into memory, narrowed, if all of them fit. They then need no second pass."""
    stored = {
        at: table.values
        for at, table in enumerate(tables)
        if isinstance(table.values, StoredCsr) and table.values.narrow_bytes < np.inf
    }
    n_bytes = sum(source.narrow_bytes for source in stored.values())
    held_up_to = read_options(job).held_up_to
    if not stored or n_bytes > held_up_to or not has_room(job, shape, run.backend, beside=n_bytes):
        return
    for at, source in stored.items():
        values = run.host_stage("reading", in_memory_if_narrow, source, held_up_to / len(tables))
        tables[at] = replace(tables[at], values=values)


def _with_items_as_rows(job: Job, table: Table) -> Table:
    if job.items == "columns" and job.obsp:
        raise InputError("--obsp is a graph of the rows, so it cannot serve --items columns.")
    return table.transposed() if job.items == "columns" else table


def _table_of(run: Run, job: Job, tables: list[Table]) -> Table:
    shape = Shape.of(job, tables)
    require_room(job, shape, run.backend)
    _hold_counts(run, job, shape, tables)
    return one_table(job.input, tables)


def _stamped(job: Job, table: Table, name: str, sha256: Future[Any], stamps: list[Stamp]) -> Input:
    is_large = sum(stamp.size for stamp in stamps) > _HASHED_AT_ONCE
    identity = repr([(stamp.size, stamp.changed) for stamp in stamps]) if is_large else None
    is_read_again = is_streamed(table) or "h5ad" in job.export
    return Input(table, name, sha256, "", identity, tuple(stamps) if is_read_again else ())


def _if_there_is_room(run: Run, job: Job, tables: Iterator[Table]) -> Iterator[Table]:
    """A matrix that is stored by features must be read whole to be looked at, so first see that all fit."""
    for table in tables:
        waiting = [table]
        if isinstance(table.values, Turned):
            waiting += tables
            require_room(job, Shape.of(job, waiting), run.backend)
        while waiting:
            yield waiting.pop(0)


def _open_files(run: Run, job: Job, names: list[str]) -> tuple[list[Table], list[InputFile]]:
    tables = (_with_items_as_rows(job, table) for table in each_table(job.input, read_options(job)))
    if len(names) == 1 or job.obsm or job.obsp:
        return list(tables), []
    by_gene = isinstance(job.feature_annotations, PlatformTables)
    return gather_files(
        _if_there_is_room(run, job, tables), names, job.items, partial(given_symbols, job), by_gene=by_gene
    )


def _read_files(run: Run, job: Job, begun: Digest | None) -> Input:
    """Read one file, or several as one table, while another thread hashes them."""
    files, names = input_files(job.input), file_names(paths_in(job.input))
    if begun is not None and begun.files != files:  # as with a matrix whose ids lie beside it
        begun.abandon()
        begun = None
    hashing = begun or Digest(files)
    try:
        stamps = list(map(Stamp.of, files))
        tables, described = _open_files(run, job, names)
        table = _table_of(run, job, tables)
    except BaseException:
        hashing.abandon()
        raise
    source = _stamped(job, table, listing(names) if len(names) > 1 else names[0], hashing.found, stamps)
    return source._replace(files=tuple(described))


def _read_object(run: Run, job: Job) -> Input:
    (stored,), sha256 = open_tables(job.input, read_options(job)), Future[Any]()
    values = stored.values.T if isinstance(stored.values, Turned) else stored.values
    while isinstance(values, Selection):
        values = values.source
    if is_on_device(values):
        stored = replace(stored, values=run.stage("reading", _adopted, values))
    table = _table_of(run, job, [_with_items_as_rows(job, stored)])
    if isinstance(values, DaskRows):  # Dask names an array by a hash of how it is made
        sha256.set_result(None)
        return Input(table, "the data", sha256, "", values.name)
    if isinstance(values, RowSource):
        files = input_files(job.input)
        return _stamped(job, table, "the data", Digest(files).found, list(map(Stamp.of, files)))
    sha256.set_result(digest(values) if job.out else None)
    return Input(table, "the data", sha256, "")


def read_input(run: Run, job: Job, begun: Digest | None = None) -> Input:
    """Read a job's input. `begun` is its digest, if that is under way."""
    source = _read_files(run, job, begun) if paths_in(job.input) else _read_object(run, job)
    table, name, side = source.table, source.name, job.items
    other = "columns" if side == "rows" else "rows"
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
