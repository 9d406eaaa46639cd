"""Carry out a job: read, prepare, cluster, describe, and write the result folder."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpucluster.app.analysis.description import describe_clusters, features_of, gene_sets_of
from gpucluster.app.analysis.given import given_answer
from gpucluster.app.analysis.methods import Models, answers_of, estimators_of
from gpucluster.app.analysis.reporting import report_data
from gpucluster.app.analysis.result import Result, Sources
from gpucluster.app.analysis.run_record import run_record
from gpucluster.app.analysis.studies import add_consensus, describe_modules, study_record
from gpucluster.app.interpretation.associations import technical_warnings
from gpucluster.app.io.digest import Digest
from gpucluster.app.io.reading import warn_of_guesses
from gpucluster.app.io.results.exports import Exports
from gpucluster.app.io.results.folder import require_space
from gpucluster.app.io.results.h5ad_export import H5adExport
from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.io.table import Table
from gpucluster.app.io.text.encodings import optional
from gpucluster.app.job import resources
from gpucluster.app.job.annotations import (
    ItemAnnotations,
    collect_annotations,
    typed_annotations,
    with_feature_annotations,
)
from gpucluster.app.job.batch_correction import correct_batches, measure_mixing
from gpucluster.app.job.budget import Shape, require_room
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
from gpucluster.app.job.options import bytes_in, job_of_options
from gpucluster.app.job.resources import backend_setting
from gpucluster.app.job.signature import PYTHON_DEFAULTS, with_options
from gpucluster.app.prediction.assigner import learn_assigner
from gpucluster.app.report.data import ReportData
from gpucluster.app.subclusters.tree import ClusterTree
from gpucluster.execution.costs import cpu_seconds_to_cluster
from gpucluster.execution.run import Run
from gpucluster.preparation.cytometry import check_cofactor
from gpucluster.stochastic.resampling import SHARE
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import limited_memory

Say = Callable[[str], None]


def _check_input(job: Job, source: Input, n_methods: int, exports: Exports | None) -> None:
    table = source.table
    if len(table.rows) < 2:
        raise InputError(
            f"There is only {len(table.rows)} item. To cluster the other side of the table, change --items."
        )
    if job.input_sha256 is not None and job.input_sha256 != source.sha256.result():
        raise InputError(
            f"{source.name} has changed since this job was written. Delete the job's input_sha256 line to "
            "run it anyway."
        )
    exported_bytes = 0 if exports is None else exports.check()
    if job.out:
        n_bytes = n_methods * 1000 * len(table.rows) + exported_bytes
        require_space(job.out, n_bytes + (1_000_000 if job.report else 0))


class _Read(NamedTuple):
    source: Input
    known: ItemAnnotations
    exports: Exports | None
    measured: Table | None
    """The genes, if the source is an embedding of them."""


def _read(run: Run, job: Job, digest: Digest | None, say: Say) -> _Read:
    with run.on_host("reading"):
        source = read_input(run, job, digest)
        say(
            f"{source.statement} To cluster the {'columns' if job.items == 'rows' else 'rows'} instead, "
            "change --items."
        )
        table, known = collect_annotations(job, source.table)
        if (measured := read_measured(job, known.rows)) is None:
            table = with_feature_annotations(job, table)
        else:
            measured = with_feature_annotations(job, replace(measured, notes=[]))
            note = f"The markers come from {'X' if job.layer is None else f'the layer {job.layer}'}."
            table = replace(table, notes=[*table.notes, note, *measured.notes])
        if job.obsp:
            table = replace(
                table, notes=[*table.notes, f"The clusters come from the graph obsp[{job.obsp!r}]."]
            )
    h5ad = H5adExport(job.input, read_options(job), job.items, source.table.rows, known.rows)
    exports = Exports(job.export, table, h5ad, source.stamps) if job.export else None
    return _Read(source._replace(table=table), known, exports, measured)


def _recognise(run: Run, job: Job, table: Table, models: Models) -> Kind | None:
    """Settle the kind of data. Precomputed input and labelings have none."""
    if any(model.takes_pairs or model.affinity == "labelings" for model in models.values()):
        return None
    needs_positive = any(getattr(model, "ensemble", None) == "nmf" for model in models.values())
    return detect_kind(run, job, table, signed=not needs_positive)


def _prepared(
    run: Run, job: Job, table: Table, kind: Kind | None, models: Models
) -> tuple[Table, PreparedItems]:
    """Return the table without the features that were set aside, and its items as the methods take them."""
    if kind is None:
        return table, items_as_given(job, table)
    on_components = all(
        model.metric == "euclidean"
        and model.affinity in ("auto", "consensus")
        and getattr(model, "ensemble", "auto") == "auto"
        and not model.finds_modules  # one is too small to have a component of its own
        for model in models.values()
    )
    table, kind = with_markers_only(run, job, table, kind)
    return table, prepare_items(run, job, table, kind, on_components=on_components)


def _report(job: Job, methods: dict[str, Clusters], record: dict[str, Any], data: ReportData) -> str:
    from gpucluster.app.report.page import report_html  # Matplotlib takes a second to load

    with limited_memory(bytes_in(job.memory_limit)):
        return report_html(methods, record, data, job.n_jobs)


class _Found(NamedTuple):
    """The clusters of a job, before they are described."""

    table: Table
    uncorrected: PreparedItems
    items: PreparedItems
    annotations: dict[str, pd.Series]
    models: Models
    trees: dict[str, ClusterTree]


def _check_k_range(job: Job, table: Table, models: Models) -> None:
    if not job.k_range:
        return
    if any(model.affinity in ("precomputed", "labelings") for model in models.values()):
        raise InputError("--k-range needs features or distances, and not similarities or labelings.")
    if job.k_range[1] > SHARE * len(table.rows):
        raise InputError(
            f"--k-range reaches {job.k_range[1]}, which is too many for {len(table.rows)} items. Lower it."
        )


def _find_clusters(
    run: Run, job: Job, source: Input, known: ItemAnnotations, kind: Kind | None, say: Say
) -> _Found:
    # The preset that auto names acts as if given.
    models = estimators_of(job, backend_setting(job), job.preset if kind is None else kind.preset)
    check_room = partial(require_room, job, Shape.of(job, [source.table])._replace(copies=1), run.backend)
    if known.given is not None:
        check_room(known.given.nunique())
    table, uncorrected = _prepared(run, job, source.table, kind, models)
    annotations = typed_annotations(known, uncorrected)
    items = correct_batches(run, uncorrected, known, annotations)
    for sentence in items.sentences:
        say(sentence)
    source.check_unchanged()
    resources.use_callers_checkpoint(job, items.values, run)
    run.open_store()
    if known.given is None:
        trees = answers_of(run, job, items, models, check_room)
    else:
        trees = {"given": given_answer(run, job, items, known.given)}
    source.check_unchanged()
    check_room(
        next(iter(trees.values())).memberships.shape[1],
        sum(int(own.levels[-1].max()) + 1 for own in trees.values()),
    )
    return _Found(table, uncorrected, items, annotations, models, trees)


def _warn_if_technical(
    run: Run, record: dict[str, Any], items: PreparedItems, marked_share: float, known: ItemAnnotations
) -> None:
    # Kinds of cell differ in their amount of RNA, so depth is suspect only where little else differs.
    suspects = [name for name in items.technical if name != "sequencing depth" or marked_share <= 0.5]
    for warning in technical_warnings(record["annotations"], suspects, corrected=bool(known.batches)):
        run.findings.add(warning)


def _analyse(run: Run, job: Job, read: _Read, models: Models, say: Say) -> Result:
    """The job's steps, from the table to the result."""
    source, known, exports, measured = read
    kind = _recognise(run, job, source.table, models)
    sets = gene_sets_of(job, measured or source.table, job.preset if kind is None else kind.preset, say)
    table, uncorrected, items, annotations, models, trees = _find_clusters(run, job, source, known, kind, say)
    # With an embedding, the clusters are described by the genes behind it.
    gene_table, genes = (
        (table, items) if measured is None else (measured, measured_items(run, job, measured, items.rows))
    )
    features, (first_method, first) = features_of(gene_table, genes), next(iter(trees.items()))
    descriptions = describe_clusters(run, trees, genes, table.rows, features, sets, job.n_markers)
    model, leading, assigner = next(iter(models.values())), descriptions[first_method], None
    if items.steps is not None:
        metric, sums = (model.metric, model.metric_params), leading.sums if measured is None else None
        assigner = run.stage("predictor", learn_assigner, items, table, first, sums, metric)
    mixing = measure_mixing(run, uncorrected, items, known, first.labels)
    are_cells = genes.are_cells or bool(job.obsm or job.obsp)
    with run.on_host("annotations"):
        record = run_record(job, source, items, trees, models, descriptions, known.classes, annotations)
        _warn_if_technical(run, record["methods"][first_method], items, leading.marked_share, known)
        for method, own in record["methods"].items():
            own |= study_record(
                own["annotations"], trees[method].labels, items.rows, known, annotations, are_cells=are_cells
            )
    record |= {"mixing": mixing, "marker_unit": features.unit.name, "gene_sets": sets and sets.sentence}
    methods = {method: own.clusters for method, own in descriptions.items()}
    if items.are_genes:
        methods = {method: describe_modules(run, found, table, items) for method, found in methods.items()}
    if job.k_range:
        methods[first_method] = add_consensus(
            run, methods[first_method], first.placed, items.rows, job.k_range
        )
    data = report_data(table, genes, features, trees, models, descriptions, annotations, sets, are_cells)
    source.check_unchanged()
    return Result(
        methods,
        record,
        Sources(job, assigner, partial(_report, job, methods, record, data), exports, drawn_from=data),
    )


