"""From a job's table to prepared items."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.associations import DEPTH, MISSING_VALUES
from gpucluster.app.io.table import Table
from gpucluster.app.job.job import Job
from gpucluster.app.subclusters.profiles import Measurements
from gpucluster.execution.run import Run
from gpucluster.graph.metrics import CORRELATIONS
from gpucluster.preparation.conversions import Conversion
from gpucluster.preparation.cytometry import marker_channels, overview_of_channels
from gpucluster.preparation.detection import Overview
from gpucluster.preparation.matrix_summary import (
    MatrixSummary,
)
from gpucluster.preparation.pipeline import Prepared, prepare
from gpucluster.preparation.presets import PRESETS, recognise
from gpucluster.preparation.scores import Source
from gpucluster.preparation.steps import Steps
from gpucluster.sentences import listing
from gpucluster_backends.arrays import (
    Anywhere,
    Csr,
    Device,
    Host,
    densified,
    fetch,
    in_memory,
    is_sparse,
    take_rows,
)
from gpucluster_backends.errors import InputError
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.protocol import Backend

STEPS = ("max_missing", "log", "n_features", "center", "scale", "standardize_items")
_FEWEST_MOLECULES, _SHARE_OF_A_CELL = 100, 0.05
"""A barcode is empty only below both, so that neither a shallow assay nor a small kind of cell is lost."""
_ZEROS_OF_CELLS = 2 / 3
"""A bulk sample shows more than a third of its genes."""
_HANDFUL, _UNFILTERED = 10, 0.1
"""A matrix is unfiltered if this share of its barcodes hold a handful. A filtered one is left whole."""


class Kind(NamedTuple):
    """What the data was taken for."""

    preset: str
    overview: Overview
    sentences: list[str]


class PreparedItems(NamedTuple):
    rows: Host
    """The table's rows that were not set aside."""
    raw: Anywhere
    """Those rows as they were read, or as `conversion` left them."""
    prepared: Prepared | None
    """None for precomputed input and labelings."""
    features: list[str]
    sentences: list[str]
    technical: pd.DataFrame
    """Sequencing depth and missing values, where the data has them, for each of `rows`."""
    measurements: Measurements | None = None
    """All their features; None where `prepared` is."""
    batches: Host | None = None
    """Their numbers, if they were corrected for."""
    kind: Kind | None = None
    """None where `prepared` is."""
    graph: Csr | None = None
    """The user's own, over `rows`."""

    @property
    def conversion(self) -> Conversion | None:
        """What made `raw` of the table's values."""
        return None if self.prepared is None else self.prepared.conversion

    @property
    def values(self) -> Anywhere:
        return self.raw if self.prepared is None else self.prepared.values

    @property
    def steps(self) -> Steps | None:
        return None if self.prepared is None else self.prepared.steps

    @property
    def lengths(self) -> Host | None:
        return None if self.prepared is None else fetch(self.prepared.lengths)

    @property
    def scale(self) -> Steps:
        """What puts all features of `raw` on the scale of the markers."""
        return self.steps or Steps.identity(self.raw.shape[1])

    @property
    def are_genes(self) -> bool:
        return self.kind is not None and self.kind.preset == "genes"

    @property
    def are_cells(self) -> bool:
        """Whether the items are cells, which are no replicates of the condition of their donor."""
        if self.kind is None or self.are_genes:
            return False
        overview = self.kind.overview
        is_shallow = self.measurements is not None and self.measurements.depths is not None
        is_mostly_zero = (
            overview.kind.many_zeros
            and np.mean(overview.sample == 0) > _ZEROS_OF_CELLS
            and not overview.kind.bounded
        )
        return (
            self.kind.preset == "cytometry"
            or (is_shallow and overview.kind.many_zeros)
            or bool(is_mostly_zero)
        )

    def profiles(self, backend: Backend, items: Host) -> Device:
        """Return some items' prepared features: before components and batches, so they have names."""
        if self.prepared is None:
            return backend.to_device(
                np.nan_to_num(densified(fetch(take_rows(self.raw, items)))).astype(float)
            )
        return Source(self.raw, self.prepared.steps, self.prepared.held).dense_rows(backend, items)


def items_as_given(job: Job, table: Table) -> PreparedItems:
    if (
        job.preset not in ("auto", "none")
        or job.batch is not None
        or any(getattr(job, name) for name in (*STEPS[1:], "n_components", "cofactor"))
    ):
        raise InputError(
            "Precomputed input and labelings are used as given: leave out the preparation flags."
        )
    return PreparedItems(
        np.arange(len(table.rows)),
        in_memory(table.values) if isinstance(table.values, RowSource) else table.values,
        None,
        table.columns,
        [],
        pd.DataFrame(index=range(len(table.rows))),
    )


def detect_kind(run: Run, job: Job, table: Table, *, signed: bool, warn: bool = True) -> Kind:
    """Settle the preset. Unless `signed`, `auto` leaves values as they are."""
    features_are_samples = table.samples not in (None, job.items)
    channels = table.about_columns if table.instrument and job.items == "rows" else None
    with run.on_host("kind of values"):
        overview = replace(
            Overview.of(table.values),
            items=table.rows,
            features=table.columns,
            heading=table.corner or "",
            format_says="genes" if features_are_samples else table.instrument or "",
            detectors=() if channels is None else channels["channel"].tolist(),
            stains=() if channels is None else channels["stain"].tolist(),
            ranges=() if channels is None else channels["range"].tolist(),
        )
    if job.preset != "auto":
        return Kind(job.preset, overview, [])
    if table.levelled and signed:
        return Kind("expression", overview, [])
    if job.cofactor is not None:
        return Kind("cytometry", overview, [])
    if not signed or job.log is False or job.obsm or job.metric == "mahalanobis":
        return Kind("none", overview, [])
    with run.on_host("preset"):
        preset, sentence, doubt = recognise(overview)
    if doubt and warn:
        run.findings.add(doubt)
    return Kind(preset, overview, [sentence])


