"""GEO's SOFT files, and what its files say about their samples."""

import io
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import count
from typing import NamedTuple

import pandas as pd

from gpucluster.app.io.formats.samples import joined
from gpucluster.app.io.table import ReadOptions, Table
from gpucluster.app.io.text.cells import numbers
from gpucluster.app.io.text.columns import matching
from gpucluster.app.io.text.encodings import ReadError
from gpucluster.app.io.text.layout import split, trimmed
from gpucluster.sentences import listing

_SOFT = re.compile(rb"\s*\^(?:DATABASE|DATASET|SERIES|PLATFORM|SAMPLE)\s*=", re.IGNORECASE)
_ENTITY = re.compile(rb"(?m)^\^(\w+)[ \t]*=[ \t]*(.*?)[ \t]*$")
_FIELD = re.compile(rb"(?m)^!(\w+)[ \t]*=[ \t]*(.*?)[ \t]*$")
_DESCRIBING = re.compile(
    r"sample_(characteristics|source_name|platform_id|organism)(?:_ch(\d))?", re.IGNORECASE
)
_NAMES_GENES = re.compile(r"(?i)symbol|^identifier$|^gene_assignment$|^ilmn_gene$|^gene_?name$")
_NAMING = {"Sample_geo_accession": "accession", "Sample_title": "sample title"}


class _Entity(NamedTuple):
    kind: str
    name: str
    block: bytes

    @property
    def fields(self) -> list[tuple[str, str]]:
        return [(field.decode(), value.decode()) for field, value in _FIELD.findall(self.block)]


def is_soft(text: bytes) -> bool:
    return _SOFT.match(text) is not None


