"""Rows of a table that are no features."""

import re

import numpy as np
import pandas as pd

from gpucluster.app.io.text.encodings import Guess
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host

TALLY = re.compile(
    r"_*(?:no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique)(?:\[.*\])?|"
    r"n_(?:unmapped|multimapping|nofeature|ambiguous)|unassigned_\w+|_(?:empty|lowaqual|notaligned|ambiguous_readpair_position)|"
    r"unmapped|\*",
    re.IGNORECASE,
)
"""The reads that HTSeq, STAR, featureCounts, DEXSeq and samtools could give to no gene."""

_SUMMARY = re.compile(
    r"(?:grand |column )?(?:totals?|sums?|means?|average)(?: reads| counts)?:?|library[ _.]?size",
    re.IGNORECASE,
)
_MAXQUANT_FLAGS = ("Reverse", "Potential contaminant", "Contaminant", "Only identified by site")


def _summary_rows(values: Host, ids: Host, real: Host) -> list[int]:
    """Find a spreadsheet's opening or closing rows of totals or means."""
    rows = np.flatnonzero(real)
    named = [row for row in dict.fromkeys([*rows[:1], *rows[-2:]]) if _SUMMARY.fullmatch(ids[row])]
    if not named or len(rows) - len(named) < 2:
        return []
    others = values[np.setdiff1d(rows, named)]
    sums, counts = np.nansum(others, axis=0), (~np.isnan(others)).sum(axis=0)
    return [
        row
        for row in named
        if any(np.allclose(values[row], given, 1e-2, 1e-2) for given in (sums, sums / np.maximum(counts, 1)))
    ]


def feature_rows(values: Host, ids: Host, about: pd.DataFrame, real: Host, notes: list[str]) -> Host:
    """Narrow the `real` rows down to the features."""
    real, with_tallies = real.copy(), _summary_rows(values, ids, real)
    if tallies := [row for row, name in enumerate(ids) if TALLY.fullmatch(name)]:
        real[tallies] = False
        notes.append(
            Guess(
                f"Set aside {len(tallies)} row(s) that tally unassigned reads: "
                f"{listing(list(ids[tallies]), 5)}."
            )
        )
    for row in sorted({*with_tallies, *_summary_rows(values, ids, real)}):
        real[row] = False
        notes.append(Guess(f"Set aside the row {ids[row]!r}, which sums up the others."))
    flags = about.loc[:, about.columns.isin(_MAXQUANT_FLAGS)]
    if (flagged := (flags == "+").any(axis=1).to_numpy()).any():
        real &= ~flagged
        notes.append(
            Guess(f"Set aside {flagged.sum():,} row(s) marked in: {listing(list(flags.columns), 4)}.")
        )
    return real
