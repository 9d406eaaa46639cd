"""Hazard ratios from Cox's model, with strata and with Efron's rule for ties, as R's `coxph` has them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import erfc, ndtri

from gpucluster.app.interpretation.associations import as_numbers, typed
from gpucluster.app.io.annotations import column_named
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

COLUMNS = ["hazard_ratio", "lower", "upper", "p_value", "n", "n_events", "note"]
_STEPS, _HALVINGS = 25, 20
_CONVERGED = 1e-10
_SINGULAR = 1e-10
_UNBOUNDED = 20.0
"""A standard error of a log hazard ratio.

One event gives about 1; a ratio that has no finite value, far more.
"""


def covariates_of(frame: pd.DataFrame, given: tuple[str, ...]) -> tuple[Host, tuple[str, ...]]:
    """Return a column for each number, and one for each class of a text but its first. Also the names."""
    names = [
        name.strip() for entry in given for name in ([entry] if entry in frame.columns else entry.split(","))
    ]
    terms = []
    for name in names:
        column = column_named(frame, name, "--covariates")
        if (values := typed(column)) is None:
            raise InputError(
                f"--covariates: {name!r} is the same for all items, or a word of its own for each."
            )
        if values.dtype.kind != "f" and not isinstance(column.dtype, pd.CategoricalDtype):
            numbers = as_numbers(values.astype(object))
            values = numbers if numbers.count() == values.count() else values  # a grade is a number too
        if values.dtype.kind == "f":
            terms.append(values.to_numpy()[:, None])
        else:
            dummies = pd.get_dummies(values, drop_first=True).to_numpy(float)
            terms.append(np.where(values.isna().to_numpy()[:, None], np.nan, dummies))
    return np.hstack(terms), tuple(names)


class Patients(NamedTuple):
    times: Host
    events: Host
    strata: Host
    covariates: Host  # (patients, terms)

    def of(self, chosen: Host) -> "Patients":
        return Patients(*(own[chosen] for own in self))


def _of_stratum(design: Host, times: Host, events: Host, slopes: Host) -> tuple[float, Host, Host]:
    """Return the log partial likelihood, its gradient and the information. `times` ascend."""
    scores = design @ slopes
    scores -= scores.max()
    risks = np.exp(scores)
    weighted = np.column_stack([risks, design * risks[:, None]])
    places = np.unique(times, return_inverse=True)[1]
    leaving, dying = np.zeros((2, places[-1] + 1, weighted.shape[1]))
    np.add.at(leaving, places, weighted)
    np.add.at(dying, places[events], weighted[events])
    at_risk = np.cumsum(leaving[::-1], axis=0)[::-1]
    # Of d tied events, the one in turn t is set against a risk set without t / d of them.
    when = places[events]
    gone = (np.arange(len(when)) - np.searchsorted(when, when)) / np.bincount(when)[when]
    sets = at_risk[when] - gone[:, None] * dying[when]
    totals, means = sets[:, 0], sets[:, 1:] / sets[:, :1]
    hazards = np.cumsum(np.bincount(when, 1 / totals, len(at_risk)))[places]
    hazards -= events * np.bincount(when, gone / totals, len(at_risk))[places]
    information = design.T @ (design * (risks * hazards)[:, None]) - means.T @ means
    likelihood = scores[events].sum() - np.log(totals).sum()
    return float(likelihood), design[events].sum(axis=0) - means.sum(axis=0), information


def fit_cox(design: Host, patients: Patients) -> tuple[Host, Host]:
    """Return each term's log hazard ratio and its standard error: infinite if the data cannot tell."""
    order = np.lexsort((patients.times, patients.strata))
    strata = np.split(order, np.flatnonzero(np.diff(patients.strata[order])) + 1)
    strata = [own for own in strata if patients.events[own].any()]
    units = np.where(design.std(axis=0) > 0, design.std(axis=0), 1.0)
    design = (design - design.mean(axis=0)) / units

    def at(slopes: Host) -> Any:
        terms = [
            _of_stratum(design[own], patients.times[own], patients.events[own], slopes) for own in strata
        ]
        return [sum(parts) for parts in zip(*terms, strict=True)]

    slopes = np.zeros(design.shape[1])
    likelihood, gradient, information = at(slopes)
    spreads, axes = np.linalg.eigh(information)
    free = axes[:, spreads > _SINGULAR * max(spreads[-1], 1.0)]
    for _ in range(_STEPS):
        step = free @ np.linalg.lstsq(free.T @ information @ free, free.T @ gradient)[0]
        if not gradient @ step > _CONVERGED:
            break
        for _ in range(_HALVINGS):
            if (tried := at(slopes + step))[0] >= likelihood:
                slopes, (likelihood, gradient, information) = slopes + step, tried
                break
            step /= 2
    spreads, axes = np.linalg.eigh(free.T @ information @ free)
    variances = np.square(free @ axes) @ (1 / np.maximum(spreads, 1e-15))
    is_told = np.square(free).sum(axis=1) > 1 - 1e-6
    return slopes / units, np.where(is_told, np.sqrt(variances) / units, np.inf)


def _row(slope: float, error: float) -> dict[str, Any]:
    if not error < _UNBOUNDED:
        return {"note": "Its hazard cannot be told from its batches' or covariates', or has no finite ratio."}
    lower, ratio, upper = np.exp(slope + ndtri(0.975) * error * np.array([-1, 0, 1])).tolist()
    return {
        "hazard_ratio": ratio,
        "lower": lower,
        "upper": upper,
        "p_value": float(erfc(abs(slope) / error / 2**0.5)),
    }


def hazard_ratios(patients: Patients, labels: Host, reference: int) -> dict[str, Any]:
    """Set each cluster against the `reference`, among the patients whose covariates are known.

    A cluster without events would have the ratio 0, and then weigh on no other, so the fit leaves it out.
    """
    clusters = [cluster for cluster in np.unique(labels).tolist() if cluster != reference]
    is_complete = np.asarray(np.isfinite(patients.covariates).all(axis=1))
    patients, labels = patients.of(is_complete), labels[is_complete]
    with_events = np.unique(labels[patients.events]).tolist()
    findings = {cluster: {"note": "It has no events, so no ratio can be estimated."} for cluster in clusters}
    compared = [cluster for cluster in with_events if cluster != reference]
    if reference not in with_events:
        findings |= {own: {"note": "The cluster that it is set against has no events."} for own in compared}
    elif compared:
        used = np.isin(labels, with_events)
        design = np.column_stack([labels[used, None] == compared, patients.covariates[used]])
        slopes, errors = fit_cox(design, patients.of(used))
        findings |= {own: _row(slopes[at], errors[at]) for at, own in enumerate(compared)}
    rows = [
        {"cluster": cluster, **dict.fromkeys(COLUMNS), "note": ""}
        | {"n": int((labels == cluster).sum()), "n_events": int(patients.events[labels == cluster].sum())}
        | findings[cluster]
        for cluster in clusters
    ]
    return {"reference": reference, "n": len(labels), "n_events": int(patients.events.sum()), "rows": rows}


def hazard_table(survival: dict[str, Any] | None, names: list[str] | None) -> pd.DataFrame:
    """Return the ratios of a `survival_record` by cluster. There are no rows if it has none."""
    rows = survival["cox"]["rows"] if survival and survival.get("cox") else []
    table = pd.DataFrame(rows, columns=["cluster", *COLUMNS]).set_index("cluster")
    table = table.astype(dict.fromkeys(COLUMNS[:4], float))
    return table if names is None else table.assign(name=[names[cluster] for cluster in table.index])
