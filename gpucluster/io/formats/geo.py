"""GEO's SOFT files, and what its files say about their samples."""

import io
import re
from collections import defaultdict

import pandas as pd

from gpucluster.io.formats.samples import joined
from gpucluster.io.table import Table
from gpucluster.io.text.cells import numbers
from gpucluster.io.text.encodings import ReadError
from gpucluster.io.text.layout import split

_SOFT = re.compile(rb"\s*\^(?:DATABASE|DATASET|SERIES|PLATFORM|SAMPLE)\s*=", re.IGNORECASE)
_ENTITY = re.compile(rb"(?m)^\^(\w+)[ \t]*=[ \t]*(.*?)[ \t]*$")
_FIELD = re.compile(rb"(?m)^!(\w+)[ \t]*=[ \t]*(.*?)[ \t]*$")
_DESCRIBING = re.compile(
    r"sample_(characteristics|source_name|platform_id|organism)(?:_ch\d)?", re.IGNORECASE
)


def is_soft(text: bytes) -> bool:
    return _SOFT.match(text) is not None


def _described(field: str, value: str) -> dict[str, str]:
    """Turn one line about a sample into an annotation; characteristics are written as 'name: value'."""
    if not (kind := _DESCRIBING.fullmatch(field)) or not value:
        return {}
    name, colon, rest = value.partition(":")
    if kind[1].lower() == "characteristics" and colon:
        return {name.strip(): rest.strip()}
    return {kind[1].lower().replace("_", " "): value}


def series_annotations(text: bytes, delimiter: str, names: list[str]) -> pd.DataFrame:
    """Collect the sample lines of a series matrix, for the columns `names` of its table."""
    rows = [split(line.decode(), delimiter) for line in re.findall(rb'(?m)^"?!Sample_.*', text)]
    accessions = next((row[1:] for row in rows if row[0] == "!Sample_geo_accession"), names)
    about: dict[str, dict[str, str]] = defaultdict(dict)
    for field, *values in rows:
        for accession, value in zip(accessions, values, strict=False):
            about[accession] |= _described(field[1:], value)
    return pd.DataFrame([about[name] for name in names])


def _table(block: bytes, what: str) -> pd.DataFrame | None:
    begin, end = (re.search(rb"(?mi)^!\w+_table_%s[ \t]*$" % word, block) for word in (b"begin", b"end"))
    if begin is None:
        return None
    if end is None:
        raise ReadError(f"This SOFT file is truncated: the table of {what} does not end. Fetch it again.")
    stream = io.BytesIO(block[begin.end() : end.start()])
    try:
        frame = pd.read_csv(stream, sep="\t", dtype=str, keep_default_na=False, quoting=3, index_col=False)
    except pd.errors.EmptyDataError:
        return None
    except ValueError as error:
        raise ReadError(f"The table of {what} cannot be parsed: {error}") from error
    frame.columns = frame.columns.str.strip()
    return frame.iloc[:, 1:].set_axis(frame.iloc[:, 0].str.strip()) if len(frame) else None


def _column(frame: pd.DataFrame, name: str, what: str) -> pd.Series:
    values, words = numbers(frame[name], ".")
    if words.any():
        at = int(words.argmax())
        raise ReadError(
            f"The value of {frame.index[at]!r} in {what} is {frame[name].iloc[at]!r}, which is not a number."
        )
    return pd.Series(values, frame.index)


def read_soft(text: bytes, notes: list[str]) -> Table:
    """Read a data set (GDS), which has one table, or a family, which has one for each sample."""
    if not (entities := list(_ENTITY.finditer(text))):
        raise ReadError(
            "This SOFT file is damaged: no line starts a sample or a data set, as ^SAMPLE = does."
        )
    samples: dict[str, pd.Series] = {}
    about: dict[str, dict[str, str]] = defaultdict(dict)
    for entity, end in zip(entities, [*(later.start() for later in entities[1:]), len(text)], strict=True):
        kind, name, block = entity[1].decode().upper(), entity[2].decode(), text[entity.end() : end]
        fields = [(field.decode(), value.decode()) for field, value in _FIELD.findall(block)]
        frame = None if kind == "PLATFORM" else _table(block, name)
        if kind == "SAMPLE":
            for field in fields:
                about[name] |= _described(*field)
            if frame is not None and "VALUE" in frame:
                samples[name] = _column(frame, "VALUE", name)
        elif kind == "SUBSET":
            subset = dict(fields)
            for member in subset.get("subset_sample_id", "").split(","):
                about[member.strip()][subset.get("subset_type", "subset")] = subset.get(
                    "subset_description", ""
                )
        elif kind == "DATASET" and frame is not None:
            samples |= {
                column: _column(frame, column, column) for column in frame if column.startswith("GSM")
            }
    if not samples:
        raise ReadError(
            "This SOFT file has no table of values, "
            "as is usual for sequencing and for platforms. Download the "
            "counts from the series' supplementary files."
        )
    table = joined(list(samples.values()), list(samples), notes)
    annotations = pd.DataFrame([about[name] for name in samples])
    return Table(table.values, table.rows, table.columns, notes, "columns", "ID_REF", None, annotations)
