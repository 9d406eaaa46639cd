"""Tell from an annotation's name and its words together which patients had the event."""

import re
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from gpucluster.app.io.annotations import class_names, without_unknown
from gpucluster.app.io.text.cells import is_missing
from gpucluster.app.io.text.columns import spelled_as_words
from gpucluster.app.io.text.encodings import Guess
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

# All patterns see text as `spelled_as_words` spells it.
_DEATH = r"dead|died|deaths?|deceased|expired|mortality"
_EVENT = rf"{_DEATH}|events?|relapsed?|recurr(?:ed|ence)|progress(?:ed|ion)|metastas[ie]s|fail(?:ed|ure)"
_CENSORING = r"cens|cnsr|censor\w*"
_EVENT_WORDS = re.compile(
    rf"(?:(?:{_EVENT}) ?)+|(?:dead|died) (?:of|from|with) (?:disease|tumou?r|cancer)|dod|(?:un|not )censored"
)
_NO_EVENT_WORDS = re.compile(
    rf"(?:alive|living)(?: .*)?|surviv(?:ed|or)|censored|ned|lost(?: to follow ?up)?"
    rf"|(?:disease|{_EVENT}) ?free|(?:no|not|non|without) (?:{_EVENT})"
)
_NAMES_EVENT = re.compile(rf"\b(?:{_EVENT}|uncensored)\b")
_NAMES_CENSORING = re.compile(rf"\b(?:{_CENSORING})\b")
_NAMES_ITS_ABSENCE = re.compile(
    rf"\b(?:alive|living|survived|survivor|(?:no|not|non|without) (?:{_EVENT}))\b"
    # In "relapse-free survival status", 1 is the relapse. In "relapse-free", it is none.
    r"|free\b(?! (?:surviv\w*|status|interval|event|indicator))"
)
_NAMES_DEATH = re.compile(rf"\b(?:{_DEATH}|vital|alive|living|os|overall surviv\w*)\b")
_YES, _NO = {"true", "t", "yes", "y"}, {"false", "f", "no", "n"}
_CODE = r"(?:\d|yes|no|true|false)"
_CODE_THEN_MEANING = re.compile(rf"(?i)\b({_CODE})\s*[=:]\s*([^\d,;=:()\[\]]+?)(?=\s*(?:[,;()\[\]\d]|$))")
_MEANING_THEN_CODE = re.compile(rf"(?i)([^\d,;=:()\[\]]+?)\s*[=:]\s*({_CODE})\b")


class Events(NamedTuple):
    happened: Host
    """For each item: 1 for the event, 0 if it was censored, and NaN if that is not known."""
    values: list[str]
    """What the column holds for the event."""
    are_deaths: bool


def _meaning_of_words(text: str) -> float | None:
    words = spelled_as_words(text)
    if _NO_EVENT_WORDS.fullmatch(words):
        return 0.0
    return 1.0 if _EVENT_WORDS.fullmatch(words) else None


def _plain_code(value: str) -> str:
    """Spell 1.0 as 1, and take the code from cBioPortal's 1:DECEASED."""
    return re.sub(r"^(\d)(?:[.,]0*)?(?::.*)?$", r"\1", value).lower()


def _legend(name: str) -> dict[str, float]:
    """Read what a name such as 'status (0=alive, 1=dead)' says of its codes."""
    pairs = _CODE_THEN_MEANING.findall(name) or [pair[::-1] for pair in _MEANING_THEN_CODE.findall(name)]
    meanings = {code.lower(): _meaning_of_words(words) for code, words in pairs}
    legend = {code: meaning for code, meaning in meanings.items() if meaning is not None}
    if len(pairs) == 2 and {spelled_as_words(words) for _, words in pairs} == {"yes", "no"}:
        is_turned = _NAMES_ITS_ABSENCE.search(spelled_as_words(name)) or _NAMES_CENSORING.search(name.lower())
        return {code: float((words.strip().lower() == "yes") != bool(is_turned)) for code, words in pairs}
    return legend