def with_markers_only(run: Run, job: Job, table: Table, kind: Kind) -> tuple[Table, Kind]:
    """Set aside a cytometer's channels that are no markers, unless the user has chosen the columns."""
    if kind.preset != "cytometry":
        return table, kind
    used, said = (np.arange(len(table.columns)), []) if job.columns else marker_channels(kind.overview)
    if said:
        table = table.with_columns(used)
    with run.on_host("kind of values"):
        overview = overview_of_channels(kind.overview, used, table.values, job.cofactor)
    return table, Kind(kind.preset, overview, [*kind.sentences, *said])


def _usable_rows(
    run: Run,
    summary: MatrixSummary,
    ids: list[str],
    max_missing: float,
    sentences: list[str],
    *,
    correlating: bool,
) -> Host:
    usable = (summary.missing <= max_missing) & (summary.missing < 1)
    if usable.sum() < 2:
        raise InputError(
            f"Nearly all items have over {max_missing:.0%} of their values missing. Raise --max-missing."
        )
    if not usable.all():
        sentences.append(
            f"Set aside {(~usable).sum():,} item(s) with over {max_missing:.0%} "
            "of their values missing; they get "
            f"the cluster -1 ({listing([ids[at] for at in np.flatnonzero(~usable)[:4]])})."
        )
    if correlating and (constant := usable & summary.constant).any():
        # Centring the features would lend these a direction that they do not have.
        run.findings.add(
            f"{constant.sum():,} item(s) are constant or empty, "
            "so they correlate with nothing and get the cluster -1."
        )
        usable &= ~constant
    if usable.sum() < 2:
        raise InputError(
            "Nearly all items are constant or empty, so they correlate with nothing. Give --preset none."
        )
    return np.flatnonzero(usable)


def _without_empty_droplets(run: Run, rows: Host, totals: Host, sentences: list[str]) -> Host:
    """In an unfiltered matrix, leave out the barcodes that hold far fewer molecules than cells do."""
    depths = np.sort(np.maximum(totals[rows], 0))
    # Empty droplets may be most of the barcodes, but they are never most of the molecules.
    of_a_cell = depths[np.searchsorted(np.cumsum(depths), depths.sum() / 2)]
    least = min(_FEWEST_MOLECULES, _SHARE_OF_A_CELL * of_a_cell)
    is_empty = totals[rows] < least
    is_unfiltered = np.mean(is_empty & (totals[rows] < _HANDFUL)) > _UNFILTERED
    if not is_unfiltered or (~is_empty).sum() < 2:
        return rows
    sentence = (
        f"Set aside {is_empty.sum():,} item(s) with under {np.ceil(least):.0f} counts as empty droplets, "
        f"where a cell has about {of_a_cell:,.0f}; they get the cluster -1."
    )
    sentences.append(sentence)
    run.findings.add(f"{sentence} This looks like a raw matrix: its filtered one is the better input.")
    return rows[~is_empty]


def prepare_items(
    run: Run, job: Job, table: Table, kind: Kind, *, on_components: bool, only_learn: Host | None = None
) -> PreparedItems:
    """Set aside mostly empty items and prepare the rest.

    `on_components` says that all methods start from components. With `only_learn`, those rows are kept, and
    the steps are learnt and not applied.
    """
    wanted = PRESETS[kind.preset].wanted_steps(job)
    if table.levelled:
        wanted = wanted._replace(log=False)
    correlating = job.metric in CORRELATIONS or wanted.standardize_items

    def choose_rows(summary: MatrixSummary, sentences: list[str]) -> Host:
        if only_learn is not None:
            return only_learn
        if table.graph is not None:  # it places every item, whatever the matrix holds for that
            return np.arange(len(table.rows))
        rows = _usable_rows(run, summary, table.rows, job.max_missing, sentences, correlating=correlating)
        scale = kind.overview.kind
        if kind.preset == "expression" and scale.counts and scale.whole and scale.many_zeros:
            return _without_empty_droplets(run, rows, summary.totals, sentences)
        return rows

    n_components: Literal["auto"] | int | None = job.n_components or ("auto" if on_components else None)
    prepared = prepare(
        run,
        table.values,
        PRESETS[kind.preset],
        wanted,
        kind.overview,
        n_components,
        choose_rows,
        apply=only_learn is None,
    )
    rows, values, summary, technical = prepared.rows, prepared.raw, prepared.summary, {}
    if prepared.steps.total or is_sparse(values):
        technical[DEPTH] = summary.totals
    if summary.missing.any():
        technical[MISSING_VALUES] = summary.missing
    features = [table.columns[at] for at in prepared.steps.features]
    return PreparedItems(
        rows,
        values,
        prepared,
        features,
        kind.sentences + prepared.sentences,
        pd.DataFrame(technical, range(len(rows))),
        Measurements.of(values, prepared.steps, summary.gaps, technical.get(DEPTH)),
        kind=kind,
        graph=None if table.graph is None else table.graph[rows][:, rows],
    )
