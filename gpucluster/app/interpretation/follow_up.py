"""Read each item's follow-up and event, find the patients, and account for all who are left out."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.associations import as_numbers
from gpucluster.app.interpretation.events import Events, read_events
from gpucluster.app.io.annotations import cleaned, column_named, without_unknown
from gpucluster.app.io.identifiers import patient_barcodes
from gpucluster.app.io.text.cells import is_word
from gpucluster.app.io.text.columns import spelled_as_words
from gpucluster.app.io.text.encodings import Guess
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

_FOLLOW_UP = re.compile(
    r".*(?:surviv|follow ?up|futime|\b(?:days|months|years|time) to\b"
    r"|\b(?:os|dfs|pfs|rfs|dss|dmfs|efs|pfi|dfi)\b).*"
)
_STATUS = re.compile(r".*\b(?:event|status|dead|death|died|censored|vital)\b.*")
_TO_DEATH = re.compile(r"(.*\b(?:days|weeks|months|years|time)) to death|death (days) to")
_TO_LAST_VISIT = re.compile(
    r"(.*\b(?:days|weeks|months|years|time)) to last (?:follow ?up|contact|known alive)"
    r"|last contact (days) to"
)
_PATIENT = re.compile(
    r"(?:bcr )?(?:patient|donor|subject|individual|participant|case(?= ))"
    r"(?: ?(?:submitter )?(?:id|no|number|barcode))?"
)
_STILL_FOLLOWED = re.compile(r"^[>≥]=?\s*|\s*\+$")
"""As in >60, and in R's 24.5+."""


class Survival(NamedTuple):
    names: tuple[str, str]
    """Of the time and the event."""
    times: Host
    """For each item; NaN where it or the event is unknown."""
    events: Host
    event_values: tuple[str, ...] = ()
    patients: Host | None = None
    """Each item's patient as a number, if the patients are known."""
    columns: tuple[str, ...] = ()
    """All annotations that were read."""
    covariates: Host | None = None
    """(items, terms) for the Cox model, with NaN where one is unknown."""
    covariate_names: tuple[str, ...] = ()

    def of_items(self, rows: Host) -> "Survival":
        patients = None if self.patients is None else self.patients[rows]
        covariates = None if self.covariates is None else self.covariates[rows]
        return self._replace(
            times=self.times[rows], events=self.events[rows], patients=patients, covariates=covariates
        )


class _Times(NamedTuple):
    numbers: Host
    is_open: Host
    """Whether the time is written as a lower bound."""
    words: list[str]
    """Entries that are no times."""


def _read_times(column: pd.Series) -> _Times:
    text = without_unknown(cleaned(column).map(str, na_action="ignore"))
    bare = text.map(lambda cell: _STILL_FOLLOWED.sub("", cell), na_action="ignore")
    numbers = as_numbers(bare).to_numpy(float)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    is_open = np.isfinite(numbers) & (text != bare).to_numpy()
    return _Times(
        numbers, is_open, [cell for cell in text[np.isnan(numbers)].dropna().unique() if is_word(cell)]
    )


def _unit(pattern: re.Pattern[str], name: str) -> str | None:
    found = pattern.fullmatch(spelled_as_words(name))
    return found and (found[1] or found[2])


def _other_half(name: str, names: list[str]) -> list[str]:
    """Name the columns of the last visit that go with a time to death, or the reverse."""
    for own, other in ((_TO_DEATH, _TO_LAST_VISIT), (_TO_LAST_VISIT, _TO_DEATH)):
        if unit := _unit(own, name):
            return [candidate for candidate in names if _unit(other, candidate) == unit]
    return []


def _joined_times(columns: list[pd.Series], events: Events) -> _Times:
    """Take the events' times from one column, and the censored ones from the other."""
    if len(columns) == 1:
        return _read_times(columns[0])

    def n_censored(times: _Times) -> int:
        return int(np.isfinite(times.numbers[events.happened == 0]).sum())

    of_events, of_censored = sorted(map(_read_times, columns), key=n_censored)
    return _Times(
        np.where(events.happened == 1, of_events.numbers, of_censored.numbers),
        np.where(events.happened == 1, of_events.is_open, of_censored.is_open),
        of_events.words + of_censored.words,
    )


