"""What must be known of a matrix before it is prepared: its totals, gaps, infinite values and
constant items.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.preparation.blocks import (
    column_sums,
    entries_of,
    row_blocks,
    rows_of,
    stored_rows,
    within,
)
from gpucluster.preparation.steps import row_totals
from gpucluster_backends.arrays import Anywhere, Device, Host, fetch, is_sparse, row_sums, with_entries
from gpucluster_backends.matrices import RowSource, Selection
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import any_marked

_GLANCE = 64
"""Nearly every item shows within this many values that it is not constant."""


class MatrixSummary(NamedTuple):
    totals: Host
    """Each item's sum over the features that have few enough gaps."""
    constant: Host
    missing: Host
    """The share of each item's values that are missing, among those features."""
    gaps: Host
    """Each feature's number of missing values."""


def _all_vary(block: Device, totals: Device) -> bool:
    """Tell at a glance that no row is constant or empty. False leaves that open."""
    if is_sparse(block):
        return not any_marked(~(abs(totals) > 0))
    varies = block[:, :_GLANCE].min(axis=1) < block[:, :_GLANCE].max(axis=1)
    return not any_marked(~varies)


def _constant(backend: Backend, block: Device) -> Device:
    if is_sparse(block):
        return row_sums(with_entries(block, abs(block.data))) == 0
    xp, gaps = backend.xp, backend.xp.isnan(block)
    return xp.where(gaps, np.inf, block).min(axis=1) == xp.where(gaps, -np.inf, block).max(axis=1)


def _summarize_items(backend: Backend, values: Anywhere, counted: Host | None, span: slice) -> Host:
    """Return (3, items): totals, constancy and gaps.

    Without `counted`, a total shows any value that is not finite.
    """
    xp = backend.xp

    def of_block(rows: slice) -> Device:
        block, summary = stored_rows(backend, values, rows), xp.zeros((3, rows.stop - rows.start))
        with np.errstate(all="ignore"):
            summary[0] = backend.row_totals(block) if counted is None else row_totals(backend, block, counted)
        if not _all_vary(block, summary[0]):
            summary[1] = _constant(backend, block)
        if counted is not None:
            marks = xp.isnan(entries_of(block)).astype(np.float64)
            summary[2] = (with_entries(block, marks) if is_sparse(block) else marks) @ backend.resident(
                counted
            )
        return summary

    blocks = within(
        backend,
        span,
        values.shape[0],
        (8 if counted is None else 48) * max(1, values.size // values.shape[0]),
    )
    return backend.to_host(xp.concatenate(backend.each(of_block, blocks), axis=1))


def _faults(backend: Backend, values: Anywhere, span: slice) -> Host:
    """Count each feature's missing values, and its infinite ones."""

    def of_block(rows: slice) -> Device:
        block, counts = rows_of(backend, values, rows), backend.xp.zeros((2, values.shape[1]))
        for at, marks in enumerate(
            (backend.xp.isnan(entries_of(block)), backend.xp.isinf(entries_of(block)))
        ):
            if any_marked(marks):
                counts[at] = column_sums(backend, block, marks)
        return counts

    return backend.to_host(backend.summed(of_block, row_blocks(backend, values, span=span)))


def without_infinity(run: Run, values: Anywhere, sentences: list[str]) -> tuple[Anywhere, Host]:
    """Return the values with the infinite ones missing, and each feature's number of gaps."""
    gaps, infinite = np.sum(run.over_rows("preparation", _faults, (values,), values.shape[0]), axis=0)
    if not infinite.any():
        return values, gaps
    sentences.append(f"Took {infinite.sum():,.0f} infinite value(s) as missing.")
    if isinstance(values, RowSource):
        return Selection(values, finite=True), gaps + infinite
    values = fetch(values).copy()
    entries = entries_of(values)
    entries[np.isinf(entries)] = np.nan
    return values, gaps + infinite


def summarize_matrix(
    run: Run, values: Anywhere, max_missing: float, sentences: list[str]
) -> tuple[Anywhere, MatrixSummary]:
    """Return the values without infinite ones, and the facts. A matrix without gaps is read once."""
    n_items, width = values.shape
    totals, constant, missing = np.hstack(
        run.over_rows("preparation", _summarize_items, (values, None), n_items)
    )
    if np.isfinite(totals).all():
        return values, MatrixSummary(totals, constant > 0, missing, np.zeros(width))
    values, gaps = without_infinity(run, values, sentences)
    # An item is not blamed for gaps in features that are about to be dropped.
    counted = usable_features(gaps, n_items, max_missing).astype(float)
    counted = counted if counted.any() else np.ones(width)
    totals, constant, missing = np.hstack(
        run.over_rows("preparation", _summarize_items, (values, counted), n_items)
    )
    return values, MatrixSummary(totals, constant > 0, missing / counted.sum(), gaps)


def usable_features(gaps: Host, n_items: int, max_missing: float) -> Host:
    return (gaps / n_items <= max_missing) & (gaps < n_items)
