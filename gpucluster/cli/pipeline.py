"""Carry out a job: read, prepare, cluster, and write the result folder."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
import numpy as np

import gpucluster
from gpucluster.cli import resources, summary
from gpucluster.cli.intake import Prepared, input_digest, prepare, read_items
from gpucluster.cli.job import METHODS, Job, settings_of, unknown_name, write_job
from gpucluster.execution.run import Run
from gpucluster.io.binary import optional
from gpucluster.io.classes import read_classes
from gpucluster.io.exports import EXPORTS
from gpucluster.io.folder import check_destination, whole_folder
from gpucluster.io.reading import naming
from gpucluster.io.results import Clusters, Result, write_run, write_tables
from gpucluster.io.table import Table
from gpucluster.structure.markers import marker_table
from gpucluster_backends.cpu.backend import CpuBackend

_SHARED = ("n_clusters", "metric", "affinity", "n_neighbors", "n_jobs")


def _estimators(job: Job, backend: str) -> dict[str, Any]:
    """Build the job's estimators, and check their settings before any file is read."""
    given = {name: job[name] for name in _SHARED if job[name] is not None}
    given |= {
        "backend": backend,
        "random_state": job["seed"],
        "verbose": sys.stderr.isatty() and not job["quiet"],
    }
    methods = METHODS if job["method"] == "all" else (job["method"],)
    models = {method: getattr(gpucluster, f"{method.title()}Clustering")(**given) for method in methods}
    names = {
        f"{prefix}{name}"
        for method, model in models.items()
        for name in model.get_params()
        for prefix in ("", f"{method}.")
    }
    for key, value in job["set"].items():
        if key not in names:
            raise unknown_name(
                "setting", key, sorted(name for name in names if ("." in name) == ("." in key))
            )
        only, _, name = key.rpartition(".")
        for method, model in models.items():
            if only in ("", method) and name in model.get_params():
                model.set_params(**{name: value})
    for model in models.values():
        model._check_settings()
    return models


@contextmanager
def _plain_warnings() -> Iterator[list[str]]:
    """Show each warning once, as a sentence, and keep it for the report."""
    seen: list[str] = []

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        for category in (DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = show
        yield seen


def _clusters(model: Any, table: Table, prepared: Prepared) -> Clusters:
    labels, memberships = np.full(len(table.rows), -1), np.zeros((len(table.rows), model.n_clusters_))
    labels[prepared.rows], memberships[prepared.rows] = model.labels_, model.memberships_
    return Clusters.of(
        table.rows, labels, memberships, marker_table(prepared.profiles, model.labels_, prepared.features)
    )


def _write(
    job: Job, result: Result, table: Table, prepared: Prepared, models: dict[str, Any], clock: Run
) -> None:
    with whole_folder(job["out"], force=job["force"]) as folder:
        with clock.on_host("writing"):
            write_tables(result, folder)
            write_job(job, result.run["input"]["sha256"], folder)
            for kind in job["export"]:
                EXPORTS[kind](result, table, folder)
        if job["report"]:
            with clock.on_host("report"):
                from gpucluster.report.page import Subject, report_html

                subject = Subject(
                    prepared.profiles, [table.rows[at] for at in prepared.rows], prepared.features, models
                )
                (folder / "report.html").write_text(report_html(result, subject), encoding="utf-8")
        result.run["stages"] = clock.stages
        write_run(result, folder)


def execute(job: Job) -> None:
    """Results go to standard output, and everything else to standard error."""

    def say(*lines: str) -> None:
        for line in () if job["quiet"] else lines:
            click.echo(line, err=True)

    check_destination(job["out"], force=job["force"])
    resources.checkpoint_folder(job)
    if "h5ad" in job["export"]:
        optional("anndata")
    with (
        _plain_warnings() as cautions,
        resources.gpu_rule(job) as backend,
        resources.on_cluster(job["scheduler"]),
    ):
        models, clock = _estimators(job, backend), Run(CpuBackend(1))
        with clock.on_host("reading"):
            table, statement = read_items(job)
            digest = input_digest(job["input"])
        say(
            f"{statement} To cluster the {'columns' if job['items'] == 'rows' else 'rows'} instead, change "
            "--items."
        )
        if job.get("input_sha256", digest) != digest:
            raise ValueError(
                f"{job['input']} has changed since this job was written. Delete the job's input_sha256 line "
                "to run it anyway."
            )
        with naming(job["labels"]):
            classes = job["labels"] and read_classes(job["labels"], table.rows, job["encoding"], table.notes)
        say(*table.notes)
        with clock.on_host("preparation"):
            as_given = any(model._pairwise or model.affinity == "labelings" for model in models.values())
            prepared = prepare(
                job,
                table,
                as_given=as_given,
                signed=all(getattr(model, "ensemble", "") != "nmf" for model in models.values()),
            )
        say(*prepared.steps)
        n_bytes = len(models) * (
            500_000 * job["report"] + 1000 * len(table.rows)
        ) + 10 * table.values.size * len(job["export"])
        check_destination(job["out"], force=job["force"], n_bytes=n_bytes)
        with resources.saving(job, digest):
            found = {
                method: _clusters(model.fit(prepared.values), table, prepared)
                for method, model in models.items()
            }
            source = {
                "name": job["input"].name,
                "sha256": digest,
                "n_items": len(table.rows),
                "n_features": len(table.columns),
            }
            run = {
                "versions": summary.versions(),
                "input": source | {"statement": statement, "notes": table.notes},
                "settings": settings_of(job),
                "seed": job["seed"],
                "preparation": prepared.steps,
                "methods": {
                    method: summary.method_record(models[method], found[method], classes) for method in models
                },
                "agreement": summary.agreement(found, prepared.rows),
                "warnings": cautions,
            }
            _write(job, Result(found, run), table, prepared, models, clock)
    click.echo(summary.as_text(run))
    say(f"Wrote {job['out']}" + ("; open report.html there." if job["report"] else "."))