def _refuse(name: str, doubt: str, example: str) -> NoReturn:
    raise InputError(
        f"--survival takes the time first and then the event, but {name!r} {doubt}. Say which value is the "
        f"event, as in --survival 'TIME,{name}={example}'; all others then count as censored."
    )


def _meanings_of_codes(name: str, codes: set[str], notes: list[str]) -> dict[str, float]:
    """Read 0 and 1, 1 and 2, or yes and no, by the name of their column."""
    legend, words = _legend(name), spelled_as_words(name)
    if len(codes) == 2 and len(codes & legend.keys()) == 1:  # the other code means the opposite
        (known,) = codes & legend.keys()
        return {code: legend[known] if code == known else 1 - legend[known] for code in codes}
    if codes <= legend.keys():
        return legend
    names_censoring = _NAMES_CENSORING.search(words) is not None
    names_absence = _NAMES_ITS_ABSENCE.search(words) is not None
    names_event = _NAMES_EVENT.search(_NAMES_ITS_ABSENCE.sub("", words)) is not None and "free" not in words
    are_answers = codes <= _YES | _NO
    if not (are_answers or codes <= {"0", "1"} or codes == {"1", "2"}):
        _refuse(name, f"holds {listing(sorted(codes), 5)}", max(codes))
    # Under "censor" or "cens", published tables write 1 for the event about as often as for its absence.
    is_in_doubt = (
        (names_censoring and not are_answers)
        or (names_absence and names_event)
        or (names_absence and "2" in codes)
        or (
            are_answers and re.search(r"\b(?:survival|vital)\b", words) and not (names_event or names_absence)
        )
    )
    if is_in_doubt:
        _refuse(name, f"leaves in doubt which of {' and '.join(sorted(codes))} is the event", min(codes))
    if "2" in codes:
        note = f"In {name!r}, took 2 for the event and 1 for censored, as R does."
        # Under "death", a questionnaire writes 1 for yes and 2 for no.
        notes.append(Guess(f"{note} If 1 is the event, give '{name}=1'.") if names_event else note)
        return {"1": 0.0, "2": 1.0}
    is_turned = names_absence or names_censoring
    if is_turned:
        notes.append(Guess(f"By its name, {name!r} marks those without the event, so it was turned round."))
    return {code: float((code in _YES or code == "1") != is_turned) for code in codes}


def _meanings(name: str, values: list[str], notes: list[str]) -> dict[str, float]:
    """Words such as 'dead' speak for themselves, also after a code. Bare codes need the column's name."""
    worded = {value: _meaning_of_words(re.sub(r"^\d\s*[:=]", "", value)) for value in values}
    meanings = {value: meaning for value, meaning in worded.items() if meaning is not None}
    if codes := {value: _plain_code(value) for value in values if value not in meanings}:
        found = _meanings_of_codes(name, set(codes.values()), notes)
        meanings |= {value: found[code] for value, code in codes.items()}
    return meanings


def read_events(column: pd.Series, chosen: str | None, notes: list[str]) -> Events:
    """Read a whole column. The user may have `chosen` the event's value, or several between bars."""
    name, cells = str(column.name), without_unknown(class_names(column))
    values = sorted(value for value in cells.dropna().unique() if not is_missing(value))
    if chosen is None:
        meanings = _meanings(name, values, notes)
    else:
        wanted = {_plain_code(value.strip()) for value in chosen.split("|")}
        if absent := wanted - set(map(_plain_code, values)):
            raise InputError(
                f"--survival: no item has {listing(sorted(absent))} in {name!r}, which holds: "
                f"{listing(values, 8)}."
            )
        meanings = {value: float(_plain_code(value) in wanted) for value in values}
    happened = np.array(cells.map(meanings), float)
    are_deaths = _NAMES_DEATH.search(spelled_as_words(" ".join([name, *values]))) is not None
    return Events(happened, [value for value in values if meanings[value]], are_deaths)
