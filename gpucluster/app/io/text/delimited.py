"""Read a text table, and account for every column and row."""

import re
from collections import Counter
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from gpucluster.app.io.formats.long_tables import key_columns, long_table
from gpucluster.app.io.memory import wanted_columns
from gpucluster.app.io.table import ReadOptions, Table, numbered
from gpucluster.app.io.text.cells import numbers
from gpucluster.app.io.text.columns import (
    is_never_a_sample,
    matching,
    may_be_annotation,
    sample_columns,
    signal_columns,
)
from gpucluster.app.io.text.dialects import recognise
from gpucluster.app.io.text.encodings import Guess, ReadError
from gpucluster.app.io.text.layout import Layout, is_id_name, split
from gpucluster.app.io.text.records import check_lengths, doubt_thousands, line_of, parsed, ragged
from gpucluster.app.io.text.rows import feature_rows
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host
from gpucluster_backends.host import require_memory

_LIST = re.compile(r"[-\d.]+(?:\s*(?:;|///|\|)\s*[-\d.]+)+")
"""Several numbers in one cell, as annotation has them and no measurement does."""
_RECURRING = 3
_BYTES_PER_CELL = 24
"""pandas holds three copies of a table at once."""
_UNNAMED = re.compile(r"(Unnamed: \d+)?")


class _Measurements(NamedTuple):
    values: Host
    columns: list[int]
    strays: list[tuple[int, int]]
    """The first word of each numeric column that has one, as (row, column)."""


def _converted(column: pd.Series, decimal: str) -> tuple[Host, Host]:
    """Convert a column that pandas left as text, or as text in some chunks and floats in others."""
    is_parsed = column.map(lambda cell: type(cell) in (float, int)).to_numpy(bool)
    values, words = numbers(column.astype(object).mask(is_parsed), decimal)
    values[is_parsed] = column[is_parsed].to_numpy(float)
    return values, words


def _measures_of_arrays(names: list[str], layout: Layout) -> list[str] | None:
    """Return what each column measures, in a MAGE-TAB matrix that has several columns for each array."""
    if not layout.subheaders or not all(
        re.search(r"(?i)\bREF$", row[0]) for row in (names, layout.subheaders[0])
    ):
        return None
    measures = ["", *layout.subheaders[0][1:], *[""] * len(names)][: len(names)]
    arrays = [name for name in names[1:] if name]
    return measures if len(set(arrays)) < len(arrays) and len(set(measures) - {""}) > 1 else None


def _matching_measures(measures: list[str], pattern: str) -> Host:
    try:
        return matching(measures, pattern)
    except ReadError:  # the pattern may be one of the arrays' names instead
        return np.zeros(len(measures), bool)


def _wanted(names: list[str], layout: Layout, options: ReadOptions, notes: list[str]) -> Host:
    """Mark the columns that may be measurements, as far as their names tell."""
    measures = _measures_of_arrays(names, layout)
    if measures and options.columns and (by_measure := _matching_measures(measures, options.columns)).any():
        wanted = wanted_columns(names, options._replace(columns=None)) & by_measure
    else:
        wanted = wanted_columns(names, options)
    wanted[[at for at in (layout.id_column, *layout.annotations) if at is not None and at < len(names)]] = (
        False
    )
    if layout.declared or options.columns or layout.names is None:
        return wanted
    # A second header may say what each column measures.
    spellings = [
        names,
        *(
            [f"{name} {measure}" for name, measure in zip(names, [*row, *names], strict=False)]
            for row in layout.subheaders
        ),
    ]
    for spelling in spellings:
        if (signal := signal_columns(spelling, wanted, notes)) is not None:
            return signal
    if measures:
        raise ReadError(
            "Each array has several measures, which the second header row names: "
            f"{listing([name for name in dict.fromkeys(measures) if name], 12)}. "
            "Say which with --columns NAME."
        )
    never = wanted & [is_never_a_sample(name) for name in names]
    if not (wanted & ~never & [bool(name) for name in names]).any():
        return wanted  # a table of nothing but fold changes is meant to be clustered by them
    if never.any():
        listed = listing(list(dict.fromkeys(np.array(names, object)[never])), 12)
        notes.append(Guess(f"Set aside {listed}: by name, no samples. To keep any, give --columns."))
    return wanted & ~never


def _is_empty_annotation(name: str, at: int, filled: list[int], names: list[str]) -> bool:
    """An empty column is a sample without values if it lies among the samples, or is named like them."""
    if _UNNAMED.fullmatch(name) or may_be_annotation(name) or not filled:
        return True
    shapes = {re.sub(r"\d+", "0", names[other]) if len(names[other]) > 1 else "" for other in filled}
    return (
        not filled[0] < at < filled[-1] and (re.sub(r"\d+", "0", name) if len(name) > 1 else "") not in shapes
    )