def _is_column(frame: pd.DataFrame, name: str) -> bool:
    return name.lower() in (str(own).lower() for own in frame.columns)


def _at_the_right_comma(frame: pd.DataFrame, time: str, event: str) -> tuple[str, str]:
    """The command parts TIME,EVENT at the first comma, which may lie within the time's own name."""
    by_letters = {"".join(str(name).split()): str(name) for name in frame.columns}
    for comma in () if _is_column(frame, time) else re.finditer(",", event):
        if whole := by_letters.get("".join(f"{time},{event[: comma.start()]}".split())):
            return whole, event[comma.end() :].strip()
    return time, event


def _time_columns(frame: pd.DataFrame, name: str, events: Events, notes: list[str]) -> list[pd.Series]:
    names = [name] if _is_column(frame, name) else [part.strip() for part in name.split("+", 1)]
    if len(names) == 1 and events.are_deaths:
        others = _other_half(name, list(map(str, frame.columns)))
        if others:
            names.append(max(others, key=lambda other: np.isfinite(_read_times(frame[other]).numbers).sum()))
            notes.append(
                Guess(
                    f"The time is split over {names[0]!r} and {names[1]!r}. Took the time of death for the "
                    "dead, and that of the last visit for the others."
                )
            )
    return [column_named(frame, own, "--survival") for own in names]


def _refuse_unusable(time: str, event: str, times: _Times, events: Events) -> None:
    is_known = np.isfinite(times.numbers) & np.isfinite(events.happened)
    if not is_known.any():
        raise InputError(f"--survival: no item has both a number in {time!r} and an entry in {event!r}.")
    if (times.numbers[is_known] < 0).any():
        raise InputError(f"--survival: {time!r} holds negative times. Correct them, or leave them empty.")
    for outcome, who in ((0, "without"), (1, "with")):
        is_own = events.happened == outcome
        if is_own.sum() > 1 and not is_known[is_own].any():
            raise InputError(
                f"--survival: {time!r} has no time for any of the {is_own.sum():,} items {who} the event, so "
                "the curves would be wrong. If another column holds theirs, join both with a plus: "
                f"--survival '{time}+OTHER,{event}'."
            )


def _note_counts(survival: Survival, times: _Times, events: Events, rows: Host, notes: list[str]) -> None:
    """Say what was taken for the event among the job's `rows`, and who leaves the curves."""
    time, event = survival.names
    happened, has_time = events.happened[rows], np.isfinite(times.numbers[rows])
    notes.append(
        f"In {event!r}, the event is {' or '.join(map(repr, events.values)) or 'absent'}: "
        f"{(happened == 1).sum():,} of {np.isfinite(happened).sum():,} items have it."
    )
    if n_open := int((times.is_open[rows] & (happened == 1)).sum()):
        notes.append(
            Guess(
                f"{n_open:,} time(s) in {time!r} are lower bounds, and so censored whatever {event!r} says."
            )
        )
    counts = {
        f"have no entry in {event!r}": np.isnan(happened).sum(),
        f"with the event have no time in {time!r}": (~has_time & (happened == 1)).sum(),
        f"without it have no time in {time!r}": (~has_time & (happened == 0)).sum(),
    }
    if reasons := [f"{count:,} {reason}" for reason, count in counts.items() if count]:
        words = f" Not read as times: {listing(times.words, 5)}." if times.words else ""
        notes.append(
            Guess(
                f"Left {sum(counts.values()):,} item(s) out of the survival curves: "
                f"{'; '.join(reasons)}.{words}"
            )
        )


