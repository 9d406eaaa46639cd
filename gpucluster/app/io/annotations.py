"""What is known of the items: a table with their ids, a file of GEO's or R's, or a list of labels."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gpucluster.app.io.formats import geo, r_data
from gpucluster.app.io.formats.classes import is_cls, parse_cls
from gpucluster.app.io.formats.workbook import workbook_text
from gpucluster.app.io.joins import Disagreement, by_id, by_position, has_ids, joined_frame, names_any
from gpucluster.app.io.text.cells import is_missing, is_number, is_placeholder, is_word
from gpucluster.app.io.text.dialects import is_series_matrix
from gpucluster.app.io.text.encodings import Guess, ReadError, as_utf8, unpacked
from gpucluster.app.io.text.layout import (
    WHITESPACE,
    declared_delimiter,
    held_delimiters,
    is_id_name,
    records,
    split,
    trimmed,
)
from gpucluster.sentences import listing

NUMBERS_TO_A_WORD = 4
"""A column with this many numbers for each other entry is numeric."""
_LINES_SEEN = 2000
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


def _stored_frame(content: bytes, encoding: str | None, notes: list[str]) -> pd.DataFrame | bytes:
    """Return the table of a file that knows its own columns, and else its text."""
    if r_data.SIGNATURE.match(content):
        return r_data.read_r_annotations(content, encoding)
    if content.startswith(b"PK\x03\x04"):
        return workbook_text(content, None, notes)
    return as_utf8(content, encoding, notes)


def read_annotations(path: Path, ids: list[str], encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """Return a row for each of `ids`, with None where the file gives nothing."""
    stored = _stored_frame(unpacked(path), encoding, notes)
    if isinstance(stored, pd.DataFrame):
        return joined_frame(stored, ids, notes, path.name, items_have_ids=True)
    if is_cls(stored) or ".cls" in path.suffixes:
        return by_position(parse_cls(stored), ids, notes, path.name)
    if is_series_matrix(stored) and not geo.is_soft(stored):
        frame = by_id(geo.series_samples(stored), ids, notes, path.name)
    elif geo.is_soft(stored):
        frame = by_id(geo.soft_annotations(stored, partial(names_any, ids=ids)), ids, notes, path.name)
    else:
        frame = _joined_text(stored.decode(), ids, notes, path.name)
    return frame.astype(object).where(frame.notna() & (frame != ""), None)


def _joined_text(text: str, ids: list[str], notes: list[str], source: str) -> pd.DataFrame:
    rows = _rows(text, ids)
    if not any(len(trimmed(row)) > 1 for row in rows[1:]):
        return by_position(_one_to_a_line([row[0] for row in rows], len(ids)), ids, notes, source)
    known = set(ids)
    rows = [row for row in rows if len(trimmed(row)) > 1 or row[0] in known]
    return by_id(_with_header(rows, ids), ids, notes, source)


def _delimiter(lines: list[str], ids: list[str]) -> str:
    """Take the first delimiter that most lines hold and that sets an id apart."""
    sample = [line for line in lines if not line.startswith(("#", "!"))] or lines
    sample = sample[:: max(1, len(sample) // _LINES_SEEN)]
    held = held_delimiters(sample)
    for mark in held:
        cells = [cell for line in sample for cell in split(line, mark)]
        # Spaces part columns only if that brings most ids to light: a label may be "B cell".
        if len(set(cells) & set(ids)) > len(sample) / 2 if mark == WHITESPACE else names_any(cells, ids):
            return mark
    return next((mark for mark in held if mark != WHITESPACE), "\t")


def _rows(text: str, ids: list[str]) -> list[list[str]]:
    lines = [line for line in records(text) if line.strip(" \t,;")]
    declared = declared_delimiter(lines[0]) if lines else None
    if not (lines := lines[1:] if declared else lines):
        raise ReadError("The file is empty.")
    delimiter = declared or _delimiter(lines, ids)
    return [split(line, delimiter) for line in lines]


def _one_to_a_line(labels: list[str], n_items: int) -> pd.DataFrame:
    frame = pd.DataFrame({"label": labels[1:] if len(labels) == n_items + 1 else labels})
    if has_ids(frame):
        raise ReadError(
            f"Every line differs ({listing(labels)}), so it holds ids that are not the items', or "
            f"nothing but "
            "ids. Give a table with a column of the items' ids and one of their labels."
        )
    return frame


def _as_text(cell: object) -> str | None:
    return None if isinstance(cell, Disagreement) else str(cell)


def cleaned(column: pd.Series) -> pd.Series:
    """Trim an annotation's text, and put None where it is missing.

    NA and the portals' placeholders always mean that. A word such as ND or None does only among numbers, and
    among other words it is a class.
    """
    codes, distinct = pd.factorize(
        column.map(_as_text, na_action="ignore") if column.dtype == object else column
    )
    names = [" ".join(cell.split()) or None if isinstance(cell, str) else cell for cell in distinct]
    signs = {"--"} if "++" in names else set()  # of two markers, and no placeholder
    names = [
        None if isinstance(name, str) and is_placeholder(name) and name not in signs else name
        for name in names
    ]
    counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
    n_numbers = sum(count for name, count in zip(names, counts, strict=True) if is_number(str(name)))
    n_words = sum(count for name, count in zip(names, counts, strict=True) if is_word(str(name)))
    if n_numbers > NUMBERS_TO_A_WORD * n_words:
        names = [None if isinstance(name, str) and is_missing(name) else name for name in names]
    return pd.Series(np.array([*names, None], object)[codes], dtype=object, name=column.name)


def without_unknown(column: pd.Series) -> pd.Series:
    """Take 'Unknown' for missing, as it is in a patient's record. As a label or a batch it stays a class."""
    return column.mask(column.isin(("unknown", "Unknown", "UNKNOWN")))


def class_names(column: pd.Series) -> pd.Series:
    """Spell an annotation as text. A whole number reads the same however it is stored."""

    def spelt(cell: object) -> str:
        return f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell)

    return cleaned(column).map(spelt, na_action="ignore")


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
    """Return a column that an option asks for. The rows of a repeated id must agree in it."""
    column = frame.iloc[:, _place_of([str(own) for own in frame.columns], name, flag)]
    cells = column if column.dtype == object else ()
    if differing := list(dict.fromkeys(cell.key for cell in cells if isinstance(cell, Disagreement))):
        raise ReadError(
            f"{flag}: the table gives different labels to the same id in {column.name!r}: "
            f"{listing(differing)}. Keep one row for each."
        )
    return column


def _place_of(names: list[str], name: str, flag: str) -> int:
    if name in names:
        return names.index(name)
    alike = [own for own in names if own.lower() == name.lower()]
    if len(set(alike)) > 1:
        raise ReadError(
            f"{flag} {name!r} may mean any of {listing(alike, 6)}. Spell it as the one that is meant."
        )
    if alike:
        return names.index(alike[0])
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


def read_table(path: Path, ids: list[str]) -> pd.DataFrame:
    """Return a small table as text, with all its rows. `ids` only help to find its delimiter and header."""
    stored = _stored_frame(unpacked(path), None, [])
    if isinstance(stored, pd.DataFrame):
        return stored.apply(class_names).fillna("")
    rows = _rows(stored.decode(), ids)
    return _with_header(rows, ids)
