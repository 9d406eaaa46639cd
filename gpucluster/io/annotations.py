"""What is known of the items: a CLS file, a table with a column of their ids, or one label to a line."""

import re
from pathlib import Path

import pandas as pd

from gpucluster.io.formats.classes import is_cls, parse_cls
from gpucluster.io.formats.workbook import workbook_text
from gpucluster.io.table import common_start, listing
from gpucluster.io.text.cells import is_missing
from gpucluster.io.text.encodings import Guess, ReadError, as_utf8, unpacked
from gpucluster.io.text.layout import is_id_name, split, trimmed

_LABEL_NAME = re.compile(r"labels?|class(?:es)?|clusters?|groups?|types?", re.IGNORECASE)
_LIKELY_NAME = re.compile(
    r".*(?:label|class|cluster|group|type|condition|diagnosis|tissue|status).*", re.IGNORECASE
)


def _in_order(labels: pd.DataFrame, ids: list[str]) -> pd.DataFrame:
    if len(labels) != len(ids):
        raise ReadError(
            f"It holds {len(labels)} labels for {len(ids)} items. If they label the other side of the table, "
            "change --items."
        )
    return labels.reset_index(drop=True)


def _spellings(ids: list[str]) -> list[list[str]]:
    """List the ids as typed, and without the measure that they all start or end with."""
    start = re.match(r"(?:.*[ ._-])?", common_start(ids))
    end = re.match(r"(?:.*[ ._-])?", common_start([name[::-1] for name in ids]))
    assert start and end
    return [ids, [name[start.end() :] for name in ids], [name[: len(name) - end.end()] for name in ids]]


def by_id(frame: pd.DataFrame, ids: list[str], notes: list[str]) -> pd.DataFrame:
    """Return the other columns in the items' order, having found the column that holds most of their ids."""
    columns = [frame.iloc[:, at].astype(str) for at in range(frame.shape[1])]
    options = [
        (pd.Index(names).isin(column).sum(), at, names)
        for names in _spellings(ids)
        for at, column in enumerate(columns)
    ]
    matched, at, names = max(options, key=lambda option: option[0])
    if not matched:
        raise ReadError(
            f"None of its ids ({listing(columns[0].tolist()[1:])}) is an item ({listing(ids)}). "
            "If they label the "
            "other side of the table, change --items."
        )
    keys, rest = columns[at], frame.iloc[:, [other for other in range(frame.shape[1]) if other != at]]
    if keys.tolist() == names:  # in the table's own order, duplicate ids included
        return rest.reset_index(drop=True)
    keyed = rest.set_axis(keys)[keys.isin(names).to_numpy()]
    keyed = keyed[~keyed.reset_index(names="\0").duplicated().to_numpy()]
    if keyed.index.has_duplicates:
        raise ReadError(
            "It gives different labels to the same id: "
            f"{listing(list(keyed.index[keyed.index.duplicated()]))}."
        )
    if matched < len(ids):
        notes.append(
            f"{len(ids) - matched} of the {len(ids)} items have no known class or annotation, "
            "and are not compared."
        )
    return keyed.reindex(names).reset_index(drop=True)


def _with_header(rows: list[list[str]], ids: list[str]) -> pd.DataFrame:
    """Name the columns by the last row above the first item, unless the table starts with an item."""
    known, width = {name for names in _spellings(ids) for name in names}, max(map(len, rows))
    plain = [row for row in rows if not row[0].startswith("#")] or rows
    names: list[str] = []
    if known.isdisjoint(plain[0]):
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
        return _in_order(parse_cls(text), ids)
    lines = [
        line
        for line in text.decode().split("\n")
        if line.strip(" \t,;") and not re.fullmatch(r'"?sep=."?\s*', line)
    ]
    delimiter = next((mark for mark in "\t;," if sum(mark in line for line in lines) > len(lines) / 2), "\t")
    rows = [split(line, delimiter) for line in lines]
    if sum(len(trimmed(row)) > 1 for row in rows) > len(rows) / 2:
        frame = by_id(
            _with_header([row for row in rows if len(trimmed(row)) > 1 or row[0] in ids], ids), ids, notes
        )
    else:
        labels = [row[0] for row in rows]
        frame = _in_order(pd.DataFrame({"label": labels[1:] if len(labels) == len(ids) + 1 else labels}), ids)
    return frame.astype(object).map(
        lambda cell: cell if isinstance(cell, str) and not is_missing(cell) else None
    )


def column_named(frame: pd.DataFrame, name: str, flag: str) -> pd.Series:
    names = [str(own) for own in frame.columns]
    for spelling in (names, [own.lower() for own in names]):
        if found := [at for at, own in enumerate(spelling) if own in (name, name.lower())]:
            return frame.iloc[:, found[0]]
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
    return [None if pd.isna(label) else str(label) for label in column_named(frame, name, "--label-column")]


def read_classes(
    path: Path, ids: list[str], encoding: str | None, notes: list[str], column: str | None = None
) -> list[str | None]:
    """Return the class of each of `ids`, or None where the file gives none."""
    return chosen_labels(read_annotations(path, ids, encoding, notes), column, notes)
