"""Carry out a job: read, prepare, cluster, describe, and write the result folder."""

import sys
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from gpucluster.app.analysis.consensus import add_consensus
from gpucluster.app.analysis.description import (
    Description,
    describe_clusters,
    warn_if_few_dominate,
    warn_if_technical,
)
from gpucluster.app.analysis.given import given_tree
from gpucluster.app.analysis.modules import describe_modules
from gpucluster.app.analysis.run_record import run_record
from gpucluster.app.analysis.study import Study, gather_study, gene_sets_of
from gpucluster.app.analysis.trees import HowFound, Trees, find_trees
from gpucluster.app.interpretation.siblings import sibling_markers
from gpucluster.app.io.digest import Digest
from gpucluster.app.io.reading import warn_of_guesses
from gpucluster.app.io.text.encodings import optional
from gpucluster.app.job import resources
from gpucluster.app.job.batch_correction import measure_mixing
from gpucluster.app.job.budget import Shape, require_room
from gpucluster.app.job.data import (
    PreparedData,
    Reading,
    Say,
    check_reading,
    prepare_data,
    read_data,
    recognise_kind,
)
from gpucluster.app.job.job import Job
from gpucluster.app.job.methods import Methods, methods_of
from gpucluster.app.job.options import job_of_options
from gpucluster.app.job.signature import PYTHON_DEFAULTS, ClusterOptions, with_options
from gpucluster.app.prediction.assigner import learn_assigner
from gpucluster.app.result import Result
from gpucluster.app.revision.reopening import OpenInput, ResultInput
from gpucluster.app.revision.sources import Sources
from gpucluster.execution.costs import cpu_seconds_to_cluster
from gpucluster.execution.run import Run
from gpucluster.preparation.cytometry import check_cofactor


def _check_room(run: Run, job: Job, reading: Reading, n_clusters: int, n_finest: int | None = None) -> None:
    shape = Shape.of(job, [reading.source.table])._replace(copies=1)
    require_room(job, shape, run.backend, n_clusters, n_finest)


def _cluster_items(run: Run, job: Job, data: PreparedData, methods: Methods) -> tuple[Trees, HowFound]:
    check_room = partial(_check_room, run, job, data.reading)
    resources.use_callers_checkpoint(job, data.items.values, run)
    run.open_store()
    if (given := data.reading.metadata.given) is None:
        trees, how = find_trees(run, job, data.items, methods, check_room)
    else:
        trees = {"given": given_tree(run, job, data.items, given)}
        how = {"given": {"parameters": {}, "backend": None, "stages": []}}
    data.reading.source.check_unchanged()
    n_finest = sum(int(tree.kinds.max()) + 1 for tree in trees.values())
    check_room(next(iter(trees.values())).n_clusters, n_finest)
    return trees, how


def _describe(run: Run, job: Job, data: PreparedData, study: Study, trees: Trees) -> dict[str, Description]:
    genes = data.genes
    compare_siblings = partial(run.stage, "markers", sibling_markers, genes.raw, genes.scale, study.features)
    described: dict[str, Description] = {}
    for method, tree in trees.items():
        with run.on_host("markers: tables"):
            own = describe_clusters(run, study, tree, job.n_markers, compare_siblings)
        if data.items.are_genes:
            own = own._replace(clusters=describe_modules(run, own.clusters, data.table, data.items))
        if job.k_range and not described:
            own = own._replace(
                clusters=add_consensus(run, own.clusters, tree.placed, study.rows, job.k_range)
            )
        described[method] = own
    return described


def _analyse(run: Run, job: Job, reading: Reading, say: Say) -> Result:
    """The job's steps, from the table to the result."""
    kind = recognise_kind(run, job, reading.source.table, methods_of(job, job.preset))
    preset = job.preset if kind is None else kind.preset  # the one that auto names acts as if given
    methods = methods_of(job, preset)
    sets = gene_sets_of(job, reading.measured or reading.source.table, preset, say)
    if reading.metadata.given is not None:
        _check_room(run, job, reading, reading.metadata.given.nunique())
    data = prepare_data(run, job, reading, kind, methods)
    for sentence in data.items.sentences:
        say(sentence)

    trees, how = _cluster_items(run, job, data, methods)
    study = gather_study(run, job, data, sets, finest=[tree.kinds for tree in trees.values()])
    described = _describe(run, job, data, study, trees)

    first = next(iter(trees))
    warn_if_few_dominate(run, study, data.genes, described[first].sums)
    finest = study.parts.by_cluster(trees[first].kinds)
    assigner = learn_assigner(run, data, trees[first], finest, next(iter(methods.values())))
    mixing = measure_mixing(run, data.uncorrected, data.items, reading.metadata, trees[first].labels)
    warn_if_technical(run, study, described[first])
    with run.on_host("annotations"):
        record = run_record(job, data, study, trees, described, how) | {"mixing": mixing}
    reading.source.check_unchanged()
    held = ResultInput(job, record, study.ids, OpenInput.of(data, trees[first].placed))
    sources = Sources(input=held, model=assigner, stored_study=study, trees=trees, described=described)
    return Result({method: own.clusters for method, own in described.items()}, record, sources)


def execute(
    job: Job,
    say: Say,
    *,
    guesses_warn: bool = False,
    shows_progress: bool = False,
    digest: Digest | None = None,
) -> Result:
    """Return a job's result, having written it if the job has an `out`.

    `say` gets the notes as they arise. `digest` is that of the input, if it is already under way.
    """
    if "h5ad" in job.export:
        optional("anndata")
    if job.cofactor is not None:
        check_cofactor(job.cofactor, job.preset, job.log)
    with resources.held(job, shows_progress=shows_progress) as run:
        methods = methods_of(job, job.preset)  # their settings are checked before any file is read
        reading = read_data(run, job, digest, say)
        source = reading.source
        for note in source.table.notes:
            say(note)
        if guesses_warn:
            warn_of_guesses(source.table.notes, run.findings.add)
        check_reading(job, reading, methods)
        run.reconsider_backend(cpu_seconds_to_cluster(source.table.values))
        if run.backend.passed_over:
            say(run.backend.passed_over)
        with resources.saving(job, source, reading.metadata, run), run.backend.active():
            result = _analyse(run, job, reading, say)
            with run.on_host("digest"):
                result.run["input"]["sha256"] = source.sha256.result()
            result.run.update(warnings=run.findings.messages, stages=run.stages)
            if job.out:
                with run.on_host("writing"):
                    result.write(job.out, force=job.force)
    return result


@with_options
def cluster(data: Any, **options: Unpack[ClusterOptions]) -> Result:
    """Do all that the command does: read, prepare, cluster and describe.

    The options are the command's flags, and the keys of a job file. `labels`, `annotations`, `batch`,
    `protect`, `given`, `sample` and `feature_annotations` may also be pandas objects or sequences.
    A job of over two seconds shows its progress in a terminal or a notebook, unless you give `quiet=True`.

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
    job = job_of_options(data, {**PYTHON_DEFAULTS, **options}, Path.cwd())

    def say(note: str) -> None:
        if not job.quiet:
            print(note, file=sys.stderr)

    # Notes are off by default here. Progress goes only if the caller asks for quiet.
    return execute(job, say, guesses_warn=True, shows_progress=not options.get("quiet"))
