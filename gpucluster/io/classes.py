"""Known classes of items: a CLS file, a table of ids and labels, or one label to a line."""

import re
from pathlib import Path

import pandas as pd

from gpucluster.io.binary import workbook_text
from gpucluster.io.cells import is_missing
from gpucluster.io.layout import split, trimmed
from gpucluster.io.table import listing, numbered
from gpucluster.io.text import ReadError, as_utf8, unpacked

_LABEL_NAME = re.compile(r"labels?|class(?:es)?|clusters?|groups?|types?", re.IGNORECASE)


def is_cls(text: bytes) -> bool:
    return re.match(rb'\s*"?\d+[ \t]+\d+[ \t]+1"?\s*\n\s*"?#', text[:200]) is not None


def parse_cls(text: bytes) -> pd.DataFrame:
    """Return the column `class`, with a row for each sample."""
    if not is_cls(text):
        raise ReadError(
            "A CLS file starts with 'samples classes 1' and then '# name name ...'. Only categorical ones "
            "are read."
        )
    sizes, names, *rest = (
        line.replace('"', "").replace("#", " ", at == 1).split()
        for at, line in enumerate(filter(str.strip, text.decode().split("\n")))
    )
    tokens = [token for line in rest for token in line]
    distinct = list(dict.fromkeys(tokens))
    if len(tokens) != int(sizes[0]) or len(distinct) > len(names):
        raise ReadError(
            f"The CLS file promises {sizes[0]} samples in {len(names)} classes, but holds {len(tokens)} in "
            f"{len(distinct)}."
        )
    if set(distinct) <= set(names):
        meaning = dict(zip(names, names, strict=True))
    elif set(distinct) <= set(map(str, range(len(names)))):
        meaning = {str(number): name for number, name in enumerate(names)}
    else:  # any other symbols stand for the names in order of first appearance
        meaning = dict(zip(distinct, names, strict=False))
    return pd.DataFrame({"class": [meaning[token] for token in tokens]}, numbered(len(tokens)))


def read_classes(path: Path, ids: list[str], encoding: str | None, notes: list[str]) -> list[str | None]:
    """Return the class of each of `ids`, or None where the file gives none."""
    content = unpacked(path)
    text = (
        workbook_text(content, None, notes)
        if content.startswith(b"PK\x03\x04")
        else as_utf8(content, encoding, notes)
    )
    if is_cls(text) or ".cls" in path.suffixes:
        labels = parse_cls(text)["class"].tolist()
    else:
        lines = [line for line in text.decode().split("\n") if line.strip(" \t,;")]
        delimiter = next(
            (mark for mark in "\t;," if sum(mark in line for line in lines) > len(lines) / 2), "\t"
        )
        rows = [split(line, delimiter) for line in lines]
        if sum(len(trimmed(row)) > 1 for row in rows) > len(rows) / 2:
            return _by_id([row for row in rows if len(row) > 1], ids, notes)
        labels = [row[0] for row in rows][len(rows) == len(ids) + 1 :]
    if len(labels) != len(ids):
        raise ReadError(
            f"It holds {len(labels)} labels for {len(ids)} items. If they label the other side of the "
            "table, change --items."
        )
    return [None if is_missing(label) else label for label in labels]


def _by_id(rows: list[list[str]], ids: list[str], notes: list[str]) -> list[str | None]:
    column = next((at for at, name in enumerate(rows[0]) if at and _LABEL_NAME.fullmatch(name)), 1)
    pairs = [(row[0], None if column >= len(row) or is_missing(row[column]) else row[column]) for row in rows]
    if [name for name, _ in pairs[-len(ids) :]] == ids:  # in the table's own order, duplicate ids included
        return [label for _, label in pairs[-len(ids) :]]
    labels = dict(pairs)
    if conflicts := [name for name, label in pairs if labels[name] != label]:
        raise ReadError(f"It gives different labels to the same id: {listing(conflicts)}.")
    if not (matched := sum(name in labels for name in ids)):
        raise ReadError(
            f"None of its ids ({listing([name for name, _ in pairs[1:]])}) is an item ({listing(ids)}). If "
            "they label the other side of the table, change --items."
        )
    if matched < len(ids):
        notes.append(
            f"{len(ids) - matched} of the {len(ids)} items have no known class and are not compared."
        )
    return [labels.get(name) for name in ids]
