"""From a job's file to prepared items."""

import hashlib
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.cli.job import Job
from gpucluster.estimator.transformer import Preparation, looks_raw, missing_shares
from gpucluster.io.binary import matrix_market_files
from gpucluster.io.reading import read_table
from gpucluster.io.table import ReadOptions, Table, listing
from gpucluster.preparation.principal import WIDE
from gpucluster_backends.protocol import Array

_STEPS = ("max_missing", "log", "n_features", "center", "scale", "standardize_items")


def input_digest(path: Path) -> str:
    """Return the SHA-256 of the input file; of a 10x folder, that of its three files in a row."""
    digest = hashlib.sha256()
    for part in matrix_market_files(path) if path.is_dir() or ".mtx" in path.suffixes else [path]:
        with part.open("rb") as file:
            while chunk := file.read(1 << 22):
                digest.update(chunk)
    return digest.hexdigest()


def read_items(job: Job) -> tuple[Table, str]:
    """Return the table with items as rows, and a plain statement of what they are."""
    options = ReadOptions._make(
        [*(job[name] for name in ReadOptions._fields[:-1]), tuple(job["drop_column"])]
    )
    table, side = read_table(job["input"], options), job["items"]
    table, other = (table, "columns") if side == "rows" else (table.transposed(), "rows")
    kinds = (
        ("", "")
        if table.samples is None
        else (" samples or cells", " genes or probes")[:: 1 if table.samples == side else -1]
    )
    statement = (
        f"The items are the {len(table.rows):,} {side} of {job['input'].name} ({listing(table.rows)}), each "
        f"described by {len(table.columns):,} {other} ({listing(table.columns)})."
    )
    return table, statement + (f" In this format the {side} are{kinds[0]}." if table.samples else "")


def _constant(values: Array) -> Array:
    if sparse.issparse(values):
        return abs(values).sum(axis=1) == 0
    return np.nanmax(values, axis=1) == np.nanmin(values, axis=1)


class Prepared(NamedTuple):
    rows: Array
    """The items that were not set aside."""
    values: Array
    """What the methods get."""
    profiles: Array
    """The same before principal components, so that its columns have names."""
    features: list[str]
    steps: list[str]


def prepare(job: Job, table: Table, *, as_given: bool, signed: bool) -> Prepared:
    """Set aside mostly empty items and prepare the rest.

    `as_given` is for precomputed input and labelings. Unless `signed`, `auto` leaves values uncentred.
    """
    values, steps = table.values, list[str]()
    if len(table.rows) < 2:
        raise ValueError(
            f"There is only {len(table.rows)} item. To cluster the other side of the table, change --items."
        )
    if as_given:
        if job["preset"] == "expression" or any(job[name] for name in (*_STEPS[1:], "n_components")):
            raise ValueError(
                "Precomputed input and labelings are used as given: leave out the preparation flags."
            )
        return Prepared(
            np.arange(len(table.rows)),
            values,
            values if sparse.issparse(values) else np.nan_to_num(values),
            table.columns,
            steps,
        )
    if (infinite := np.isinf(values.data if sparse.issparse(values) else values)).any():
        values = values.copy()
        (values.data if sparse.issparse(values) else values)[infinite] = np.nan
        steps.append(f"Took {infinite.sum():,} infinite value(s) as missing.")
    # An item is not blamed for gaps in features that are about to be dropped.
    filled = np.flatnonzero(missing_shares(values, 0) <= job["max_missing"])
    shares = missing_shares(values[:, filled] if 0 < len(filled) < values.shape[1] else values, 1)
    rows = np.flatnonzero((shares <= job["max_missing"]) & (shares < 1))
    if len(rows) < 2:
        raise ValueError(
            f"Nearly all items have over {job['max_missing']:.0%} of their values missing. Raise "
            "--max-missing."
        )
    if len(rows) < len(shares):
        aside = [table.rows[at] for at in np.setdiff1d(np.arange(len(shares)), rows)[:4]]
        steps.append(
            f"Set aside {len(shares) - len(rows):,} item(s) with over {job['max_missing']:.0%} of their "
            f"values missing; they get the cluster -1 ({listing(aside)})."
        )
        values = values[rows]
    expression = job["preset"] == "expression"
    if (
        job["preset"] == "auto"
        and signed
        and job["log"] is not False
        and values.shape[1] >= WIDE
        and looks_raw(values)
    ):
        expression = True
        steps.append(
            "The values look like raw intensities or counts, so the expression preset applies (--preset "
            "none turns it off)."
        )
    correlating = job["metric"] == "correlation" or (
        expression if job["standardize_items"] is None else job["standardize_items"]
    )
    if correlating and (constant := _constant(values)).any():
        # Centring the features would lend these a direction that they do not have.
        warnings.warn(
            (
                f"{constant.sum():,} item(s) are constant or empty, so they correlate with nothing and get "
                "the cluster -1."
            ),
            stacklevel=2,
        )
        rows, values = rows[~constant], values[np.flatnonzero(~constant)]
    preparation = Preparation(
        preset="expression" if expression else None, **{name: job[name] for name in _STEPS}
    )
    values = profiles = preparation.fit_transform(values)
    steps += preparation.steps_
    if job["n_components"]:
        projection = Preparation(n_components=job["n_components"])
        values = projection.fit_transform(profiles)
        steps += projection.steps_
    return Prepared(rows, values, profiles, [table.columns[at] for at in preparation.features_], steps)
