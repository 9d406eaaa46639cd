"""The user's own labelings: items × runs, of any type, with missing entries."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.stochastic.consensus import indicator_of_runs
from gpucluster.structure.voting import normalised
from gpucluster_backends.arrays import Host, HostMatrix, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.protocol import Backend


def as_table(data: Any) -> pd.DataFrame:
    data = fetch(data)
    if sparse.issparse(data) or np.ndim(data) != 2 or 0 in np.shape(data):
        raise InputError("With affinity='labelings', X must be a dense table of items × runs.")
    return pd.DataFrame(data, copy=False)


def codebooks(table: pd.DataFrame) -> list[pd.Index]:
    """List each run's labels. None, NaN, the empty text and −1 mean that the run left the item out."""
    books = [pd.Index(column.dropna().unique()) for _, column in table.items()]
    return [book[[label not in (-1, "") for label in book]] for book in books]


def encoded(table: pd.DataFrame, books: list[pd.Index]) -> Host:
    """Return (items, runs) codes, −1 for a missing or unknown label."""
    if table.shape[1] != len(books):
        raise InputError(f"X has {table.shape[1]} runs, but {len(books)} were fitted.")
    codes = np.empty(table.shape, np.min_scalar_type(-1 - max(map(len, books))))
    for run, book in enumerate(books):
        codes[:, run] = book.get_indexer(table.iloc[:, run])
    return codes


class ByLabels(NamedTuple):
    """A new item takes the memberships of the fitted items with which it shares labels."""

    codes: Host

    def __call__(self, backend: Backend, values: HostMatrix, memberships: Host) -> Host:
        sizes = self.codes.max(axis=0) + 1
        return normalised(
            indicator_of_runs(values.T, sizes) @ (indicator_of_runs(self.codes.T, sizes).T @ memberships)
        )
