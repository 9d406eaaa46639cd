"""From a job's input to prepared items."""

import warnings
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.analysis.options import Job, annotations_named
from gpucluster.estimator.transformer import Preparation
from gpucluster.execution.checkpoints import digest
from gpucluster.execution.run import Run
from gpucluster.io.digest import Digest
from gpucluster.io.memory import table_in_memory
from gpucluster.io.reading import files_of, naming, read_table
from gpucluster.io.table import ReadOptions, Table, listing
from gpucluster.preparation.blocks import is_finite, row_major
from gpucluster.preparation.facts import ItemFacts, item_facts, missing_counts, without_infinity
from gpucluster.preparation.kinds import value_kind
from gpucluster.preparation.learning import item_totals
from gpucluster.preparation.pipeline import Prepared, prepare
from gpucluster.preparation.principal import MOST_COMPONENTS, WIDE
from gpucluster.preparation.scores import Source
from gpucluster.preparation.steps import Steps
from gpucluster.second_look.profiles import Measurements
from gpucluster_backends.arrays import (
    Anywhere,
    Device,
    Host,
    densified,
    fetch,
    is_on_device,
    is_sparse,
    take_rows,
)
from gpucluster_backends.protocol import Backend

_STEPS = ("max_missing", "log", "n_features", "center", "scale", "standardize_items")
_GENOME_WIDE = 5000
"""A table with more features than this is taken for expression, whatever its values look like."""
_STREAMED_FROM = 5000
"""From this many items on, the methods get components, and the prepared matrix is never held."""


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


class PreparedItems(NamedTuple):
    rows: Host
    """The table's rows that were not set aside."""
    raw: Anywhere
    """Those rows as they were read."""
    prepared: Prepared | None
    """None for precomputed input and labelings."""
    features: list[str]
    sentences: list[str]
    technical: pd.DataFrame
    """Sequencing depth and missing values, where the data has them, for each of `rows`."""
    measurements: Measurements | None = None
    """All their features; None where `prepared` is."""
    batches: Host | None = None
    """Their numbers, if they were corrected for."""

    @property
    def values(self) -> Anywhere:
        return self.raw if self.prepared is None else self.prepared.values

    @property
    def steps(self) -> Steps | None:
        return None if self.prepared is None else self.prepared.steps

    def profiles(self, backend: Backend, items: Host) -> Device:
        """Return some items' prepared features: before components and batches, so they have names."""
        if self.prepared is None:
            return backend.to_device(
                np.nan_to_num(densified(fetch(take_rows(self.raw, items)))).astype(float)
            )
        return Source(self.raw, self.prepared.steps, self.prepared.held).dense_rows(backend, items)


def items_as_given(job: Job, table: Table) -> PreparedItems:
    if (
        job["preset"] == "expression"
        or job["batch"] is not None
        or any(job[name] for name in (*_STEPS[1:], "n_components"))
    ):
        raise ValueError(
            "Precomputed input and labelings are used as given: leave out the preparation flags."
        )
    return PreparedItems(
        np.arange(len(table.rows)),
        table.values,
        None,
        table.columns,
        [],
        pd.DataFrame(index=range(len(table.rows))),
    )


def _preset(run: Run, job: Job, values: Anywhere, sentences: list[str]) -> str | None:
    if job["preset"] != "auto":
        return "expression" if job["preset"] == "expression" else None
    if job["log"] is False or job["obsm"] or values.shape[1] < WIDE:
        return None
    if run.stage("preparation", value_kind, values).looks_raw:
        reason = "The values look like raw intensities or counts"
    elif values.shape[1] > _GENOME_WIDE:
        reason = f"There are over {_GENOME_WIDE:,} features"
    else:
        return None
    sentences.append(f"{reason}, so the expression preset applies (--preset none turns it off).")
    return "expression"


def _usable_rows(
    facts: ItemFacts, ids: list[str], max_missing: float, sentences: list[str], *, correlating: bool
) -> Host:
    usable = (facts.missing <= max_missing) & (facts.missing < 1)
    if usable.sum() < 2:
        raise ValueError(
            f"Nearly all items have over {max_missing:.0%} of their values missing. Raise --max-missing."
        )
    if not usable.all():
        sentences.append(
            f"Set aside {(~usable).sum():,} item(s) with over {max_missing:.0%} "
            "of their values missing; they get "
            f"the cluster -1 ({listing([ids[at] for at in np.flatnonzero(~usable)[:4]])})."
        )
    if correlating and (constant := usable & facts.constant).any():
        # Centring the features would lend these a direction that they do not have.
        warnings.warn(
            f"{constant.sum():,} item(s) are constant or empty, "
            "so they correlate with nothing and get the cluster -1.",
            stacklevel=2,
        )
        usable &= ~constant
    if usable.sum() < 2:
        raise ValueError(
            "Nearly all items are constant or empty, so they correlate with nothing. Give --preset none."
        )
    return np.flatnonzero(usable)


def prepared_items(run: Run, job: Job, table: Table, *, signed: bool, on_components: bool) -> PreparedItems:
    """Set aside mostly empty items and prepare the rest.

    Unless `signed`, `auto` leaves values uncentred. `on_components` says that all methods
    start from components.
    """
    sentences: list[str] = []
    values, missing = table.values, np.zeros(len(table.columns))
    if not run.stage("preparation", is_finite, values):
        values = without_infinity(run, values, sentences)
        missing = run.stage("preparation", missing_counts, values)
    facts = run.stage("preparation", item_facts, values, missing, job["max_missing"])
    preset = _preset(run, job, values, sentences) if signed or job["preset"] != "auto" else None
    wanted = Preparation(preset=preset, **{name: job[name] for name in _STEPS}).wanted_steps()
    correlating = job["metric"] == "correlation" or wanted.standardize_items
    rows = _usable_rows(facts, table.rows, job["max_missing"], sentences, correlating=correlating)
    if len(rows) < len(table.rows):
        values = take_rows(values, rows)
        if missing.any():
            missing = run.stage("preparation", missing_counts, values)
    n_components = job["n_components"]
    if (
        n_components is None
        and on_components
        and len(rows) > _STREAMED_FROM
        and values.shape[1] > 4 * MOST_COMPONENTS
    ):
        n_components = MOST_COMPONENTS
    prepared, technical = prepare(run, values, missing, wanted, n_components), {}
    if prepared.steps.total or is_sparse(values):
        technical["sequencing depth"] = run.stage("preparation", item_totals, values, prepared.steps.counted)
    if facts.missing[rows].any():
        technical["missing values"] = facts.missing[rows]
    features = [table.columns[at] for at in prepared.steps.features]
    return PreparedItems(
        rows,
        values,
        prepared,
        features,
        sentences + prepared.sentences,
        pd.DataFrame(technical, range(len(rows))),
        Measurements.of(values, prepared.steps, missing, technical.get("sequencing depth")),
    )