def _described(lines: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Turn the (field, value) lines about one sample into annotations, none of which replaces another.

    Characteristics are written as 'name: value'. Those of a second channel get its name after theirs.
    """
    about: dict[str, str] = {}
    for field, value in lines:
        if not (kind := _DESCRIBING.fullmatch(field)) or not value:
            continue
        name, colon, rest = value.partition(":")
        if kind[1].lower() != "characteristics" or not colon:
            name, rest = kind[1].lower().replace("_", " "), value
        name = name.strip() if kind[2] in (None, "1") else f"{name.strip()} (channel {kind[2]})"
        numbered = (name if number == 1 else f"{name} {number}" for number in count(1))
        about[next(own for own in numbered if own not in about)] = rest.strip()
    return about


def series_samples(text: bytes, delimiter: str | None = None) -> pd.DataFrame:
    """Return a row for each sample of a series matrix, with its accession and title."""
    lines = [line.decode() for line in re.findall(rb'(?m)^"?!Sample_.*', text)]
    if not lines:
        raise ReadError("This GEO series matrix has no lines about its samples.")
    first = re.match(r'"?!\w+"?(.)', lines[0])
    rows = [split(line, delimiter or (first[1] if first else "\t")) for line in lines]
    samples = []
    for place in range(1, max(len(trimmed(row)) for row in rows)):
        fields = [(row[0][1:], row[place]) for row in rows if place < len(row)]
        names = {name: value for field, value in fields if (name := _NAMING.get(field))}
        samples.append(_described(fields) | names)
    return pd.DataFrame(samples)


def series_annotations(text: bytes, delimiter: str, names: list[str]) -> pd.DataFrame:
    """Return those for the columns `names` of its table."""
    if b"!Sample_" not in text:
        return pd.DataFrame(index=range(len(names)))
    samples = series_samples(text, delimiter)
    accessions = samples.get("accession", pd.Series(names[: len(samples)]))
    samples = samples.iloc[: len(accessions)].set_axis(accessions)
    samples = samples[~samples.index.duplicated()].reindex(names).reset_index(drop=True)
    return samples.drop(columns=list(_NAMING.values()), errors="ignore").dropna(axis=1, how="all")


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


def _entities(text: bytes) -> list[_Entity]:
    if not (found := list(_ENTITY.finditer(text))):
        raise ReadError(
            "This SOFT file is damaged: no line starts a sample or a data set, as ^SAMPLE = does."
        )
    ends = [*(later.start() for later in found[1:]), len(text)]
    return [
        _Entity(start[1].decode().upper(), start[2].decode(), text[start.end() : end])
        for start, end in zip(found, ends, strict=True)
    ]


def _about_samples(entities: list[_Entity]) -> dict[str, dict[str, str]]:
    about: dict[str, dict[str, str]] = defaultdict(dict)
    for entity in entities:
        if entity.kind == "SAMPLE":
            about[entity.name] |= _described(entity.fields)
        elif entity.kind == "SUBSET":
            subset = dict(entity.fields)
            kind, description = subset.get("subset_type", "subset"), subset.get("subset_description", "")
            for member in subset.get("subset_sample_id", "").split(","):
                about[member.strip()][kind] = description
    return about


def soft_annotations(text: bytes, are_wanted: Callable[[list[str]], bool]) -> pd.DataFrame:
    """Return what a SOFT file says of its samples, if any of those is wanted, and else of its probes."""
    entities = _entities(text)
    about = _about_samples(entities)
    samples = pd.DataFrame(about.values(), list(about)).reset_index(names="accession")
    if about and are_wanted(list(about)):
        return samples
    tables = [
        _table(own.block, own.name) for own in entities if own.kind in ("PLATFORM", "ANNOTATION", "DATASET")
    ]
    platforms = [table.reset_index(names="ID") for table in tables if table is not None]
    if not platforms and not about:
        raise ReadError("This SOFT file describes neither samples nor a platform's probes.")
    return pd.concat(platforms, ignore_index=True) if platforms else samples


def _of_one_platform(
    samples: dict[str, pd.Series], about: dict[str, dict[str, str]], options: ReadOptions, notes: list[str]
) -> list[str]:
    """Name the samples to join. Those of other platforms must go first, since their probes differ."""
    names = list(samples)
    if options.columns and not options.keeps_all_columns:
        names = [
            name for name, is_kept in zip(names, matching(names, options.columns), strict=True) if is_kept
        ]
    platforms = {name: about[name].get("platform id") for name in names}
    column, _, wanted = (part.strip() for part in (options.subset or "").partition("="))
    if column.lower() == "platform id" and wanted in platforms.values():
        notes.append(f"Read the samples of the platform {wanted} alone.")
        return [name for name in names if platforms[name] == wanted]
    return names


def _about_probes(platforms: list[pd.DataFrame], ids: list[str]) -> pd.DataFrame | None:
    if not any(frame.shape[1] for frame in platforms):
        return None
    probes = pd.concat(platforms)
    return probes[~probes.index.duplicated()].reindex(ids).reset_index(drop=True)


def read_soft(text: bytes, options: ReadOptions, notes: list[str]) -> Table:
    """Read a data set (GDS), which has one table, or a family, which has one for each sample."""
    entities = _entities(text)
    about, samples = _about_samples(entities), dict[str, pd.Series]()
    platforms = []
    for kind, name, block in entities:
        if (frame := _table(block, name)) is None:
            continue
        if kind in ("PLATFORM", "DATASET"):
            platforms.append(frame.loc[:, frame.columns.str.contains(_NAMES_GENES)])
        if kind == "SAMPLE" and "VALUE" in frame:
            samples[name] = _column(frame, "VALUE", name)
        elif kind == "DATASET":
            samples |= {
                column: _column(frame, column, column) for column in frame if column.startswith("GSM")
            }
    if not samples:
        raise ReadError(
            "This SOFT file has no table of values, "
            "as is usual for sequencing and for platforms. Download the "
            "counts from the series' supplementary files."
        )
    names = _of_one_platform(samples, about, options, notes)
    annotations = pd.DataFrame([about[name] for name in names])
    try:
        table = joined([samples[name] for name in names], names, notes)
    except ReadError as error:
        if len(used := annotations.get("platform id", pd.Series()).dropna().unique()) < 2:
            raise
        cure = f"Its platforms are {listing(list(used))}: "
        cure += f"give --subset 'platform id={used[0]}', or --columns."
        raise ReadError(f"{error} {cure}") from error
    probes = _about_probes(platforms, table.rows)
    return Table(table.values, table.rows, table.columns, notes, "columns", "ID_REF", probes, annotations)
