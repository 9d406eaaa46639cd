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


def keyed(ids: list[str]) -> pd.MultiIndex:
    """Tell an id that repeats by its order."""
    return pd.MultiIndex.from_arrays([ids, pd.Series(ids).groupby(ids).cumcount()])


def file_names(paths: list[Path]) -> list[str]:
    """Name files by as many parts of their paths as tell them apart."""
    if repeated := [path for path, count in Counter(paths).items() if count > 1]:
        raise ReadError(f"{repeated[0]} is given more than once.")
    depth = next(
        count for count in range(1, 1000) if len({path.parts[-count:] for path in paths}) == len(paths)
    )
    return ["/".join(path.parts[-depth:]) for path in paths]


def _shared_columns(tables: list[Table], names: list[str], notes: list[str]) -> list[Host]:
    """Return for each table the places of the features that all have, in the first one's order."""
    widths = [len(table.columns) for table in tables]
    if len(set(widths)) > 1 and any(table.columns == numbered(len(table.columns)) for table in tables):
        raise ReadError(
            f"The files have {listing(list(map(str, widths)), 6)} features, and no ids to match them by."
        )
    places = [keyed(table.columns).get_indexer(keyed(tables[0].columns)) for table in tables]
    is_shared = np.min(places, axis=0) >= 0
    if 2 * is_shared.sum() <= min(widths):
        odd = int(np.argmin([(own >= 0).sum() for own in places]))
        raise ReadError(
            f"The files share only {is_shared.sum():,} features: {names[0]} has "
            f"{listing(tables[0].columns)}, and {names[odd]} has {listing(tables[odd].columns)}. They need "
            "ids of one kind, on the side that --items leaves."
        )
    if is_shared.sum() < max(widths):
        notes.append(
            Guess(f"Kept the {is_shared.sum():,} features that every file has, of up to {max(widths):,}.")
        )
    return [own[is_shared] for own in places]


def joined_tables(tables: list[Table], names: list[str]) -> Table:
    """Put tables with the items as rows end to end. The annotation `file` says where each item is from."""
    if tables[0].graph is not None:
        raise ReadError("--obsp takes one file, since no graph links the cells of several.")
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    tables = [
        table if np.array_equal(own, np.arange(len(table.columns))) else table.with_columns(own)
        for table, own in zip(tables, _shared_columns(tables, names, notes), strict=True)
    ]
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
    values = EndToEnd([table.values for table in tables])
    is_held = not any(isinstance(table.values, RowSource) for table in tables)
    return replace(
        tables[0],
        values=values[:] if is_held else values,
        rows=ids,
        notes=notes,
        about_rows=about,
        map_places=None,
        log_base=tables[0].log_base if len({table.log_base for table in tables}) == 1 else None,
    )
