"""What is known of a job's items beside their measurements, and the subset that is chosen by it."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.analysis.options import Job
from gpucluster.estimator import settings
from gpucluster.io.annotations import chosen_labels, cleaned, column_named, note_lookalikes, read_annotations
from gpucluster.io.joins import joined_frame
from gpucluster.io.reading import naming
from gpucluster.io.table import Table, listing
from gpucluster_backends.arrays import Host


class Known(NamedTuple):
    """What is known of each of the table's rows."""

    annotations: pd.DataFrame
    classes: list[str | None] | None
    batches: pd.Series | None


def _given(value: Any, job: Job, table: Table, name: str) -> pd.DataFrame:
    """Bring a file, a pandas object or a sequence to the items' order."""
    if isinstance(value, Path):
        with naming(value):
            return read_annotations(value, table.rows, job["encoding"], table.notes)
    if isinstance(value, dict) and not any(map(np.ndim, value.values())):
        value = pd.Series(value)
    frame = pd.DataFrame(value) if isinstance(value, pd.DataFrame | dict) else pd.DataFrame({name: value})
    has_index = isinstance(value, pd.DataFrame | pd.Series | dict)
    named = isinstance(job["input"], Path | pd.DataFrame) or hasattr(job["input"], "obs_names")
    return joined_frame(frame, table.rows, table.notes, name, items_have_ids=has_index and named)


def _annotations_of(job: Job, table: Table) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the input's own annotations with the given ones, and those that `labels` gives."""
    sources = [] if table.about_rows is None else [table.about_rows]
    labelled = None
    if job["labels"] is not None:
        sources.append(labelled := _given(job["labels"], job, table, "labels"))
    if job["annotations"] is not None:
        sources.append(_given(job["annotations"], job, table, "annotations"))
    if job["batch"] is not None and not isinstance(job["batch"], str):
        sources.append(_given(job["batch"], job, table, "batch").iloc[:, :1].set_axis(["batch"], axis=1))
    frame = pd.concat([pd.DataFrame(index=range(len(table.rows))), *sources], axis=1).rename(columns=str)
    return frame.loc[:, ~frame.columns.duplicated(keep="last")], labelled


def class_names(column: pd.Series) -> pd.Series:
    """Spell an annotation as text. A whole number reads the same however it is stored."""

    def spelt(cell: Any) -> str:
        return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)

    return cleaned(column).map(spelt, na_action="ignore")


def _listed_classes(text: str, classes: set[str], column: str) -> list[str]:
    """Split a list at its commas. A class may hold commas itself, as the subcluster 3,0 does."""
    words, found = text.split(","), []
    while words:
        ends = [end for end in range(len(words), 0, -1) if ",".join(words[:end]).strip() in classes]
        if not ends:
            raise ValueError(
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


def known_of(job: Job, table: Table) -> tuple[Table, Known]:
    """Return the table's rows that the job is about, and what is known of them."""
    frame, labelled = _annotations_of(job, table)
    if job["subset"]:
        rows = _subset_rows(job["subset"], frame)
        note = f"Kept the {len(rows):,} of {len(table.rows):,} items that have {job['subset']}."
        table = replace(table.with_rows(rows), notes=[*table.notes, note])
        frame = frame.iloc[rows].reset_index(drop=True)
        labelled = None if labelled is None else labelled.iloc[rows].reset_index(drop=True)
    label_column, classes, batches = job["label_column"], None, None
    if labelled is not None or label_column:
        classes = chosen_labels(frame if label_column else labelled, label_column, table.notes)
    if job["batch"] is not None:
        batches = cleaned(
            column_named(frame, job["batch"] if isinstance(job["batch"], str) else "batch", "--batch")
        )
        note_lookalikes(batches, table.notes)
        settings.batch_codes(batches, len(batches))
    return table, Known(frame, classes, batches)
