"""What must be known of a matrix before it is prepared: its gaps, infinite values and constant items."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.preparation.blocks import column_sums, entries_of, row_blocks, rows_of, summed
from gpucluster_backends.arrays import Anywhere, Device, Host, fetch, is_sparse, row_sums, with_entries
from gpucluster_backends.protocol import Backend

_GLANCE = 64
"""Nearly every item shows within this many values that it is not constant."""


class ItemFacts(NamedTuple):
    missing: Host
    """The share of each item's values that are missing, among the features that will be used."""
    constant: Host


def missing_counts(backend: Backend, values: Anywhere) -> Host:
    """Count each feature's missing values."""

    def of_block(rows: slice) -> Device:
        block = rows_of(backend, values, rows)
        if not bool(backend.xp.isnan(entries_of(block).sum())):
            return backend.xp.zeros(block.shape[1])
        return column_sums(backend, block, backend.xp.isnan(entries_of(block)))

    return backend.to_host(summed(backend, of_block, row_blocks(backend, values)))


def _has_infinity(backend: Backend, values: Anywhere) -> bool:
    def of_block(rows: slice) -> bool:
        return bool(backend.xp.isinf(entries_of(rows_of(backend, values, rows))).any())

    return any(backend.each(of_block, row_blocks(backend, values)))


def without_infinity(run: Run, values: Anywhere, sentences: list[str]) -> Anywhere:
    if not run.stage("preparation", _has_infinity, values):
        return values
    values = fetch(values).copy()
    entries = entries_of(values)
    sentences.append(f"Took {np.isinf(entries).sum():,} infinite value(s) as missing.")
    entries[np.isinf(entries)] = np.nan
    return values


def _all_vary(block: Device) -> bool:
    """Tell at a glance that no row is constant or empty. False leaves that open."""
    if is_sparse(block):
        return bool((block.indptr[1:] > block.indptr[:-1]).all()) and bool(
            (block.data[block.indptr[:-1]] != 0).all()
        )
    return bool((block[:, :_GLANCE].min(axis=1) < block[:, :_GLANCE].max(axis=1)).all())


def _constant(backend: Backend, block: Device) -> Device:
    if is_sparse(block):
        return row_sums(with_entries(block, abs(block.data))) == 0
    xp, gaps = backend.xp, backend.xp.isnan(block)
    return xp.where(gaps, np.inf, block).min(axis=1) == xp.where(gaps, -np.inf, block).max(axis=1)


def item_facts(backend: Backend, values: Anywhere, missing: Host, max_missing: float) -> ItemFacts:
    """Describe each item, given the features' `missing_counts`."""
    xp, has_gaps = backend.xp, bool(missing.any())
    # An item is not blamed for gaps in features that are about to be dropped.
    counted = (missing / values.shape[0] <= max_missing).astype(float)
    counted = counted if counted.any() else np.ones(len(counted))

    def of_block(rows: slice) -> Device:
        block, facts = rows_of(backend, values, rows), xp.zeros((2, rows.stop - rows.start))
        if has_gaps:
            marks = xp.isnan(entries_of(block)).astype(np.float64)
            facts[0] = (with_entries(block, marks) if is_sparse(block) else marks) @ backend.resident(counted)
        if not _all_vary(block):
            facts[1] = _constant(backend, block)
        return facts

    gaps, constant = backend.to_host(
        xp.concatenate(backend.each(of_block, row_blocks(backend, values)), axis=1)
    )
    return ItemFacts(gaps / counted.sum(), constant > 0)
