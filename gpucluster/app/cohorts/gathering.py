"""Take a study's files one at a time: recognise each by itself, and keep of it only the shared genes."""

import mmap
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.cohorts.probes import probes_for_genes, symbols_in
from gpucluster.app.cohorts.scales import Scale, column_moments
from gpucluster.app.io.inputs import require_room_to_join, with_rows_readable
from gpucluster.app.io.sources.several import require_shared_features
from gpucluster.app.io.sources.stored import Turned
from gpucluster.app.io.table import Table, numbered
from gpucluster.preparation.detection import Overview
from gpucluster.preparation.presets import recognise
from gpucluster.preparation.value_scale import dense_sample
from gpucluster_backends.arrays import Anywhere

_SEEN = 200
"""Samples that tell which probe varies most."""
_PROFILE = 50
"""Fewer features are no expression profile."""
_LARGE = 1 << 20
"""Values in one file."""

GivenSymbols = Callable[[int, Table], list[str] | None]
"""Gives the symbols of the probes of the file with some number, if the user has a table for it."""


class InputFile(NamedTuple):
    name: str
    scale: Scale
    preset: str
    """What it would be taken for by itself."""
    ids: list[str]
    """Of its features. Files of one platform share this very list."""
    genes: pd.DataFrame | None = None
    """As `probes_for_genes` gives them. None if the files are joined by their ids."""

    @property
    def n_features(self) -> int:
        return len(self.ids if self.genes is None else self.genes)


def _preset_of(table: Table, overview: Overview, items: str) -> str:
    if table.instrument:
        return "cytometry"
    if table.samples not in (None, items):
        return "genes"
    preset = recognise(replace(overview, items=table.rows, features=table.columns)).preset
    # Log ratios may show no mark of expression but their shape.
    is_wide = len(table.columns) >= max(_PROFILE, len(table.rows)) and not overview.is_embedding
    return "expression" if preset == "none" and is_wide else preset


def _in_own_pages(table: Table) -> Table:
    """Hold a large dense file in float32, in memory that goes back to the system once the file is joined.

    The allocator would keep blocks of this size for itself, and the study would then be held twice.
    """
    values = table.values
    if not isinstance(values, np.ndarray) or values.size < _LARGE:
        return table
    pages = np.frombuffer(mmap.mmap(-1, 4 * values.size), np.float32)
    held = pages.reshape(values.shape, order="F" if values.flags.f_contiguous else "C")
    held[:] = values
    return replace(table, values=held)


def choose_probes(values: Anywhere, scale: Scale, symbols: list[str]) -> pd.DataFrame:
    sample = dense_sample(values, _SEEN)
    return probes_for_genes(symbols, column_moments(scale.with_total_of(sample).logs(sample))[1])


def _ids_differ(first: list[str], second: list[str]) -> bool:
    if first is second or any(ids == numbered(len(ids)) for ids in (first, second)):
        return False
    return 2 * len(set(first).intersection(second)) <= min(len(first), len(second))


class _Gathering:
    def __init__(self, given_symbols: GivenSymbols) -> None:
        self.tables: list[Table] = []
        self.files: list[InputFile] = []
        self._given_symbols = given_symbols
        self._shared: pd.DataFrame | None = None
        """The first file's genes that all files so far have."""

    def add(self, table: Table, name: str, items: str) -> None:
        if isinstance(table.values, Turned):
            table = with_rows_readable(table)
        overview = Overview.of(table.values)
        ids = next((file.ids for file in self.files if file.ids == table.columns), table.columns)
        scale = Scale.of(overview.kind, overview.sample, table.log_base)
        file = InputFile(name, scale, _preset_of(table, overview, items), ids)
        self.tables.append(replace(table, columns=ids))
        self.files.append(file)

    def _genes_of(self, at: int) -> pd.DataFrame:
        """Files of one platform take the same probes. Else a gene would differ between them for no cause."""
        table, file = self.tables[at], self.files[at]
        for earlier in self.files[:at]:
            if earlier.ids is file.ids and earlier.genes is not None:
                return earlier.genes
        symbols = self._given_symbols(at, table)
        if symbols is None:
            symbols = symbols_in(table.about_columns, len(file.ids)) or file.ids
        return choose_probes(table.values, file.scale, symbols)

    def turn_into_genes(self) -> None:
        """Do so for each file that still has its probes."""
        for at, file in enumerate(self.files):
            if file.genes is not None:
                continue
            genes = self._genes_of(at)
            shared = genes if self._shared is None else self._shared
            self._shared = shared = shared[shared.index.isin(genes.index)]
            table = self.tables[at].with_columns(genes["place"][shared.index].to_numpy())
            self.tables[at] = _in_own_pages(
                replace(table, columns=shared["symbol"].tolist(), about_columns=None)
            )
            self.files[at] = file._replace(genes=genes)


def gather_files(
    tables: Iterable[Table], names: list[str], items: str, given_symbols: GivenSymbols, *, by_gene: bool
) -> tuple[list[Table], list[InputFile]]:
    """Return tables that can be joined by their columns. They have their items as rows.

    Unless `by_gene`, files keep their own ids for as long as those are of one kind.
    """
    gathering = _Gathering(given_symbols)
    for name, table in zip(names, tables, strict=True):
        gathering.add(table, name, items)
        by_gene = by_gene or _ids_differ(gathering.files[0].ids, gathering.files[-1].ids)
        if by_gene:
            gathering.turn_into_genes()
        elif gathering.files[-1].preset == "expression":
            gathering.tables[-1] = _in_own_pages(gathering.tables[-1])
        require_room_to_join(gathering.tables)
    if by_gene:
        require_shared_features(
            names, [file.genes.index.tolist() for file in gathering.files if file.genes is not None]
        )
    return gathering.tables, gathering.files