def _without_gap_words(strays: dict[int, pd.Series], notes: list[str]) -> list[tuple[int, int]]:
    """List each column's first stray word, but for one that recurs across columns: that marks a gap."""
    counts = Counter(word for words in strays.values() for word in words.unique())
    gaps = [word for word, count in counts.items() if count >= _RECURRING and not re.search(r"\d", word)]
    if len(gaps) != 1:  # several such words are text that belongs to no measurement
        gaps = []
    if gaps:
        notes.append(
            Guess(
                f"Took {gaps[0]!r}, which stands among the numbers of {counts[gaps[0]]} columns, as missing."
            )
        )
    rest = {at: words[~words.isin(gaps)] for at, words in strays.items()}
    return [(int(words.index[0]), at) for at, words in rest.items() if len(words)]


def _measurements(
    frame: pd.DataFrame, wanted: Host, names: list[str], layout: Layout, notes: list[str]
) -> _Measurements:
    """Convert the `wanted` columns, leaving out those of words and the empty ones that are no samples."""
    wanted, strays = wanted.copy(), dict[int, pd.Series]()
    for at in np.flatnonzero(wanted & [dtype.kind not in "fiu" for dtype in frame.dtypes]).tolist():
        column, words = _converted(frame[at], layout.decimal)
        listed = words.any() and all(_LIST.fullmatch(str(cell)) for cell in frame[at][words])
        if words.sum() > 4 * (~np.isnan(column)).sum() or (
            words.any() and (listed or may_be_annotation(names[at]))
        ):
            wanted[at] = False
            continue
        if words.any():
            strays[at] = frame[at][words].astype(str).str.strip()
        frame[at] = column
    columns = np.flatnonzero(wanted).tolist()
    empty = (
        {at for at in columns if np.isnan(frame[at].iat[0]) and frame[at].isna().all()}
        if len(frame)
        else set(columns)
    )
    filled = [at for at in columns if at not in empty]
    if layout.declared or layout.names is None:
        dropped = {at for at in empty if _UNNAMED.fullmatch(names[at])}
    else:
        dropped = {at for at in empty if _is_empty_annotation(names[at], at, filled, names)}
    columns = [at for at in columns if at not in dropped]
    return _Measurements(
        frame.take(columns, axis=1).to_numpy(float), columns, _without_gap_words(strays, notes)
    )


def _refuse_stray(
    text: bytes, layout: Layout, stray: tuple[int, int], ids: Host | None, name: str
) -> NoReturn:
    row, at = stray
    number, line = line_of(text, layout, row)
    cell = "".join(split(line, layout.delimiter)[at : at + 1])
    raise ReadError(
        f"The cell at line {number}{'' if ids is None else f' (row {ids[row]!r})'}, column {at + 1}"
        f"{f' ({name!r})' if name else ''}, holds {cell!r}, which is not a number. If the column is no "
        "measurement, give --drop-column or --columns; if the decimal mark was misjudged, --decimal; if the "
        "value is missing, leave the cell empty."
    )


def _real_rows(text: bytes, layout: Layout, found: _Measurements, ids: Host | None) -> Host:
    """Mark the rows that are not blank or comments, and refuse any that is too long or too short."""
    values, last, width = found.values, found.columns[-1], len(layout.names or ()) or layout.width
    if last >= width:
        raise ReadError(
            ragged(line_of(text, layout, int(np.argmax(~np.isnan(values[:, -1]))))[0], last + 1, width)
        )
    real, ending = np.ones(len(values), bool), np.flatnonzero(np.isnan(values[:, -1]))
    empty = ending[np.isnan(values[ending]).all(axis=1)]
    real[empty] = False if ids is None else [name[:1] not in ("", "#") for name in ids[empty]]
    check_lengths(text, layout, ending[real[ending]], last + 1)
    return real


def _better_ids(
    frame: pd.DataFrame, names: list[str], measured: list[int], current: int | None
) -> int | None:
    """Find a column of distinct words, if the first holds measurements, row numbers or a few classes."""
    if current is not None:
        first = frame[current][frame[current] != ""]
        numbers_rows = _UNNAMED.fullmatch(names[current]) and first.tolist() in (
            numbered(len(first)),
            ["0", *numbered(len(first) - 1)],
        )
        if (
            not numbers_rows
            and (2 * first.nunique() > len(first) or is_id_name(names[current]))
            and not is_never_a_sample(names[current])
        ):
            return None
        if is_id_name(names[current]) and not numbers_rows:
            return None
    others = [
        at
        for at in sorted(set(range(len(names))) - {*measured, current})
        if frame[at].dtype.kind not in "fiub"
    ]
    n_rows = int(frame[measured].notna().any(axis=1).sum())
    distinct = [at for at in others if frame[at][frame[at] != ""].nunique() >= 0.9 * n_rows > 1]
    named = [at for at in distinct if names[at] and is_id_name(names[at])]
    return next(iter(named or (distinct if current is None else ())), None)


def _about_columns(layout: Layout, columns: list[int]) -> pd.DataFrame | None:
    rows = {row[0] or f"header {number}": row for number, row in enumerate(layout.subheaders, 2)}
    return (
        pd.DataFrame({name: [(row[at : at + 1] or [""])[0] for at in columns] for name, row in rows.items()})
        if rows
        else None
    )


