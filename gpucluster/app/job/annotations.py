"""What is known of a job's items beside their measurements, and the subset that is chosen by it."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.cohorts.probes import required_symbols
from gpucluster.app.interpretation.associations import typed
from gpucluster.app.interpretation.cox import covariates_of
from gpucluster.app.interpretation.follow_up import Survival, survival_of, with_patients
from gpucluster.app.io.annotations import (
    chosen_labels,
    class_names,
    cleaned,
    column_named,
    note_lookalikes,
    read_annotations,
)
from gpucluster.app.io.joins import joined_frame
from gpucluster.app.io.paths import paths_in
from gpucluster.app.io.reading import naming
from gpucluster.app.io.results.h5ad import our_columns
from gpucluster.app.io.table import Table, distinct_names
from gpucluster.app.io.text.encodings import Guess, ReadError
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job, PlatformTables, names_in
from gpucluster.preparation.batches import batch_codes
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError


class ItemAnnotations(NamedTuple):
    """What is known of each of the table's rows."""

    annotations: pd.DataFrame
    classes: list[str | None] | None
    batches: list[pd.Series]
    protected: pd.Series | None
    given: pd.Series | None
    """The user's own clusters."""
    rows: Host | None
    """With a subset, its places among all the rows that were read."""
    samples: pd.Series | None = None
    survival: Survival | None = None
    strata: pd.Series | None = None
    """Within these, like is compared with like: the batches, crossed if there are several kinds."""


def joined_annotations(value: Any, job: Job, table: Table, name: str) -> pd.DataFrame:
    """Bring a file, a pandas object or a sequence to the items' order."""
    if isinstance(value, Path):
        with naming(value):
            return read_annotations(value, table.rows, job.encoding, table.notes)
    if isinstance(value, dict) and not any(map(np.ndim, value.values())):
        value = pd.Series(value)
    frame = pd.DataFrame(value) if isinstance(value, pd.DataFrame | dict) else pd.DataFrame({name: value})
    has_index = isinstance(value, pd.DataFrame | pd.Series | dict)
    named = (
        bool(paths_in(job.input)) or isinstance(job.input, pd.DataFrame) or hasattr(job.input, "obs_names")
    )
    return joined_frame(frame, table.rows, table.notes, name, items_have_ids=has_index and named)


def _sequences(option: str, value: Any) -> dict[str, Any]:
    """Name what an option gives for each item, if it does not name annotations."""
    if value is None or names_in(value):
        return {}
    if isinstance(value, list | tuple) and len(value) and np.ndim(value[0]) == 1 and len(value[0]) > 1:
        return {f"{option} {number}": own for number, own in enumerate(value, 1)}
    return {option: value}


def _columns(job: Job, option: str, frame: pd.DataFrame, notes: list[str]) -> list[pd.Series]:
    names = names_in(getattr(job, option)) or list(_sequences(option, getattr(job, option)))
    columns = [cleaned(column_named(frame, name, f"--{option}")) for name in names]
    for column in columns:
        note_lookalikes(column, notes)
    return columns


def _check_batches(batches: list[pd.Series], protected: pd.Series | None) -> None:
    for column in batches:
        batch_codes(column, len(column))
        if protected is not None and protected.name == column.name:
            raise InputError(f"{column.name!r} is given to both --batch and --protect. Choose one.")
    if protected is not None and protected.nunique() > len(protected) / 2:
        raise InputError(f"--protect needs classes, but nearly every item has its own {protected.name!r}.")


def _annotations_of(job: Job, table: Table) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the input's own annotations with the given ones, and those that `labels` gives."""
    own = table.about_rows
    sources = [] if own is None else [own.set_axis(distinct_names(list(map(str, own.columns))), axis=1)]
    labelled = None
    if job.labels is not None:
        sources.append(labelled := joined_annotations(job.labels, job, table, "labels"))
    if job.annotations is not None:
        sources.append(joined_annotations(job.annotations, job, table, "annotations"))
    for option in ("batch", "protect", "given", "sample"):
        for name, value in _sequences(option, getattr(job, option)).items():
            sources.append(joined_annotations(value, job, table, name).iloc[:, :1].set_axis([name], axis=1))
    frame = pd.concat([pd.DataFrame(index=range(len(table.rows))), *sources], axis=1).rename(columns=str)
    return frame.loc[:, ~frame.columns.duplicated(keep="last")], labelled


def _listed_classes(text: str, classes: set[str], column: str) -> list[str]:
    """Split a list at its commas. A class may hold commas itself, as the subcluster 3,0 does."""
    words, found = text.split(","), []
    while words:
        ends = [end for end in range(len(words), 0, -1) if ",".join(words[:end]).strip() in classes]
        if not ends:
            raise InputError(
                f"--subset: no item has {words[0].strip()!r} in {column!r}, which holds: "
                f"{listing(sorted(classes), 12)}."
            )
        found.append(",".join(words[: ends[0]]).strip())
        words = words[ends[0] :]
    return found


