"""Several tables as one data set, joined by their features' ids."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.io.table import Table, distinct_names, numbered
from gpucluster.app.io.text.encodings import Guess, ReadError
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix, is_sparse
from gpucluster_backends.matrices import RowSource, stacked_rows

ENOUGH_SHARED = 100
"""Features that are worth clustering, however many more each file has."""


class EndToEnd(RowSource):
    """Matrices of the same columns, in memory or not."""

    def __init__(self, parts: list[Anywhere]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *(part.shape[0] for part in parts)])
        self.shape, self.size = (int(self._starts[-1]), parts[0].shape[1]), sum(part.size for part in parts)
        self.dtype = np.result_type(*(part.dtype for part in parts))
        self.is_sparse = any(map(is_sparse, parts))
        held = [part.held_bytes if isinstance(part, RowSource) else 0 for part in parts]
        self.held_bytes = sum(held) if all(held) else 0

    def read(self, rows: Host) -> HostMatrix:
        owners = np.searchsorted(self._starts, rows, "right") - 1
        blocks = [self._parts[at][rows[owners == at] - self._starts[at]] for at in np.unique(owners)]
        blocks = [
            sparse.csr_array(block) if self.is_sparse and not is_sparse(block) else block for block in blocks
        ]
        return stacked_rows(blocks).astype(self.dtype, copy=False)


def places_in(ids: list[str], wanted: list[str]) -> Host:
    """Return the place of each `wanted` id, or −1. An id that repeats is told by its order."""
    indexes = [pd.Index(own, dtype=object) for own in (ids, wanted)]
    if not all(index.is_unique for index in indexes):
        indexes = [
            pd.MultiIndex.from_arrays([own, pd.Series(own).groupby(own).cumcount()]) for own in (ids, wanted)
        ]
    return indexes[0].get_indexer(indexes[1])


def file_names(paths: list[Path]) -> list[str]:
    """Name files by as many parts of their paths as tell them apart."""
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        raise ReadError(f"{repeated[0]} is given more than once.")
    depth = next(
        count for count in range(1, 1000) if len({path.parts[-count:] for path in paths}) == len(paths)
    )
    return ["/".join(path.parts[-depth:]) for path in paths]


def require_shared_features(names: list[str], ids: list[list[str]]) -> None:
    """Refuse files that have too little in common, and name the one whose absence would gain the most."""
    holders = Counter(feature for own in ids for feature in set(own))
    n_shared = sum(count == len(ids) for count in holders.values())
    if n_shared >= ENOUGH_SHARED or 2 * n_shared > min(len(set(own)) for own in ids):
        return
    nearly_shared = {feature for feature, count in holders.items() if count == len(ids) - 1}
    costs = [len(nearly_shared.difference(own)) for own in ids]
    odd = max(range(len(ids)), key=lambda at: (costs[at], at))
    other = 1 if odd == 0 else 0
    raise ReadError(
        f"The files share only {n_shared:,} features. {names[odd]} costs the most: "
        "without it they would share "
        f"{n_shared + costs[odd]:,}. It has {listing(ids[odd])}, "
        f"where {names[other]} has {listing(ids[other])}. "
        "Leave it out, give each file's table of probes with --feature-annotations, or check --items."
    )


def _shared_columns(tables: list[Table], names: list[str], notes: list[str]) -> list[Host]:
    """Return for each table the places of the features that all have, in the first one's order."""
    widths, first = [len(table.columns) for table in tables], tables[0].columns
    if all(table.columns == first for table in tables):
        return [np.arange(len(first))] * len(tables)
    if len(set(widths)) > 1 and any(table.columns == numbered(len(table.columns)) for table in tables):
        raise ReadError(
            f"The files have {listing(list(map(str, widths)), 6)} features, and no ids to match them by."
        )
    require_shared_features(names, [table.columns for table in tables])
    places = [places_in(table.columns, first) for table in tables]
    is_shared = np.min(places, axis=0) >= 0
    if is_shared.sum() < max(widths):
        notes.append(
            Guess(f"Kept the {is_shared.sum():,} features that every file has, of up to {max(widths):,}.")
        )
    return [own[is_shared] for own in places]


def _stacked(tables: list[Table], columns: list[Host]) -> Table:
    """Return the first table with the values of all. The list is used up, so that none is held twice."""

    def narrowed(table: Table, own: Host) -> Table:
        return table if np.array_equal(own, np.arange(len(table.columns))) else table.with_columns(own)

    if not all(isinstance(table.values, np.ndarray) for table in tables):
        parts = list(map(narrowed, tables, columns))
        source = EndToEnd([part.values for part in parts])
        is_held = not any(isinstance(part.values, RowSource) for part in parts)
        return replace(parts[0], values=source[:] if is_held else source)
    end = sum(len(table.rows) for table in tables)
    values = np.empty((end, len(columns[0])), np.result_type(*(table.values.dtype for table in tables)))
    while tables:
        part = narrowed(tables.pop(), columns[len(tables)])
        values[end - len(part.rows) : end] = part.values
        end -= len(part.rows)
    return replace(part, values=values)


def joined_tables(tables: list[Table], names: list[str]) -> Table:
    """Put tables with the items as rows end to end, and use the list up.

    The annotation `file` says where each item is from.
    """
    if tables[0].graph is not None:
        raise ReadError("--obsp takes one file, since no graph links the cells of several.")
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    columns = _shared_columns(tables, names, notes)
    sizes, ids = [len(table.rows) for table in tables], [item for table in tables for item in table.rows]
    if len(set(ids)) < sum(len(set(table.rows)) for table in tables):
        ids = [f"{name}:{item}" for name, table in zip(names, tables, strict=True) for item in table.rows]
        notes.append(
            f"Some ids occur in several files, so each begins with its file's name, as {ids[0]} does."
        )
    frames = [
        pd.DataFrame(index=range(len(table.rows))) if table.about_rows is None else table.about_rows
        for table in tables
    ]
    about = pd.concat(
        [frame.set_axis(distinct_names(list(map(str, frame.columns))), axis=1) for frame in frames],
        ignore_index=True,
    )
    about = about.rename(columns={"file": "file (in the input)"})
    about["file"] = pd.Categorical.from_codes(np.repeat(np.arange(len(names)), sizes), names)
    log_base = tables[0].log_base if len({table.log_base for table in tables}) == 1 else None
    return replace(
        _stacked(tables, columns), rows=ids, notes=notes, about_rows=about, map_places=None, log_base=log_base
    )
