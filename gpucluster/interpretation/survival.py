"""Survival by cluster: Kaplan-Meier curves and the log-rank test."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gpucluster.interpretation.associations import as_numbers
from gpucluster.io.annotations import cleaned
from gpucluster.io.text.cells import is_missing
from gpucluster.io.text.columns import spelled_as_words
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

_EVENT = re.compile(
    r"(?i)1(?:\.0*)?(?::.*)?|true|yes|y|dead|died|death|deceased|event|relapsed?|recurred|progress(?:ed|ion)"
)
_CENSORED = re.compile(r"(?i)0(?:\.0*)?(?::.*)?|false|no|n|alive|living|censored|disease.?free")
_FOLLOW_UP = re.compile(
    r".*(?:surviv|follow ?up|futime|\b(?:days|months|years|time) to\b"
    r"|\b(?:os|dfs|pfs|rfs|dss|dmfs|efs|pfi|dfi)\b).*"
)
_STATUS = re.compile(r".*\b(?:event|status|dead|death|died|censored|vital)\b.*")


class Survival(NamedTuple):
    names: tuple[str, str]
    times: Host
    """For each item; NaN where it or the event is unknown."""
    events: Host


def _numbers(column: pd.Series) -> pd.Series:
    return as_numbers(cleaned(column).map(str, na_action="ignore"))


def _events(column: pd.Series, notes: list[str]) -> Host:
    """Return 1 for an event, 0 for an item that was censored, and NaN for an unknown one."""
    if set((numbers := _numbers(column)).dropna()) == {1, 2}:
        notes.append(f"In {column.name!r}, took 2 for the event and 1 for censored, as R does.")
        return numbers.to_numpy() - 1
    words = cleaned(column).map(str, na_action="ignore")
    meanings = {
        word: 1.0 if _EVENT.fullmatch(word) else 0.0 if _CENSORED.fullmatch(word) else np.nan
        for word in words.dropna().unique()
    }
    odd = [word for word, meaning in meanings.items() if np.isnan(meaning) and not is_missing(word)]
    if odd:
        raise InputError(
            f"--survival takes the time first and then the event, "
            f"but {column.name!r} holds {listing(odd, 5)}. "
            "Write an event as 1 and a censored item as 0."
        )
    return words.map(meanings).to_numpy(float)


def survival_of(time: pd.Series, event: pd.Series, notes: list[str]) -> Survival:
    """Read two annotations, or say what is wrong with them."""
    times, events = _numbers(time).to_numpy(float), _events(event, notes)
    is_known = np.isfinite(times) & np.isfinite(events)
    if not is_known.any():
        raise InputError(
            f"--survival: no item has both a number in {time.name!r} and an entry in {event.name!r}."
        )
    if (times[is_known] < 0).any():
        raise InputError(
            f"--survival: {time.name!r} holds negative times. Correct them, or leave them empty."
        )
    return Survival((str(time.name), str(event.name)), np.where(is_known, times, np.nan), events == 1)


def follow_up_times(annotations: dict[str, pd.Series]) -> list[str]:
    """Name the numeric annotations that look like times of follow-up."""
    words = {name: spelled_as_words(name) for name in annotations}
    has_status = any(
        _STATUS.fullmatch(words[name]) and own.nunique() == 2 for name, own in annotations.items()
    )
    return [
        name
        for name, own in annotations.items()
        if own.dtype.kind == "f"
        and own.min() >= 0
        and (_FOLLOW_UP.fullmatch(words[name]) or (has_status and words[name] == "time"))
    ]


def _tables(times: Host, events: Host, groups: Host) -> tuple[Host, Host, Host]:
    """Return the distinct times, and for each time and group the items at risk and the events."""
    distinct, places = np.unique(times, return_inverse=True)
    leaving, deaths = np.zeros((2, len(distinct), groups.max() + 1))
    np.add.at(leaving, (places, groups), 1)
    np.add.at(deaths, (places, groups), events)
    return distinct, np.cumsum(leaving[::-1], axis=0)[::-1], deaths


def log_rank(at_risk: Host, deaths: Host) -> tuple[float, int]:
    """Return the statistic and its degrees of freedom (Mantel 1966)."""
    n_at_risk, n_deaths = at_risk.sum(axis=1), deaths.sum(axis=1)
    shares = at_risk / n_at_risk[:, None]
    excess = deaths.sum(axis=0) - n_deaths @ shares
    weights = n_deaths * (n_at_risk - n_deaths) / np.maximum(n_at_risk - 1, 1)
    variances, axes = np.linalg.eigh(np.diag(weights @ shares) - (shares.T * weights) @ shares)
    kept = variances > 1e-9 * max(variances[-1], 1e-3)
    return float(np.sum(np.square(excess @ axes[:, kept]) / variances[kept])), int(kept.sum())


def _curve(times: Host, at_risk: Host, deaths: Host) -> dict[str, Any]:
    is_own = at_risk > np.append(at_risk[1:], 0)
    times, at_risk, deaths = times[is_own], at_risk[is_own], deaths[is_own]
    return {
        "times": times.tolist(),
        "at_risk": at_risk.astype(int).tolist(),
        "events": deaths.astype(int).tolist(),
        "survival": np.cumprod(1 - deaths / at_risk).tolist(),
    }


def survival_record(survival: Survival, labels: Host) -> dict[str, Any]:
    """Compare the clusters. The p-value is None if there is nothing to compare."""
    known = np.isfinite(survival.times) & (labels >= 0)
    clusters, groups = np.unique(labels[known], return_inverse=True)
    record = {
        "time": survival.names[0],
        "event": survival.names[1],
        "n": int(known.sum()),
        "n_events": int(survival.events[known].sum()),
    }
    if not known.any():
        return record | {"chi_square": 0.0, "degrees": 0, "p_value": None, "curves": []}
    times, at_risk, deaths = _tables(survival.times[known], survival.events[known], groups)
    statistic, degrees = log_rank(at_risk, deaths)
    return record | {
        "chi_square": statistic,
        "degrees": degrees,
        "p_value": float(chdtrc(degrees, statistic)) if degrees else None,
        "curves": [
            {"cluster": cluster, **_curve(times, at_risk[:, at], deaths[:, at])}
            for at, cluster in enumerate(clusters.tolist())
        ],
    }