def _subset_rows(subset: str, frame: pd.DataFrame) -> Host:
    name, _, wanted = subset.partition("=")
    column = class_names(column_named(frame, name.strip(), "--subset"))
    return np.flatnonzero(column.isin(_listed_classes(wanted, set(column.dropna()), name.strip())))


def _crossed(batches: list[pd.Series]) -> pd.Series:
    names = class_names(batches[0])
    for column in batches[1:]:
        names = names + ", " + class_names(column)
    title = " and ".join(str(column.name) for column in batches)
    return pd.Series(pd.Categorical(names, pd.unique(names)), name=title)


def collect_annotations(job: Job, table: Table) -> tuple[Table, ItemAnnotations]:
    """Return the table's rows that the job is about, and what is known of them."""
    frame, labelled = _annotations_of(job, table)
    whole, rows = frame, None
    if job.subset:
        rows = _subset_rows(job.subset, frame)
        note = f"Kept the {len(rows):,} of {len(table.rows):,} items that have {job.subset}."
        table = replace(table.with_rows(rows), notes=[*table.notes, note])
        frame = frame.iloc[rows].reset_index(drop=True)
        labelled = None if labelled is None else labelled.iloc[rows].reset_index(drop=True)
    label_column, classes = job.label_column, None
    if labelled is not None or label_column:
        classes = chosen_labels(frame if label_column else labelled, label_column, table.notes)
    batches = _columns(job, "batch", frame, table.notes)
    protected, given, samples = (
        next(iter(_columns(job, name, frame, table.notes)), None) for name in ("protect", "given", "sample")
    )
    if samples is not None:
        samples = class_names(samples)
        # Of a cohort's patients, only a few may have two arrays.
        if not 1 < samples.nunique() <= len(samples) / (1 if job.survival else 2):
            raise InputError(
                f"--sample needs the donor or specimen of each cell, but {samples.name!r} "
                f"has {samples.nunique():,} different values for {len(samples):,} items."
            )
    survival = None
    if job.survival:
        # A subset may hold only one of the event's codes, which would hide what they mean.
        survival = survival_of(
            whole, *job.survival, np.arange(len(whole)) if rows is None else rows, table.notes
        )
        survival = with_patients(survival, table.rows, frame, samples, table.notes)
        if job.covariates:
            design, names = covariates_of(frame, job.covariates)
            survival = survival._replace(covariates=design, covariate_names=names)
    _check_batches(batches, protected)
    strata = _crossed(batches) if batches else None
    if batches and job.obsp:
        note = f"Corrected for no batch, since the clusters come from the graph obsp[{job.obsp!r}] as it is."
        table.notes.append(Guess(f"{note} Build the graph from corrected data, or leave out --obsp."))
        batches = []
    return table, ItemAnnotations(frame, classes, batches, protected, given, rows, samples, survival, strata)


def _about_features(job: Job, given: Any, ids: list[str], notes: list[str]) -> pd.DataFrame:
    features = Table(None, ids, [])
    about = joined_annotations(given, job, features, "feature_annotations").rename(columns=str)
    for note in features.notes:
        notes.append(type(note)(note.replace("items'", "features'").replace(" items", " features")))
    return about


def given_symbols(job: Job, at: int, table: Table) -> list[str] | None:
    """Return the symbols of the probes of one of the job's files, if the job has a table for them."""
    given = job.feature_annotations
    is_its_own = isinstance(given, PlatformTables)
    if isinstance(given, PlatformTables):
        given = given[at]
    if given is None:
        return None
    try:
        about = _about_features(job, given, table.columns, [])
    except ReadError:
        if is_its_own or len(paths_in(job.input)) < 2:
            raise
        return None  # one table for several files need not be of every platform
    paths = paths_in(job.input)
    return required_symbols(about, paths[at].name if paths else "the data")


def with_feature_annotations(job: Job, table: Table) -> Table:
    """Add what the job says of the features to what the input does."""
    if job.feature_annotations is None:
        return table
    if isinstance(job.feature_annotations, PlatformTables):
        raise InputError("With --obsm or --obsp, give --feature-annotations one table for all files.")
    notes = list[str]()
    given = _about_features(job, job.feature_annotations, table.columns, notes)
    own = pd.DataFrame(index=given.index) if table.about_columns is None else table.about_columns
    about = pd.concat([given, own.loc[:, ~own.columns.isin(given.columns)]], axis=1)
    return replace(table, about_columns=about, notes=[*table.notes, *notes])


def typed_annotations(metadata: ItemAnnotations, items: PreparedItems) -> dict[str, pd.Series]:
    """Return, for the prepared items, the annotations that clusters can be set against."""
    columns = pd.concat(
        [metadata.annotations.iloc[items.rows].reset_index(drop=True), items.technical], axis=1
    )
    others = [
        None if metadata.given is None else metadata.given.name,
        *(metadata.survival.columns if metadata.survival else ()),
        *our_columns(list(columns)),
    ]
    return {
        str(name): own
        for name, column in columns.items()
        if name not in others and (own := typed(column)) is not None
    }
