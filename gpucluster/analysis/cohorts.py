"""Read new items for a result to assign."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.analysis.intake import read_options, with_items_as_rows
from gpucluster.analysis.known import known_of
from gpucluster.analysis.options import job_of_options
from gpucluster.io.memory import table_in_memory
from gpucluster.io.reading import read_table, warn_of_guesses
from gpucluster.io.table import Table
from gpucluster_backends.arrays import Host


def _inherited(data: Any, original: dict[str, Any]) -> dict[str, Any]:
    """Take over the fit's ways of reading, as far as they apply to data of this type."""
    if isinstance(data, str | Path):
        names: tuple[str, ...] = ("items", "layer", "obsm", "decimal", "header", "ids")
    else:
        names = ("items", "layer", "obsm") if hasattr(data, "obs_names") else ("items",)
    return {name: original.get(name) for name in names}


def _side_of_items(table: Table, usual: str, features: list[str]) -> str:
    """Keep to the fit's layout, unless only the other side has its features."""
    known = set(features)
    across, down = (len(known.intersection(names)) for names in (table.columns, table.rows))
    if features[0] == "1" or min(across, down) > 0 or across == down:
        return usual
    return "rows" if across else "columns"


def new_cohort(
    data: Any, original: dict[str, Any], batch: Any, reading: dict[str, Any], features: list[str]
) -> tuple[Table, Host | None]:
    """Return a table with the items as rows, and their batches if they are to be aligned."""
    by_annotation = {} if isinstance(batch, bool | None) else {"batch": batch}
    job = job_of_options(data, _inherited(data, original) | reading | by_annotation, Path.cwd())
    if isinstance(job.input, Path):
        table = read_table(job.input, read_options(job))
    else:
        table = table_in_memory(data, read_options(job))
    table = with_items_as_rows(table, reading.get("items") or _side_of_items(table, job.items, features))
    batches = np.zeros(len(table.rows), int) if batch is True else None
    if by_annotation:
        batches = pd.MultiIndex.from_arrays(known_of(job, table)[1].batches).factorize()[0]
    warn_of_guesses(table.notes)
    return table, batches
