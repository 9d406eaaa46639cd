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


def condition_p_value(counts: Host, condition: pd.Series, batches: Host | None = None) -> float:
    """Test whether the samples' mixtures follow a class or a number, by dealing it out anew.

    The statistic is that of PERMANOVA (Anderson 2001), on arcsine roots of the shares, which even out their
    variances. With the samples' `batches`, it is dealt within them. NaN if too few can be compared.
    """
    strata = np.zeros(len(counts), int) if batches is None else batches

    def centred(columns: Host) -> Host:
        return columns - pd.DataFrame(columns).groupby(strata).transform("mean").to_numpy()

    shares = centred(np.arcsin(np.sqrt(counts / counts.sum(axis=1, keepdims=True))))
    design = (
        condition.rank().to_frame() if condition.dtype.kind == "f" else pd.get_dummies(condition.astype(str))
    ).to_numpy(float)
    axes, spreads, _ = np.linalg.svd(centred(design), full_matrices=False)
    axes = axes[:, spreads > 1e-9]
    if not 0 < axes.shape[1] < len(shares) - len(np.unique(strata)):
        return math.nan
    rng, observed, n_as_large = np.random.default_rng(0), np.square(axes.T @ shares).sum(), 0
    for start in range(0, _PERMUTATIONS, _AT_ONCE):
        orders = np.tile(np.arange(len(shares)), (min(_AT_ONCE, _PERMUTATIONS - start), 1))
        for stratum in np.unique(strata):
            orders[:, strata == stratum] = rng.permuted(orders[:, strata == stratum], axis=1)
        n_as_large += int(
            (np.square(axes.T @ shares[orders]).sum(axis=(1, 2)) >= observed * (1 - 1e-9)).sum()
        )
    return (1 + n_as_large) / (1 + _PERMUTATIONS)


def batch_of_each(samples: pd.Series, batches: Host) -> pd.Series | None:
    """Return each sample's batch. None if samples span batches, or are batches themselves, as donors are."""
    by_sample = pd.Series(batches).groupby(samples.to_numpy())
    of_samples = by_sample.first()
    is_nested = by_sample.nunique().max() == 1 and of_samples.nunique() <= len(of_samples) / 2
    return of_samples if is_nested else None


def between_samples(
    rows: list[dict[str, Any]],
    annotations: dict[str, pd.Series],
    samples: pd.Series | None,
    labels: Host,
    batches: Host | None,
) -> list[dict[str, Any]]:
    """Replace the p-values of some associations. Only what is constant within each sample keeps one."""
    tested: list[dict[str, Any]] = [row | {"p_value": math.nan} for row in rows]
    if samples is None:
        return tested
    counts = mixtures(samples, labels)
    of_samples = None if batches is None else batch_of_each(samples, batches)
    for row in tested:
        by_sample = annotations[row["annotation"]].groupby(samples.to_numpy())
        if row["annotation"] != samples.name and by_sample.nunique().max() == 1:
            condition = by_sample.first().reindex(counts.index).dropna()
            if len(condition) > 2:
                strata = None if of_samples is None else of_samples[condition.index].to_numpy()
                row.update(
                    p_value=condition_p_value(counts.loc[condition.index].to_numpy(), condition, strata),
                    n=len(condition),
                    unit="samples",
                )
    return sorted(tested, key=lambda row: np.nan_to_num(row["p_value"], nan=2))
