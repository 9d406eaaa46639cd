"""What is known of the items: a CLS file, a table with a column of their ids, or one label to a line."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from gpucluster.io.formats.classes import is_cls, parse_cls
from gpucluster.io.formats.workbook import workbook_text
from gpucluster.io.joins import by_id, by_position, has_ids, names_any
from gpucluster.io.text.cells import is_missing, is_number, is_word
from gpucluster.io.text.encodings import Guess, ReadError, as_utf8, unpacked
from gpucluster.io.text.layout import is_id_name, split, trimmed
from gpucluster.sentences import listing

NUMBERS_TO_A_WORD = 4
"""A column with this many numbers for each other entry is numeric."""
_LABEL_NAME = re.compile(r"labels?|class(?:es)?|clusters?|groups?|types?", re.IGNORECASE)
_LIKELY_NAME = re.compile(
    r".*(?:label|class|cluster|group|type|condition|diagnosis|tissue|status).*", re.IGNORECASE
)


def _starts_with_an_item(rows: list[list[str]], ids: list[str]) -> bool:
    """A header has words where the rows under it have numbers, or else names no item."""
    below = rows[1:20]
    for at, cell in enumerate(rows[0]):
        if len(below) > 2 and is_word(cell) and all(at < len(row) and is_number(row[at]) for row in below):
            return False
    return names_any(rows[0], ids)


def _with_header(rows: list[list[str]], ids: list[str]) -> pd.DataFrame:
    """Name the columns by the last row above the first item, unless the table starts with an item."""
    width = max(map(len, rows))
    plain = [row for row in rows if not row[0].startswith("#")] or rows
    names: list[str] = []
    if not _starts_with_an_item(plain, ids):
        names, plain = plain[0], plain[1:] or plain
        if len(names) == width - 1 and all(len(row) == width for row in plain):
            names = ["", *names]  # R leaves out the name of the id column
    elif rows[0] is not plain[0] and len(rows[0]) == width:
        names = [rows[0][0].lstrip("# "), *rows[0][1:]]
    names = [(names[at : at + 1] or [""])[0] or f"column {at + 1}" for at in range(width)]
    return pd.DataFrame([[*row, *[""] * (width - len(row))] for row in plain], columns=names, dtype=object)


def read_annotations(path: Path, ids: list[str], encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """Return a row of text for each of `ids`, with None where the file gives nothing."""
    content = unpacked(path)
    text = (
        workbook_text(content, None, notes)
        if content.startswith(b"PK\x03\x04")
        else as_utf8(content, encoding, notes)
    )
    if is_cls(text) or ".cls" in path.suffixes:
        return by_position(parse_cls(text), ids, notes, path.name)
    rows = _rows(text.decode(), ids)
    if any(len(trimmed(row)) > 1 for row in rows[1:]):
        known = set(ids)
        rows = [row for row in rows if len(trimmed(row)) > 1 or row[0] in known]
        frame = by_id(_with_header(rows, ids), ids, notes, path.name)
    else:
        frame = by_position(_one_to_a_line([row[0] for row in rows], len(ids)), ids, notes, path.name)
    return frame.astype(object).where(frame.notna() & (frame != ""), None)


def _rows(text: str, ids: list[str]) -> list[list[str]]:
    lines = [
        line for line in text.split("\n") if line.strip(" \t,;") and not re.fullmatch(r'"?sep=."?\s*', line)
    ]
    if not lines:
        raise ReadError("The file is empty.")
    for mark in "\t;,|":
        if sum(mark in line for line in lines) > len(lines) / 2:
            return [split(line, mark) for line in lines]
    # Spaces part columns only if that brings ids to light: a label may be "B cell".
    spaced, known = [split(line, " ") for line in lines], set(ids)
    if len({cell for row in spaced if len(row) > 1 for cell in row} & known) > len(lines) / 2:
        return spaced
    return [split(line, "\t") for line in lines]


def _one_to_a_line(labels: list[str], n_items: int) -> pd.DataFrame:
    frame = pd.DataFrame({"label": labels[1:] if len(labels) == n_items + 1 else labels})
    if has_ids(frame):
        raise ReadError(
            f"Every line differs ({listing(labels)}), so it holds ids that are not the items', or "
            f"nothing but "
            "ids. Give a table with a column of the items' ids and one of their labels."
        )
    return frame


def cleaned(column: pd.Series) -> pd.Series:
    """Trim an annotation's text, and put None where it is missing.

    A word such as ND or None means that only among numbers. Among other words it is a class.
    """
    codes, distinct = pd.factorize(column.map(str, na_action="ignore") if column.dtype == object else column)
    names = [" ".join(cell.split()) or None if isinstance(cell, str) else cell for cell in distinct]
    counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
    n_numbers = sum(count for name, count in zip(names, counts, strict=True) if is_number(str(name)))
    n_words = sum(count for name, count in zip(names, counts, strict=True) if is_word(str(name)))
    if n_numbers > NUMBERS_TO_A_WORD * n_words:
        names = [None if isinstance(name, str) and is_missing(name) else name for name in names]
    return pd.Series(np.array([*names, None], object)[codes], dtype=object, name=column.name)


def note_lookalikes(column: pd.Series, notes: list[str]) -> None:
    """Name the classes that differ only in letter case. They stay apart, as the genotypes Aa and aa must."""
    names = pd.Series([name for name in column.dropna().unique() if isinstance(name, str)], dtype=object)
    if alike := names[names.str.casefold().duplicated(keep=False)].tolist():
        listed = listing(sorted(alike, key=str.casefold), 8)
        notes.append(
            Guess(
                f"In {column.name!r}, some classes differ only in letter case, and are kept apart: {listed}."
            )
        )


def column_named(frame: pd.DataFrame, name: str, flag: str) -> pd.Series:
    names = [str(own) for own in frame.columns]
    if name in names:
        return frame.iloc[:, names.index(name)]
    alike = [own for own in names if own.lower() == name.lower()]
    if len(set(alike)) > 1:
        raise ReadError(
            f"{flag} {name!r} may mean any of {listing(alike, 6)}. Spell it as the one that is meant."
        )
    if alike:
        return frame.iloc[:, names.index(alike[0])]
    raise ReadError(
        f"{flag} {name!r} is none of the items' annotations ({listing(names, 12) or 'there are none'})."
    )


def chosen_labels(frame: pd.DataFrame, name: str | None, notes: list[str]) -> list[str | None]:
    """Take the classes: the column named, or one with a name such as 'class', or the first that is no id."""
    names = [str(own) for own, column in frame.items() if column.notna().any()]
    if name is None and not names:
        raise ReadError("It gives no label to any item.")
    if name is None:
        tests = (_LABEL_NAME.fullmatch, _LIKELY_NAME.fullmatch, lambda own: not is_id_name(own), bool)
        name = next(own for test in tests for own in names if test(own))
        if len(names) > 1:
            notes.append(
                Guess(f"Took the classes from {name!r}. --label-column chooses among: {listing(names, 12)}.")
            )
    note_lookalikes(column := cleaned(column_named(frame, name, "--label-column")), notes)
    return [None if label is None else str(label) for label in column]
