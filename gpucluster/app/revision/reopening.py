"""The input of a result: still held, or read and prepared again when something needs it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from gpucluster.app.analysis.given import embed_given, numbered_clusters
from gpucluster.app.analysis.trees import rows_for
from gpucluster.app.io.paths import paths_in
from gpucluster.app.io.results.exports import Exports
from gpucluster.app.io.sources.stamps import Stamp
from gpucluster.app.io.table import Table
from gpucluster.app.job.data import PreparedData, prepare_data, read_data, recognise_kind
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job, files_read
from gpucluster.app.job.methods import methods_of
from gpucluster.execution.run import Run
from gpucluster.structure.levels import PlacedItems
from gpucluster.structure.look import embed_once
from gpucluster_backends.errors import InputError


class MissingInputError(InputError):
    """A result's input has gone or changed."""


class OpenInput(NamedTuple):
    """What the report, the exports and some revisions need of a job's data."""

    table: Table
    """Without its values."""
    items: PreparedItems
    genes: PreparedItems
    placed: PlacedItems
    exports: Exports | None
    stamps: tuple[Stamp, ...]

    @classmethod
    def of(cls, data: PreparedData, placed: PlacedItems) -> "OpenInput":
        table = replace(data.table, values=None, graph=None)
        return cls(table, data.items, data.genes, placed, data.reading.exports, data.reading.source.stamps)


def _missing(purpose: str, cause: str) -> MissingInputError:
    return MissingInputError(f"The input is needed {purpose}, but {cause}")


@dataclass(eq=False)
class ResultInput:
    """A result shares this with its revisions, so that the input is read at most once."""

    job: Job | None
    record: dict[str, Any]
    """The result's run.json."""
    ids: pd.Index
    opened: OpenInput | None = None

    def get(self, run: Run, purpose: str) -> OpenInput:
        """`purpose` completes the sentence "The input is needed", for the error if it cannot be had."""
        if self.opened is None:
            self.read(run, purpose)
        assert self.opened is not None
        try:
            for stamp in self.opened.stamps:
                stamp.check()
        except OSError as error:
            raise _missing(purpose, str(error)) from error
        return self.opened

    def read(self, run: Run, purpose: str) -> PreparedData:
        """Repeat the job's steps up to the items' points. That is before any search."""
        if self.job is None or not paths_in(self.job.input):
            raise _missing(purpose, "this result names no input file: its job was given objects from Python.")
        job = replace(self.job, out=None, backend="cpu", require_gpu=False)
        if gone := [path for path in files_read(job) if not path.exists()]:
            raise _missing(purpose, f"{gone[0]} has gone. Put it back, or correct its path in job.yaml.")
        # What the first run warned of is not said again.
        run.findings.categories |= dict.fromkeys(self.record["warnings"], UserWarning)
        try:
            reading = read_data(run, job, digest=None, say=lambda note: None)
        except InputError as error:
            raise _missing(purpose, f"it can no longer be read as it was. {error}") from error
        source = reading.source
        if source.sha256.result() != self.record["input"]["sha256"]:
            raise _missing(purpose, f"{source.name} has changed since this result was made.")
        if source.table.rows != self.ids.tolist():
            raise _missing(purpose, f"{source.name} and its annotations now give other items.")
        kind = recognise_kind(run, job, source.table, methods_of(job, job.preset))
        methods = methods_of(job, job.preset if kind is None else kind.preset)
        data = prepare_data(run, job, reading, kind, methods)
        items = data.items
        if (given := reading.metadata.given) is None:
            method = next(iter(methods.values()))
            rows = rows_for(run, job, items, method)
            embedding = embed_once(run, rows, method.plan(rows, job.seed).embedding)
        else:
            embedding = embed_given(run, job, items, numbered_clusters(given.iloc[items.rows])[0])
        self.opened = OpenInput.of(data, embedding.placed().unscaled(run, items.lengths, len(items.features)))
        return data
