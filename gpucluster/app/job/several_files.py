"""Decide whether a job's files are to be brought to one scale, and say what was done to each."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.cohorts.gathering import InputFile
from gpucluster.app.cohorts.levelling import file_record, learn_platforms, levelled, with_probes
from gpucluster.app.cohorts.platforms import Platform
from gpucluster.app.cohorts.probes import gene_keys
from gpucluster.app.cohorts.scales import COUNTS
from gpucluster.app.io.table import Table
from gpucluster.app.io.text.encodings import Guess
from gpucluster.app.job.annotations import ItemAnnotations
from gpucluster.app.job.input import Input
from gpucluster.app.job.job import Job
from gpucluster.execution.run import Run
from gpucluster_backends.arrays import Host


def _file_of_each(table: Table) -> pd.Series:
    assert table.about_rows is not None
    return table.about_rows["file"]


def _hold_expression(job: Job, files: tuple[InputFile, ...]) -> bool:
    if job.preset != "auto":
        return job.preset == "expression"
    presets = {file.preset for file in files}
    return "expression" in presets and presets.isdisjoint(("genes", "cytometry", "proteomics"))


def _differ_in_kind(files: tuple[InputFile, ...]) -> bool:
    """Tell whether the files are on several scales, or measure their genes by other probes."""
    scales = {(file.scale.name, file.scale.is_log2) for file in files}
    has_other_probes = any(file.genes is not None and file.ids is not files[0].ids for file in files)
    return len(scales) > 1 or has_other_probes


def _are_batches(owners: Host, metadata: ItemAnnotations) -> bool:
    """Tell whether the user has called all that differs between the files technical."""
    if not metadata.batches or metadata.protected is not None:
        return False
    assert metadata.strata is not None
    return bool(pd.Series(owners).groupby(metadata.strata.cat.codes).nunique().max() == 1)


def _needs_levelling(job: Job, files: tuple[InputFile, ...], owners: Host, metadata: ItemAnnotations) -> bool:
    """Counts are left to the preparation, which knows what depth does to them."""
    if job.log is False or job.metric == "precomputed" or not _hold_expression(job, files):
        return False
    if all(file.scale.name == COUNTS for file in files) or len(np.unique(owners)) < 2:
        return False
    return _differ_in_kind(files) or _are_batches(owners, metadata)


def on_one_scale(
    run: Run, job: Job, source: Input, metadata: ItemAnnotations
) -> tuple[Input, ItemAnnotations]:
    """Files that are alike, and no batches, are parts of one data set, and stay as they are."""
    table, files = source.table, source.files
    if not files:
        return source, metadata
    owners = _file_of_each(table).cat.codes.to_numpy()
    platforms = [Platform(file.scale) for file in files]
    if _needs_levelling(job, files, owners, metadata):
        platforms = run.host_stage("one scale", learn_platforms, table.values, owners, list(files))
        table = run.host_stage("one scale", levelled, table, owners, platforms)
        if metadata.strata is None:
            metadata = metadata._replace(strata=_file_of_each(table))
            note = (
                "The files differ in their scale or their probes, so they were brought to one scale. "
                "That also "
                "removes most of any real difference between them. --batch file corrects for what is left."
            )
            table = replace(table, notes=[*table.notes, Guess(note)])
    with run.on_host("reading"):
        keys = gene_keys(table.columns)
        platforms = [with_probes(own, file, keys) for own, file in zip(platforms, files, strict=True)]
    return source._replace(table=table, platforms=tuple(platforms)), metadata


def files_record(job: Job, source: Input) -> list[dict[str, Any]]:
    """Describe each of several files of expression."""
    if not source.files or not _hold_expression(job, source.files):
        return []
    sizes = np.bincount(_file_of_each(source.table).cat.codes, minlength=len(source.files)).tolist()
    return [
        file_record(file, platform, size, len(source.table.columns))
        for file, platform, size in zip(source.files, source.platforms, sizes, strict=True)
    ]