def survival_of(frame: pd.DataFrame, time: str, event: str, rows: Host, notes: list[str]) -> Survival:
    """Read the annotations of the whole table, or say what is wrong with them. Return those of `rows`.

    `time` may be two names with a plus between them, and `event` may be NAME=VALUE.
    """
    time, event = _at_the_right_comma(frame, time, event)
    chosen = None
    if "=" in event and not _is_column(frame, event):
        event, chosen = (part.strip() for part in event.rsplit("=", 1))
    event_column = column_named(frame, event, "--survival")
    events = read_events(event_column, chosen, notes)
    time_columns = _time_columns(frame, time, events, notes)
    times = _joined_times(time_columns, events)
    names = " + ".join(str(column.name) for column in time_columns), str(event_column.name)
    _refuse_unusable(*names, times, events)
    survival = Survival(
        names,
        np.where(np.isfinite(events.happened), times.numbers, np.nan),
        (events.happened == 1) & ~times.is_open,
        tuple(events.values),
        columns=tuple(str(column.name) for column in (*time_columns, event_column)),
    )
    _note_counts(survival, times, events, rows, notes)
    return survival.of_items(rows)


def _disagreeing(survival: Survival, patients: pd.Series) -> list[str]:
    """Name the patients whose items differ in time or event."""
    outcomes = pd.DataFrame({"who": patients, "time": survival.times, "event": survival.events})
    distinct = outcomes.dropna().drop_duplicates()["who"]
    return list(map(str, distinct[distinct.duplicated()].unique()))


def with_patients(
    survival: Survival, ids: list[str], frame: pd.DataFrame, samples: pd.Series | None, notes: list[str]
) -> Survival:
    """Find which items share a patient: by `samples`, a column of patients, TCGA's barcodes, or equal ids."""
    candidates = {
        repr(name): cleaned(column)
        for name, column in frame.items()
        if _PATIENT.fullmatch(spelled_as_words(str(name)))
    }
    candidates["their ids"] = pd.Series(patient_barcodes(ids), dtype=object)
    if samples is not None:
        candidates[repr(samples.name)] = samples
    found = {}
    for source, patients in candidates.items():
        if not patients.dropna().duplicated().any():
            continue
        if differing := _disagreeing(survival, patients):
            doubt = f"By {source}, some items share a patient but not a follow-up ({listing(differing)})."
            notes.append(Guess(f"{doubt} The survival test cannot count them once."))
            continue
        codes = pd.factorize(patients)[0]
        found[source] = np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)
    if not found:
        return survival
    source = min(found, key=lambda own: len(np.unique(found[own])))
    notes.append(
        f"By {source}, the {len(ids):,} items come from {len(np.unique(found[source])):,} patients. For "
        "survival each counts once, in the cluster that holds most of their items."
    )
    return survival._replace(patients=found[source])


def follow_up_times(annotations: dict[str, pd.Series]) -> list[str]:
    """Name the numeric annotations that look like times of follow-up, the most complete first."""
    words = {name: spelled_as_words(name) for name in annotations}
    has_status = any(
        _STATUS.fullmatch(words[name]) and own.nunique() == 2 for name, own in annotations.items()
    )
    times = [
        name
        for name, own in annotations.items()
        if own.dtype.kind == "f"
        and own.min() >= 0
        and (_FOLLOW_UP.fullmatch(words[name]) or (has_status and words[name] == "time"))
    ]
    return sorted(times, key=lambda name: -annotations[name].count())


def survival_hint(times: list[str]) -> str:
    """Suggest a time that the living have too."""
    for name in times:
        if others := _other_half(name, times):
            return (
                f"{name!r} and {others[0]!r} look like two halves of a time of follow-up. To compare "
                f"survival, give --survival with '{name}+{others[0]}' and the vital status."
            )
    whole = next((name for name in times if not _unit(_TO_DEATH, name)), None)
    if whole is None:
        return f"{times[0]!r} is a time for the dead alone. To compare survival, the living need theirs too."
    return (
        f"{whole!r} looks like a time of follow-up. "
        "To compare survival, give --survival with it and its event."
    )
