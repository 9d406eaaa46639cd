"""Survival by cluster: Kaplan-Meier curves, the log-rank test and hazard ratios."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gpucluster.app.interpretation.cox import Patients, hazard_ratios
from gpucluster.app.interpretation.follow_up import Survival
from gpucluster_backends.arrays import Host

_ROUNDING = float(np.finfo(float).eps) ** 0.5
"""Times this close are tied, as in R's survival package: a share of the mean time, if that is over 1."""


def _tied(times: Host) -> Host:
    """Give times that differ only by rounding the least of them."""
    distinct, places = np.unique(times, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > _ROUNDING * max(1.0, distinct.mean()))
    return distinct[is_new][np.cumsum(is_new) - 1][places]


def _one_item_each(patients: Host, labels: Host, items: Host) -> Host:
    """Choose for each patient an item of the cluster that holds most of theirs, at a tie the first such."""
    own = pd.DataFrame({"patient": patients[items], "cluster": labels[items]}, items)
    votes = own.groupby(["patient", "cluster"])["patient"].transform("size")
    return np.sort(votes.groupby(own["patient"]).idxmax().to_numpy(int))


def _tables(times: Host, events: Host, groups: Host, n_groups: int) -> tuple[Host, Host, Host]:
    """Return the distinct times, and for each time and group the items at risk and the events."""
    distinct, places = np.unique(times, return_inverse=True)
    leaving, deaths = np.zeros((2, len(distinct), n_groups))
    np.add.at(leaving, (places, groups), 1)
    np.add.at(deaths, (places, groups), events)
    return distinct, np.cumsum(leaving[::-1], axis=0)[::-1], deaths


def log_rank(patients: Patients, groups: Host) -> tuple[float, int]:
    """Return the statistic and its degrees of freedom (Mantel 1966). Each stratum has its own risk sets."""
    strata = (patients.strata == stratum for stratum in np.unique(patients.strata))
    tables = [
        _tables(patients.times[own], patients.events[own], groups[own], groups.max() + 1) for own in strata
    ]
    _, at_risk, deaths = map(np.concatenate, zip(*tables, strict=True))
    n_at_risk, n_deaths = at_risk.sum(axis=1), deaths.sum(axis=1)
    shares = at_risk / n_at_risk[:, None]
    excess = deaths.sum(axis=0) - n_deaths @ shares
    weights = n_deaths * (n_at_risk - n_deaths) / np.maximum(n_at_risk - 1, 1)
    variances, axes = np.linalg.eigh(np.diag(weights @ shares) - (shares.T * weights) @ shares)
    kept = variances > 1e-9 * max(variances[-1], 1e-3)
    return float(np.sum(np.square(excess @ axes[:, kept]) / variances[kept])), int(kept.sum())


def _patients(survival: Survival, known: Host, batches: Host | None) -> Patients:
    """Batches that are mostly single patients, as donors of cells are, would leave nothing to compare."""
    strata = np.zeros(len(known), int)
    if batches is not None and len(np.unique(batches[known])) <= len(known) / 2:
        strata = batches[known]
    covariates = np.empty((len(known), 0)) if survival.covariates is None else survival.covariates[known]
    return Patients(_tied(survival.times[known]), survival.events[known].astype(bool), strata, covariates)


def _curve(times: Host, at_risk: Host, deaths: Host) -> dict[str, Any]:
    is_own = at_risk > np.append(at_risk[1:], 0)
    times, at_risk, deaths = times[is_own], at_risk[is_own], deaths[is_own]
    return {
        "times": times.tolist(),
        "at_risk": at_risk.astype(int).tolist(),
        "events": deaths.astype(int).tolist(),
        "survival": np.cumprod(1 - deaths / at_risk).tolist(),
    }


def survival_record(
    survival: Survival,
    labels: Host,
    batches: Host | None = None,
    *,
    are_cells: bool = False,
    reference: int | None = None,
) -> dict[str, Any]:
    """Compare the clusters within the batches, with each patient once.

    The `reference` is by default the largest.

    The p-value is None if there is nothing to compare, or if the items are cells of unknown patients.
    """
    known, n_all = np.flatnonzero(np.isfinite(survival.times) & (labels >= 0)), len(labels)
    if survival.patients is not None:
        known, n_all = _one_item_each(survival.patients, labels, known), len(np.unique(survival.patients))
    clusters, groups = np.unique(labels[known], return_inverse=True)
    record = {
        "time": survival.names[0],
        "event": survival.names[1],
        "event_values": list(survival.event_values),
        "unit": "items" if survival.patients is None else "patients",
        "n": len(known),
        "n_events": int(survival.events[known].sum()),
        "n_left_out": n_all - len(known),
    }
    if not len(known) or (are_cells and survival.patients is None):
        return record | {
            "chi_square": 0.0,
            "degrees": 0,
            "p_value": None,
            "curves": [],
            "n_strata": 1,
            "cox": None,
        }
    patients = _patients(survival, known, batches)
    times, at_risk, deaths = _tables(patients.times, patients.events, groups, len(clusters))
    statistic, degrees = log_rank(patients, groups)
    if reference is None or reference not in clusters:
        reference = int(clusters[np.bincount(labels[labels >= 0])[clusters].argmax()])
    return record | {
        "n_strata": len(np.unique(patients.strata)),
        "cox": hazard_ratios(patients, labels[known], reference)
        | {"covariates": list(survival.covariate_names)},
        "chi_square": statistic,
        "degrees": degrees,
        "p_value": float(chdtrc(degrees, statistic)) if degrees else None,
        "curves": [
            {"cluster": cluster, **_curve(times, at_risk[:, at], deaths[:, at])}
            for at, cluster in enumerate(clusters.tolist())
        ],
    }


def who_was_counted(record: dict[str, Any]) -> str:
    """Say of a `survival_record` who is in the curves, what their event is, and how many are not."""
    event = " or ".join(record["event_values"]) or "none"
    left_out = record["n_left_out"]
    return (
        f"n = {record['n']:,} {record['unit']}, {record['n_events']:,} events ({record['event']} = {event})"
        + (f"; {left_out:,} more lack a time, an event or a cluster" if left_out else "")
    )
