"""Rank every column of a matrix exactly, and sum the ranks by group."""

import numpy as np

from gpucluster.preparation.blocks import entries_of
from gpucluster.preparation.steps import without_gaps
from gpucluster_backends.arrays import Device, entry_rows, is_sparse
from gpucluster_backends.protocol import Backend

_VALUE_BITS = 33
_ZERO, _GAP = 1 << 31, 1 << 32
"""As `_ordered_bits` gives them."""


def most_columns(n_groups: int) -> int:
    """Count the columns that can be ranked at once, since a sort key must hold column, value and group."""
    return (1 << 63 - _VALUE_BITS - n_groups.bit_length()) - 1


def _ordered_bits(backend: Backend, block: Device, *, has_gaps: bool) -> Device:
    """Return whole numbers in the order of the stored values, as compared in float32. Gaps come last."""
    xp, entries = backend.xp, entries_of(block)
    origin = 0.0 if is_sparse(block) else without_gaps(backend, block[0])
    bits = (entries - origin).astype(np.float32, copy=False).view(np.int32).astype(np.int64)
    ordered = xp.where(bits < 0, -bits, bits + _ZERO)
    return xp.where(xp.isnan(entries), _GAP, ordered) if has_gaps else ordered


def rank_sums(backend: Backend, block: Device, groups: Device, n_groups: int, *, has_gaps: bool) -> Device:
    """Return (groups, columns, 2): the sums of the mid-ranks, as shares of the items, and of their squares.

    A gap adds nothing. In a sparse block ranks count from that of 0, so unstored entries add nothing either.
    """
    xp, (n_items, width) = backend.xp, block.shape
    group_bits = n_groups.bit_length()
    keys = _ordered_bits(backend, block, has_gaps=has_gaps)
    keys += (block.indices.astype(np.int64) if is_sparse(block) else xp.arange(width)) << _VALUE_BITS
    keys <<= group_bits
    keys += groups[entry_rows(block)] if is_sparse(block) else groups[:, None]
    keys = xp.sort(keys.ravel())
    places = keys >> group_bits  # of a column and a value, which ties share

    opens = xp.full(len(keys) + 1, True)
    opens[1:-1] = places[1:] != places[:-1]
    (bounds,) = xp.nonzero(opens)
    ties = places[bounds[:-1]]
    twice = bounds[:-1] + bounds[1:]  # the mid-rank of each run of ties, doubled to stay whole

    columns, values = ties >> _VALUE_BITS, ties & (1 << _VALUE_BITS) - 1
    firsts = xp.arange(width + 1) << _VALUE_BITS
    starts = xp.searchsorted(places, firsts)
    n_present = n_items - (starts[1:] - xp.searchsorted(places, firsts[:-1] + _GAP))
    if is_sparse(block):
        zeros = xp.searchsorted(places, firsts[:-1] + _ZERO) + xp.searchsorted(
            places, firsts[:-1] + _ZERO + 1
        )
        unstored = n_items - (starts[1:] - starts[:-1])
        twice += xp.sign(values - _ZERO) * unstored[columns] - zeros[columns]
    else:
        twice -= (2 * starts)[columns]
    ranks = twice * (0.5 / xp.maximum(n_present, 1))[columns]
    if has_gaps:
        ranks = xp.where(values == _GAP, 0.0, ranks)

    of_entries = ranks if len(ties) == len(keys) else ranks[xp.cumsum(opens[:-1]) - 1]
    cells = (keys & (1 << group_bits) - 1) * width + (places >> _VALUE_BITS)
    sums = xp.empty((n_groups * width, 2), np.float64)
    sums[:, 0] = backend.totals(cells, of_entries, len(sums))
    sums[:, 1] = backend.totals(cells, of_entries * of_entries, len(sums))
    return sums.reshape(n_groups, width, 2)