def _note_layout(layout: Layout, options: ReadOptions, values: Host, notes: list[str]) -> None:
    if layout.subheaders and not layout.declared:
        listed = listing([row[0] or row[-1] for row in layout.subheaders])
        notes.append(
            Guess(f"Took {len(layout.subheaders)} more row(s) under the header as annotation: {listed}.")
        )
    if layout.names is None and options.header is None:
        note = "The first row holds measurements, not names; if it does not, give --header."
        notes.append(Guess(note) if layout.id_column is not None or (np.diff(values[0]) > 0).all() else note)
    if layout.id_column is None and options.ids is None:
        note = "The first column holds measurements, not ids; if it does not, give --ids."
        distinct = len(np.unique(values[:, 0])) == len(values) and (values[:, 0] % 1 == 0).all()
        notes.append(Guess(note) if distinct else note)


def _as_long_table(text: bytes, layout: Layout, options: ReadOptions, notes: list[str]) -> Table | None:
    if layout.declared or layout.names is None or not (keys := key_columns(layout.names, options)):
        return None
    frame = parsed(text, layout, [*keys.samples, *keys.features]).iloc[:, : len(layout.names)]
    frame = frame[frame[keys.samples[0]].fillna("").ne("") & frame[keys.features[0]].fillna("").ne("")]
    return long_table(frame.set_axis(layout.names, axis=1), options, notes, layout.decimal)


def read_delimited(text: bytes, options: ReadOptions, notes: list[str]) -> Table:
    """Read UTF-8 text in any of the formats that `recognise` knows."""
    text, layout = recognise(text, options)
    n_cells = (text.count(b"\n") + 1) * layout.width
    cure = "Save it as h5ad or npy, which are read in blocks, or allow more memory."
    require_memory(len(text) + _BYTES_PER_CELL * n_cells, "Parsing this table", cure)
    names = [*(layout.names or ()), *[""] * (layout.width + 1)][: layout.width + 1]
    if table := _as_long_table(text, layout, options, notes):
        return table
    wanted = _wanted(names, layout, options, notes)
    frame = parsed(text, layout, np.flatnonzero(~wanted).tolist())
    found = _measurements(frame, wanted, names, layout, notes)
    ids = None if layout.id_column is None else frame[layout.id_column].fillna("").to_numpy(object)
    if found.strays:
        _refuse_stray(text, layout, min(found.strays), ids, names[min(found.strays)[1]])
    if not found.columns:
        raise ReadError(
            "The table has no columns of numbers. If the delimiter was misjudged, give --delimiter."
        )
    if (
        not layout.declared
        and options.ids is None
        and (other := _better_ids(frame, names, found.columns, layout.id_column))
    ):
        layout = layout._replace(id_column=other)
        ids = frame[other].fillna("").astype(str).str.strip().to_numpy(object)
        notes.append(
            Guess(f"Took the ids from column {other + 1} ({names[other]}); --ids takes them from the first.")
        )
    real, (values, columns, _) = _real_rows(text, layout, found, ids), found
    if not real.any():
        raise ReadError("The file has a header but no rows of measurements.")
    if not (layout.declared or options.columns or layout.names is None):
        kept = sample_columns([names[at] for at in columns], values, notes)
        values, columns = values if kept.all() else values[:, kept], np.array(columns)[kept].tolist()
    if options.decimal is None and layout.decimal == "." and _may_be_grouped(values):
        doubt_thousands(text, layout)
    aside = [
        at
        for at in sorted(set(range(layout.width)) - {*columns, layout.id_column})
        if names[at] or layout.names is None
    ]
    about = frame[aside].set_axis([names[at] or f"column {at + 1}" for at in aside], axis=1)
    if ids is not None:
        real = feature_rows(values, ids, about, real, notes)
    values = values if real.all() else values[real]
    if layout.expected and values.shape != layout.expected and not (options.drop_columns or options.columns):
        _check_promise(
            layout.expected, (len(frame[found.columns].dropna(how="all")), values.shape[1]), values.shape
        )
    if aside:
        notes.append(f"Set aside as annotation: {listing(list(about.columns), 12)}.")
    if not len(values):
        raise ReadError("The file has a header but no rows of measurements.")
    _note_layout(layout, options, values, notes)
    return Table(
        values,
        numbered(len(values)) if ids is None else ids[real].tolist(),
        [names[at] or str(number) for number, at in enumerate(columns, 1)],
        notes,
        layout.samples,
        None if layout.id_column is None else names[layout.id_column] or None,
        about[real].reset_index(drop=True),
        _about_columns(layout, columns),
    )


def _may_be_grouped(values: Host) -> bool:
    """Tell whether all values are below 1000, with some whole and some not."""
    sizes = abs(values[:: max(1, values.size // 100_000)])
    return bool(not (sizes >= 1000).any() and ((sizes % 1 == 0) & (sizes > 0)).sum() > sizes.size / 50)


def _check_promise(expected: tuple[int, int], *shapes: tuple[int, ...]) -> None:
    if expected not in shapes:
        raise ReadError(
            f"The file's header promises {expected[0]} rows and {expected[1]} columns, but it holds "
            f"{shapes[0][0]} and {shapes[0][1]}. It is truncated, or that count is wrong."
        )
