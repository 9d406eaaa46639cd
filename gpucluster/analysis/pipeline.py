"""Carry out a job: read, prepare, cluster, describe, and write the result folder."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpucluster
from gpucluster.analysis import resources, summary
from gpucluster.analysis.answers import Answer
from gpucluster.analysis.assigner import Assigner, learn_assigner
from gpucluster.analysis.intake import Input, PreparedItems, items_as_given, prepared_items, read_input
from gpucluster.analysis.known import Known, known_of
from gpucluster.analysis.methods import answers_of, estimators_of
from gpucluster.analysis.options import Job, job_of_options
from gpucluster.analysis.result import Result, Sources
from gpucluster.estimator import settings
from gpucluster.estimator.base import placed_items
from gpucluster.execution.checkpoints import checkpoint
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import intersection
from gpucluster.interpretation import associations
from gpucluster.interpretation.markers import group_sums, marker_table
from gpucluster.io.digest import Digest
from gpucluster.io.reading import warn_of_guesses
from gpucluster.io.results.folder import require_space
from gpucluster.io.results.tables import Clusters
from gpucluster.io.text.encodings import optional
from gpucluster.preparation.batches import Design
from gpucluster.preparation.pipeline import corrected
from gpucluster.report.data import ReportData
from gpucluster_backends.arrays import take_rows
from gpucluster_backends.selection import select_backend

_UNCORRECTED_ITEMS = 3000

Say = Callable[[str], None]


def _prepared(run: Run, job: Job, source: Input, models: dict[str, Any]) -> PreparedItems:
    if len(source.table.rows) < 2:
        raise ValueError(
            f"There is only {len(source.table.rows)} item. "
            "To cluster the other side of the table, change --items."
        )
    if any(model.takes_pairs or model.affinity == "labelings" for model in models.values()):
        return items_as_given(job, source.table)
    ensembles = [getattr(model, "ensemble", "auto") for model in models.values()]
    on_components = all(
        model.metric == "euclidean" and model.affinity in ("auto", "consensus") for model in models.values()
    )
    on_components &= all(ensemble == "auto" for ensemble in ensembles)
    return prepared_items(run, job, source.table, signed="nmf" not in ensembles, on_components=on_components)


def _batch_corrected(
    run: Run, items: PreparedItems, known: Known, annotations: dict[str, pd.Series], backend: str
) -> PreparedItems:
    assert known.batches is not None and items.prepared is not None
    batches = known.batches.iloc[items.rows].reset_index(drop=True)
    sampled = np.sort(np.random.default_rng(0).permutation(len(batches))[:_UNCORRECTED_ITEMS])
    with run.on_host("uncorrected clusters"), checkpoint(None):
        before = gpucluster.MacrostateClustering(backend=backend).fit_predict(
            take_rows(items.values, sampled)
        )
    for warning in associations.batch_warnings(batches, before, sampled, annotations):
        warnings.warn(warning, stacklevel=2)
    codes = settings.batch_codes(batches, len(batches))
    prepared = corrected(run, items.prepared, Design([codes]))
    return items._replace(
        prepared=prepared, batches=codes, sentences=[*items.sentences, prepared.sentences[-1]]
    )


def _clusters(
    run: Run, answers: dict[str, Answer], items: PreparedItems, ids: list[str]
) -> dict[str, Clusters]:
    """Describe every level of every method. One pass over the prepared items serves all their markers."""
    levels = {method: answer.levels for method, answer in answers.items()}
    groups = np.zeros(len(items.rows), int)
    for own in levels.values():
        groups = intersection(groups, own[-1] + 1)
    sums, index = (
        run.stage("markers", group_sums, items.profiles, len(items.features), groups),
        pd.Index(ids, name="id"),
    )
    firsts, found = np.unique(groups, return_index=True)[1], {}
    for method, answer in answers.items():
        tables = [marker_table(sums.pooled(labels[firsts]), items.features) for labels in levels[method]]
        tables = [table.assign(level=level)[["level", *table.columns]] for level, table in enumerate(tables)]
        on_rows, memberships = np.full((len(tables) + 1, len(ids)), -1), answer.memberships
        on_rows[:, items.rows] = [answer.labels, *levels[method]]
        if len(items.rows) < len(ids):
            memberships = np.zeros((len(ids), answer.memberships.shape[1]))
            memberships[items.rows] = answer.memberships
        markers = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
        found[method] = Clusters.of(index, on_rows[0], memberships, on_rows[1:], markers, answer.splits)
    return found


def _assigner(
    run: Run, items: PreparedItems, ids: list[str], model: Any, answer: Answer
) -> Callable[[], Assigner] | None:
    if items.steps is None:
        return None
    metric = (model.metric, model.metric_params)
    return partial(_known, run.stage("predictor", learn_assigner, items, ids, answer, metric))


def _known(assigner: Assigner) -> Assigner:
    return assigner


def _report(methods: dict[str, Clusters], record: dict[str, Any], data: ReportData) -> str:
    from gpucluster.report.page import report_html  # Matplotlib takes a second to load

    return report_html(methods, record, data)


def _check_unchanged(job: Job, source: Input) -> None:
    if "input_sha256" in job and job["input_sha256"] != source.sha256.result():
        raise ValueError(
            f"{job['input']} has changed since this job was written. "
            "Delete the job's input_sha256 line to run it anyway."
        )


def _check_room(job: Job, source: Input, n_methods: int) -> None:
    n_bytes = n_methods * 1000 * len(source.table.rows) + 10 * source.table.values.size * len(job["export"])
    require_space(job["out"], n_bytes + (1_000_000 if job["report"] else 0))


def execute(job: Job, say: Say, *, guesses_warn: bool = False, digest: Digest | None = None) -> Result:
    """Return a job's result, having written it if the job has an `out`.

    `say` gets the notes as they arise. `digest` is that of the input, if it is already under way.
    """
    if "h5ad" in job["export"]:
        optional("anndata")
    with (
        resources.destination(job),
        resources.noted_warnings() as cautions,
        resources.gpu_rule(job) as backend,
        resources.on_cluster(job["scheduler"]),
    ):
        models = estimators_of(job, backend)
        run = Run(
            select_backend(backend, job["n_jobs"], resources.cpu_seconds(job["input"])), setting=backend
        )
        with run.on_host("reading"):
            source = read_input(run, job, digest)
            say(
                f"{source.statement} To cluster the "
                f"{'columns' if job['items'] == 'rows' else 'rows'} instead, change --items."
            )
            _check_unchanged(job, source)
            table, known = known_of(job, source.table)
            source = source._replace(table=table)
        for note in table.notes:
            say(note)
        if guesses_warn:
            warn_of_guesses(table.notes)
        if job["out"]:
            _check_room(job, source, len(models))
        with resources.saving(job, source.sha256, run), run.backend.active():
            items = _prepared(run, job, source, models)
            columns = pd.concat(
                [known.annotations.iloc[items.rows].reset_index(drop=True), items.technical], axis=1
            )
            annotations = {
                str(name): own
                for name, column in columns.items()
                if (own := associations.typed(column)) is not None
            }
            if known.batches is not None:
                items = _batch_corrected(run, items, known, annotations, backend)
            for sentence in items.sentences:
                say(sentence)
            run.open_store()  # the job's manifest comes before those of its fits
            answers = answers_of(run, job, items, models)
            found = _clusters(run, answers, items, table.rows)
            assigner = _assigner(
                run, items, table.columns, *(next(iter(part.values())) for part in (models, answers))
            )
            with run.on_host("annotations"):
                record = summary.run_record(
                    job, source, items, models, answers, found, known.classes, annotations
                )
            for warning in associations.technical_warnings(
                next(iter(record["methods"].values()))["annotations"],
                list(items.technical),
                corrected=known.batches is not None,
            ):
                warnings.warn(warning, stacklevel=3)
            record |= {"warnings": cautions, "stages": run.stages}
            data = ReportData(
                items.rows,
                items.profiles,
                items.features,
                models,
                placed_items(next(iter(models.values()))),
                annotations,
            )
            sources = Sources(
                job, assigner, partial(_report, found, record, data), table if job["export"] else None
            )
            result = Result(found, record, sources)
            if job["out"]:
                result.write(job["out"], force=job["force"])
    return result


def cluster(data: Any, **options: Any) -> Result:
    """Do all that the command does: read, prepare, cluster and describe.

    Parameters
    ----------
    data : a path, DataFrame, array, sparse matrix or AnnData object
    **options
        The keys of a job file, which are the command's flags: `items`, `method`, `resolution`, `batch`,
        `layer`, `obsm`, `backend` and so on. `labels`, `annotations` and `batch` may also be pandas
        objects or sequences. A folder is written only if `out` is given, and notes are printed only
        with `quiet=False`.

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> cluster(X).labels.nunique()
    3
    """
    job = job_of_options(data, {"quiet": True} | options, Path.cwd())

    def say(note: str) -> None:
        if not job["quiet"]:
            print(note, file=sys.stderr)

    return execute(job, say, guesses_warn=True)
