"""What a result can be written, drawn and revised from, beside its tables."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpucluster.app.analysis.description import Description
from gpucluster.app.analysis.reporting import report_data
from gpucluster.app.analysis.study import Study
from gpucluster.app.analysis.trees import Trees
from gpucluster.app.io.results.tables import DAMAGE, Clusters
from gpucluster.app.job.job import Job
from gpucluster.app.job.options import bytes_in
from gpucluster.app.prediction.assigner import Assigner
from gpucluster.app.report.data import ReportData
from gpucluster.app.report.item_map import map_of_all
from gpucluster.app.revision.reopening import MissingInputError, OpenInput, ResultInput
from gpucluster.app.revision.stored_study import load_study, sample_for_tests
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import limited_memory


class StoredFile(NamedTuple):
    """It is read with its folder, which another run may later replace, and unpacked when it is needed."""

    path: Path
    content: bytes

    @contextmanager
    def unpacking(self, use: str) -> Iterator[bytes]:
        try:
            yield self.content
        except DAMAGE as error:
            raise InputError(f"{self.path} is damaged ({error}), so this result cannot {use}.") from error


@dataclass(frozen=True, eq=False, kw_only=True)
class Sources:
    input: ResultInput
    model: Assigner | StoredFile | None = None
    stored_study: Study | StoredFile | None = None
    """None in a folder from before format 5."""
    trees: Trees = field(default_factory=dict)
    """A result that was loaded has none, and no `described`."""
    described: dict[str, Description] = field(default_factory=dict)
    report: bytes | None = None
    """The page of a result that was loaded."""
    exported: tuple[Path, ...] = ()
    """And its exports."""

    @property
    def job(self) -> Job | None:
        return self.input.job

    @contextmanager
    def later_run(self) -> Iterator[Run]:
        """Yield a run on the CPU, within the job's limits."""
        run = Run.start("cpu", None if self.job is None else self.job.n_jobs, 0.0)
        limit = None if self.job is None else bytes_in(self.job.memory_limit)
        with np.errstate(all="ignore"), limited_memory(limit), run.backend.active():
            yield run

    def open_input(self, purpose: str) -> OpenInput:
        with self.later_run() as run:
            return self.input.get(run, purpose)

    def map_of(self, found: Clusters) -> Host | None:
        """Place all items on the report's map. None if that needs an input that cannot be had."""
        with self.later_run() as run:
            try:
                opened = self.input.opened or self.input.get(run, "for the map")
            except MissingInputError:
                return None
            rows, given = opened.items.rows, opened.table.map_places
            return map_of_all(run, found, rows, opened.placed, None if given is None else given[rows])

    @cached_property
    def assigner(self) -> Assigner | None:
        if not isinstance(self.model, StoredFile):
            return self.model
        with self.model.unpacking("predict") as content:
            return Assigner.load(io.BytesIO(content))

    @cached_property
    def study(self) -> Study | None:
        study = self.stored_study
        if isinstance(study, StoredFile):
            with study.unpacking("be revised") as content:
                return load_study(content, self.input.ids)
        if study is None or study.sample is not None or self.input.opened is None:
            return study
        return study._replace(sample=sample_for_tests(self.input.opened.placed, study.parts.of_item))

    @cached_property
    def drawn_from(self) -> ReportData | None:
        """What the report and the plots need. A result that was loaded has none."""
        if not isinstance(self.stored_study, Study) or not self.trees:
            return None
        opened = self.open_input("to draw the report")
        return report_data(
            opened.table, opened.genes, opened.placed, self.stored_study, self.trees, self.described
        )