def execute(job: Job, say: Say, *, guesses_warn: bool = False, digest: Digest | None = None) -> Result:
    """Return a job's result, having written it if the job has an `out`.

    `say` gets the notes as they arise. `digest` is that of the input, if it is already under way.
    """
    if "h5ad" in job.export:
        optional("anndata")
    if job.cofactor is not None:
        check_cofactor(job.cofactor, job.preset, job.log)
    with resources.held(job) as run:
        models = estimators_of(job, backend_setting(job), job.preset)
        source, known, exports, _ = read = _read(run, job, digest, say)
        for note in source.table.notes:
            say(note)
        if guesses_warn:
            warn_of_guesses(source.table.notes, run.findings.add)
        _check_input(job, source, len(models), exports)
        _check_k_range(job, source.table, models)
        run.reconsider_backend(cpu_seconds_to_cluster(source.table.values))
        if run.backend.passed_over:
            say(run.backend.passed_over)
        with resources.saving(job, source, known, run), run.backend.active():
            result = _analyse(run, job, read, models, say)
            with run.on_host("digest"):
                result.run["input"]["sha256"] = source.sha256.result()
            result.run.update(warnings=run.findings.messages, stages=run.stages)
            if job.out:
                result.write(job.out, force=job.force)
    return result


@with_options
def cluster(data: Any, **options: Any) -> Result:
    """Do all that the command does: read, prepare, cluster and describe.

    The options are the command's flags, and the keys of a job file. `labels`, `annotations`, `batch`,
    `protect`, `given`, `sample` and `feature_annotations` may also be pandas objects or sequences.

    Parameters
    ----------
    data : a path or a list of them, DataFrame, array, Dask array, sparse matrix or AnnData object
        Of shape (items, features), or the reverse with `items="columns"`.
    {options}

    Returns
    -------
    Result

    Examples
    --------
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(300, centers=[(0, 0), (8, 0), (0, 8)], random_state=0)
    >>> cluster(X).labels.nunique()
    3
    """
    job = job_of_options(data, PYTHON_DEFAULTS | options, Path.cwd())

    def say(note: str) -> None:
        if not job.quiet:
            print(note, file=sys.stderr)

    return execute(job, say, guesses_warn=True)
