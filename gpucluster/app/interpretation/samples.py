"""Cells of one donor are no replicates, so conditions are compared between the samples' mixtures."""

import math
from typing import Any

import numpy as np
import pandas as pd

from gpucluster_backends.arrays import Host

_PERMUTATIONS = 9999
_AT_ONCE = 500


def mixtures(samples: pd.Series, labels: Host) -> pd.DataFrame:
    """Count each sample's cells in each cluster."""
    inside = labels >= 0
    table = pd.crosstab(samples.to_numpy()[inside], labels[inside])
    return table.reindex(columns=range(labels.max() + 1), fill_value=0)


def condition_p_value(counts: Host, condition: pd.Series) -> float:
    """Test whether the samples' mixtures follow a class or a number, by dealing it out anew.

    The statistic is that of PERMANOVA (Anderson 2001), on arcsine roots of the shares, which even out their
    variances. NaN if the samples are too few to be compared.
    """
    shares = np.arcsin(np.sqrt(counts / counts.sum(axis=1, keepdims=True)))
    shares -= shares.mean(axis=0)
    design = (
        condition.rank().to_frame() if condition.dtype.kind == "f" else pd.get_dummies(condition.astype(str))
    ).to_numpy(float)
    axes, spreads, _ = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    axes = axes[:, spreads > 1e-9]
    if not 0 < axes.shape[1] < len(shares) - 1:
        return math.nan
    rng, observed, n_as_large = np.random.default_rng(0), np.square(axes.T @ shares).sum(), 0
    for start in range(0, _PERMUTATIONS, _AT_ONCE):
        orders = rng.permuted(
            np.tile(np.arange(len(shares)), (min(_AT_ONCE, _PERMUTATIONS - start), 1)), axis=1
        )
        n_as_large += int(
            (np.square(axes.T @ shares[orders]).sum(axis=(1, 2)) >= observed * (1 - 1e-9)).sum()
        )
    return (1 + n_as_large) / (1 + _PERMUTATIONS)


def between_samples(
    rows: list[dict[str, Any]], annotations: dict[str, pd.Series], samples: pd.Series | None, labels: Host
) -> list[dict[str, Any]]:
    """Replace the p-values of some associations. Only what is constant within each sample keeps one."""
    tested: list[dict[str, Any]] = [row | {"p_value": math.nan} for row in rows]
    if samples is None:
        return tested
    counts = mixtures(samples, labels)
    for row in tested:
        by_sample = annotations[row["annotation"]].groupby(samples.to_numpy())
        if row["annotation"] != samples.name and by_sample.nunique().max() == 1:
            condition = by_sample.first().reindex(counts.index).dropna()
            if len(condition) > 2:
                row.update(
                    p_value=condition_p_value(counts.loc[condition.index].to_numpy(), condition),
                    n=len(condition),
                    unit="samples",
                )
    return sorted(tested, key=lambda row: np.nan_to_num(row["p_value"], nan=2))
