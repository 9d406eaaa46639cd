"""Sum every feature's values and ranks by group: exactly in a small matrix, and in one pass over a
large one.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpucluster.app.interpretation.exact_ranks import most_columns, rank_sums
from gpucluster.execution.run import Run
from gpucluster.preparation.blocks import (
    entries_of,
    item_blocks,
    row_blocks,
    rows_of,
    stored_rows,
    within,
)
from gpucluster.preparation.steps import Steps, without_gaps
from gpucluster_backends.application import (
    RANK_BINS,
    ApplicationBackend,
    CountRanks,
    RankTable,
    count_bins,
    rank_bins,
)
from gpucluster_backends.arrays import Anywhere, Device, Host, is_sparse, kept_rows, with_entries
from gpucluster_backends.reductions import any_marked

_RANKED_EXACTLY = 12_000_000
"""Stored values."""
_SAMPLED, _FEWEST_SAMPLED = 4_000_000, 500
"""The values, and the least number of rows, that the table of ranks is learnt from."""


class FeatureSums(NamedTuple):
    """Each field but `sizes` is (groups, features). Ranks are shares of the items, up to a constant."""

    sizes: Host
    values: Host
    squares: Host
    ranks: Host
    rank_squares: Host
    detected: Host
    """Items whose value is neither 0 nor missing."""
    gaps: Host

    @property
    def means(self) -> Host:
        return self.values / np.maximum(np.asarray(self.sizes)[..., None] - self.gaps, 1)

    def pooled(self, clusters: Host) -> "FeatureSums":
        """Add up the groups of each cluster."""
        pooled = FeatureSums(*(np.zeros((clusters.max() + 1, *table.shape[1:])) for table in self))
        for group in np.flatnonzero(clusters >= 0):
            for total, table in zip(pooled, self, strict=True):
                total[clusters[group]] += table[group]
        return pooled

    def joined(self, groups: Host) -> "FeatureSums":
        """Add up some groups into one, whose fields have no axis of groups."""
        return FeatureSums(*(reduce(np.add, (table[group] for group in groups)) for table in self))

    def varying(self) -> Host:
        """List the features that are not the same, as a rule 0, in all items."""
        sums, squares = self.values.sum(axis=0), self.squares.sum(axis=0)
        sizes = np.maximum(self.sizes.sum() - self.gaps.sum(axis=0), 1)
        return np.flatnonzero(squares - sums**2 / sizes > 1e-12 * squares)

    def of(self, groups: Host | int) -> "FeatureSums":
        return FeatureSums(*(table[groups] for table in self))


def _moments(
    backend: ApplicationBackend, block: Device, entries: Device, groups: Device, count: int
) -> Device:
    """Sum by group some `entries` that stand where those of `block` do, and their squares."""
    sums = backend.xp.zeros((count, block.shape[1], 2))
    rows = with_entries(block, entries) if is_sparse(block) else entries
    backend.add_moments(rows, groups, backend.xp.full(len(groups), 1.0), sums)
    return sums


def gap_counts(backend: ApplicationBackend, block: Device, groups: Device, count: int) -> Device:
    marks = backend.xp.isnan(entries_of(block)).astype(np.float32)
    return _moments(backend, block, marks, groups, count)[:, :, 0]


def _as_sums(groups: Host, sums: Host, gaps: Host) -> FeatureSums:
    values, squares, ranks, rank_squares, detected = np.ascontiguousarray(np.moveaxis(sums, 2, 0))
    return FeatureSums(
        np.bincount(groups).astype(float), values, squares, ranks, rank_squares, detected, gaps
    )


def _strip(backend: ApplicationBackend, rows: Device, columns: slice) -> Device:
    if is_sparse(rows):
        return backend.sparse_columns(rows, np.arange(columns.start, columns.stop))
    return backend.xp.ascontiguousarray(rows[:, columns])


def exact_sums(
    backend: ApplicationBackend, rows: Device, groups: Host, ranked: Device | None = None
) -> FeatureSums:
    """Rank all of `rows`, some columns at a time. Dense ones may be `ranked` by other values."""
    xp, count, own = backend.xp, int(groups.max()) + 1, backend.to_device(groups.astype(np.int32))
    sums, gaps = xp.zeros((count, rows.shape[1], 5)), xp.zeros((count, rows.shape[1]))
    has_gaps = any_marked(xp.isnan(entries_of(rows)))

    def of_strip(part: slice) -> None:
        strip = _strip(backend, rows, part)
        if has_gaps:
            gaps[:, part] = gap_counts(backend, strip, own, count)
        if strip.size:
            entries = entries_of(without_gaps(backend, strip) if has_gaps else strip)
            order = strip if ranked is None else _strip(backend, ranked, part)
            sums[:, part, :2] = _moments(backend, strip, entries, own, count)
            sums[:, part, 2:4] = rank_sums(backend, order, own, count, has_gaps=has_gaps)
            sums[:, part, 4] = _moments(backend, strip, (abs(entries) > 0).astype(np.float32), own, count)[
                :, :, 0
            ]

    column_bytes = (32 if is_sparse(rows) else 128) * max(1, rows.size // rows.shape[1])
    column_bytes = max(column_bytes, backend.tile_bytes // most_columns(count) + 1)
    backend.each(of_strip, backend.tiles(rows.shape[1], column_bytes))
    return _as_sums(groups, backend.to_host(sums), backend.to_host(gaps))


def _table_of_strip(backend: ApplicationBackend, strip: Device) -> RankTable:
    xp, (n_items, width) = backend.xp, strip.shape
    moments = xp.zeros((1, width, 2))
    backend.add_moments(
        without_gaps(backend, strip), xp.zeros(n_items, np.int32), xp.full(n_items, 1.0), moments
    )
    centres = moments[0, :, 0] / n_items
    variances = moments[0, :, 1] / n_items - centres**2
    factors = 1 / xp.sqrt(xp.where(variances > 1e-14 * centres**2, variances, 1.0))

    counts = backend.count_by_bin(strip, centres, factors)
    zeros = xp.arange(width), rank_bins(xp.zeros(width), centres, factors)
    if is_sparse(strip):
        counts[zeros] += n_items - counts.sum(axis=1)
    ranks = (xp.cumsum(counts, axis=1) - counts / 2) / xp.maximum(counts.sum(axis=1), 1.0)[:, None]
    return RankTable(centres, factors, (ranks - ranks[zeros][:, None]).astype(np.float32))


def n_ranked_rows(n_items: int, n_values: int) -> int:
    """Count the rows that are held at once to rank the features."""
    if n_values <= _RANKED_EXACTLY:
        return n_items
    return min(n_items, max(_FEWEST_SAMPLED, _SAMPLED * n_items // n_values))


def _sampled_rows(backend: ApplicationBackend, values: Anywhere, steps: Steps) -> Device:
    """Return the rows that a table of ranks is learnt from, on the scale of the markers."""
    n_items = values.shape[0]
    seen = np.sort(np.random.default_rng(0).permutation(n_items)[: n_ranked_rows(n_items, values.size)])

    def of_block(part: slice) -> Device:
        block = steps.transformed(backend, rows_of(backend, values, seen[part]))
        return block.astype(np.float32) if steps.log else block

    return backend.stacked(backend.each(of_block, item_blocks(backend, values, len(seen), copied=True)))


def _count_ranks(backend: ApplicationBackend, values: Anywhere, steps: Steps) -> CountRanks:
    """The bins reach up to the log of an item's whole total."""
    xp, sample = backend.xp, _sampled_rows(backend, values, steps)
    n_items, width = sample.shape
    bins_per_log = (RANK_BINS - 1) / float(np.log2(1 + steps.total))
    ranks = xp.empty((RANK_BINS, width), np.float32)

    def of_strip(part: slice) -> None:
        strip = _strip(backend, sample, part)
        n_cells = RANK_BINS * strip.shape[1]
        bins = count_bins(without_gaps(backend, strip.data), bins_per_log)
        cells = xp.where(xp.isnan(strip.data), n_cells, bins * strip.shape[1] + strip.indices)
        counts = backend.totals(cells, xp.full(len(cells), 1.0), n_cells + 1)[:-1].reshape(RANK_BINS, -1)
        counts[0] += n_items - counts.sum(axis=0)
        below = xp.cumsum(counts, axis=0) - counts / 2
        ranks[:, part] = (below - below[0]) / n_items

    backend.each(of_strip, backend.tiles(width, 24 * (sample.size // width + RANK_BINS)))
    return CountRanks(bins_per_log, ranks)


def _rank_table(backend: ApplicationBackend, values: Anywhere, steps: Steps) -> RankTable:
    """Learn the table from a sample of the rows, some columns at a time."""
    xp, width, sample = backend.xp, values.shape[1], _sampled_rows(backend, values, steps)
    table = RankTable(xp.empty(width), xp.empty(width), xp.empty((width, RANK_BINS), np.float32))

    def of_strip(part: slice) -> None:
        for whole, own in zip(table, _table_of_strip(backend, _strip(backend, sample, part)), strict=True):
            whole[part] = own

    backend.each(of_strip, backend.tiles(width, 24 * (sample.size // width + RANK_BINS)))
    return table


def _all_exactly(backend: ApplicationBackend, values: Anywhere, steps: Steps, groups: Host) -> FeatureSums:
    return exact_sums(backend, steps.transformed(backend, rows_of(backend, values, slice(None))), groups)


def _binned_sums(
    backend: ApplicationBackend,
    values: Anywhere,
    steps: Steps,
    table: RankTable | CountRanks,
    groups: Host,
    span: slice,
) -> Host:
    own = backend.to_device(groups.astype(np.int32))
    sums = backend.xp.zeros((int(groups.max()) + 1, values.shape[1], 5))
    # Rows that need no copy go in long blocks, so that a group's sums are fetched seldom.
    is_copied = not backend.keeps(values) or (steps.log and isinstance(table, RankTable))
    bytes_each = (4 if is_copied else 1) * max(1, values.size // values.shape[0])
    for rows in within(backend, span, values.shape[0], bytes_each):
        if isinstance(table, CountRanks):
            counts = stored_rows(backend, values, rows)
            ranks = table._replace(ranks=backend.resident(table.ranks))
            backend.add_binned_counts(counts, steps.count_factors(backend, counts), ranks, own[rows], sums)
        else:
            block = steps.transformed(backend, rows_of(backend, values, rows))
            backend.add_binned(block, RankTable(*map(backend.resident, table)), own[rows], sums)
    return backend.to_host(sums)


def _gaps_by_group(backend: ApplicationBackend, values: Anywhere, groups: Host, span: slice) -> Host:
    own, count = backend.to_device(groups.astype(np.int32)), int(groups.max()) + 1

    def of_block(rows: slice) -> Device:
        return gap_counts(backend, rows_of(backend, values, rows), own[rows], count)

    return backend.to_host(backend.summed(of_block, row_blocks(backend, values, span=span)))


def sums_of_each_batch(
    run: Run, values: Anywhere, steps: Steps, groups: Host, batches: Host, has_gaps: bool
) -> Iterator[tuple[Host, FeatureSums]]:
    """Yield the groups that each batch holds, and their sums, with the ranks taken within that batch."""
    for batch in range(batches.max() + 1):
        rows = np.flatnonzero(batches == batch)
        held, own_groups = np.unique(groups[rows], return_inverse=True)
        own = kept_rows(values, rows)
        is_small = values.size <= _RANKED_EXACTLY or len(rows) <= RANK_BINS
        yield held, _feature_sums(run, own, steps, own_groups, has_gaps, is_exact=is_small)


def feature_sums(run: Run, values: Anywhere, steps: Steps, groups: Host, has_gaps: bool) -> FeatureSums:
    """Sum all features, on the scale that `steps` gives the kept ones."""
    return _feature_sums(run, values, steps, groups, has_gaps, is_exact=values.size <= _RANKED_EXACTLY)


def _feature_sums(
    run: Run, values: Anywhere, steps: Steps, groups: Host, has_gaps: bool, *, is_exact: bool
) -> FeatureSums:
    if is_exact:
        return run.stage("markers", _all_exactly, values, steps, groups)
    learn_table = _count_ranks if is_sparse(values) and steps.are_shallow_counts else _rank_table
    table = run.stage("markers", learn_table, values, steps)
    sums = reduce(np.add, run.over_rows("markers", _binned_sums, (values, steps, table, groups), len(groups)))
    gaps = np.broadcast_to(0.0, sums.shape[:2])
    if has_gaps:
        gaps = reduce(np.add, run.over_rows("markers", _gaps_by_group, (values, groups), len(groups)))
    return _as_sums(groups, sums, gaps)
