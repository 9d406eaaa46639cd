"""Join a table of annotations to the items by their ids, or refuse."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.io.identifiers import reductions
from gpucluster.app.io.table import common_start, numbered
from gpucluster.app.io.text.cells import is_placeholder
from gpucluster.app.io.text.encodings import Guess, ReadError
from gpucluster.app.io.text.layout import is_id_name
from gpucluster.sentences import listing

INDEX = "(index)"
"""The name under which a pandas index takes part."""
_ROW_NUMBER_NAME = re.compile(
    r"|column \d+|unnamed: \d+|x|v1|\.\.\.1|#|n[or]\.?|row|index|number", re.IGNORECASE
)


def _as_r_spells(name: str) -> str:
    """R's make.names, which read.table applies to column names."""
    dotted = re.sub(r"[^\w.]", ".", name)
    return dotted if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{dotted}"


def _without_zeros(name: str) -> str:
    """A spreadsheet turns 007 into 7, and pandas 7 into 7.0."""
    return re.sub(r"^0*(\d+)(?:\.0)?$", r"\1", name)


_RESPELLINGS: dict[str, Callable[[str], str]] = {
    "": str,
    ", as R spells them": _as_r_spells,
    ", as numbers": _without_zeros,
    ", in any letter case": str.casefold,
}


def shortenings(ids: list[str]) -> list[list[str]]:
    """List the ids as typed, and without the measure that they all start or end with."""
    start = re.match(r"(?:.*[ ._-])?", common_start(ids))
    end = re.match(r"(?:.*[ ._-])?", common_start([name[::-1] for name in ids]))
    assert start and end
    short = ([name[start.end() :] for name in ids], [name[: len(name) - end.end()] for name in ids])
    return [ids, *(names for names in short if names != ids)]


def names_any(cells: list[str], ids: list[str]) -> bool:
    """Tell whether any of some cells is an id, in any spelling."""
    respellings = [*_RESPELLINGS.values(), *reductions(ids, cells).values()]
    return any(
        not set(map(respell, cells)).isdisjoint(map(respell, names))
        for respell in respellings
        for names in shortenings(ids)
    )


class Disagreement(str):
    """The cell of an id whose rows differ. Its text lists them, as a platform's table lists symbols."""

    key: str

    def __new__(cls, key: str, cells: list[Any]) -> "Disagreement":
        made = super().__new__(cls, " /// ".join(map(str, cells)))
        made.key = key
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return Disagreement, (self.key, [str.__str__(self)])


class _Column(NamedTuple):
    name: str
    keys: pd.Series

    @property
    def is_numeric(self) -> bool:
        return bool(self.keys.str.fullmatch(r"\d*(?:\.0)?").all())

    @property
    def is_named_as_ids(self) -> bool:
        return self.name == INDEX or (is_id_name(self.name) and not _ROW_NUMBER_NAME.fullmatch(self.name))

    @property
    def counts_rows(self) -> bool:
        if self.is_named_as_ids:
            return False
        return self.keys.tolist() in (numbered(len(self.keys)), ["0", *numbered(len(self.keys) - 1)])

    @property
    def holds_ids(self) -> bool:
        """Whether it names the rows, be it by the items' ids or by others."""
        filled = self.keys[self.keys != ""]
        distinct = filled.nunique() > max(2, 0.9 * len(self.keys))
        worded = pd.to_numeric(filled, errors="coerce").isna().all()
        return distinct and (self.is_named_as_ids or worded)


def _columns(frame: pd.DataFrame) -> list[_Column]:
    return [
        _Column(str(name), column.astype(object).where(column.notna(), "").astype(str).str.strip())
        for name, column in frame.reset_index(drop=True).items()
    ]


def has_ids(frame: pd.DataFrame) -> bool:
    return any(column.holds_ids for column in _columns(frame))


class _Match(NamedTuple):
    n_items: int
    at: int
    keys: pd.Series
    names: pd.Index
    how: str


def _may_join(column: _Column, ids: list[str], others_hold_ids: bool, *, shortened: bool) -> bool:
    """Numbers match by accident, be they row numbers, ages or doses, so they must be named as ids."""
    if not column.is_numeric or column.is_named_as_ids:
        return True
    if shortened or others_hold_ids or not column.keys.is_unique:
        return False
    return not column.counts_rows or column.keys.tolist() == ids


def _matches(columns: list[_Column], ids: list[str]) -> Iterator[list[_Match]]:
    """Yield each column's match under one spelling after another."""
    holders = {at for at, column in enumerate(columns) if column.holds_ids}
    for how, respell in _RESPELLINGS.items():
        for own in shortenings(ids):
            names = pd.Index([respell(name.strip()) for name in own])
            if names.nunique() < len(set(ids)):
                continue
            found = []
            for at, column in enumerate(columns):
                if _may_join(column, ids, bool(holders - {at}), shortened=own is not ids):
                    keys = column.keys.map(respell)
                    if keys.nunique() == column.keys.nunique():
                        said = how if own is ids else f"{how}, less what all the ids share"
                        found.append(_Match(int(names.isin(keys).sum()), at, keys, names, said))
            yield found
    for at, column in enumerate(columns):  # here several items may share a row, as a patient's samples do
        for how, cut in reductions(ids, column.keys.tolist()).items():
            names, keys = pd.Index([cut(name.strip()) for name in ids]), column.keys.map(cut)
            yield [_Match(int(names.isin(keys).sum()), at, keys, names, how)]


def _best_match(columns: list[_Column], ids: list[str], notes: list[str]) -> _Match | None:
    best: list[_Match] = []
    for found in _matches(columns, ids):
        most = max((match.n_items for match in found), default=0)
        if most > (best[0].n_items if best else 0):
            best = [match for match in found if match.n_items == most]
        if most == len(ids):
            break
    best.sort(key=lambda match: not columns[match.at].is_named_as_ids)
    if rivals := [columns[match.at].name for match in best[1:] if not match.keys.equals(best[0].keys)]:
        notes.append(
            Guess(
                f"The ids are in {listing(rivals)} too, on other rows. If those are meant, remove the column "
                f"{columns[best[0].at].name!r}."
            )
        )
    return best[0] if best else None


def _unmatched(columns: list[_Column], ids: list[str]) -> ReadError:
    shown = next((column for column in columns if column.holds_ids), columns[0])
    return ReadError(
        f"None of its ids ({listing(shown.keys.tolist())}) is an item ({listing(ids)}). Row numbers "
        f"and other "
        "numbers count as ids only under a header such as 'id' or 'sample'. If the table describes the other "
        "side of the data, change --items."
    )


def _agreed(key: str, cells: list[Any]) -> Any:
    """Return what all the rows that know a value say."""
    known = [cell for cell in cells if not (pd.isna(cell) or cell == "" or is_placeholder(str(cell).strip()))]
    distinct = list(dict.fromkeys(known))
    if len(distinct) > 1:
        return Disagreement(key, distinct)
    return distinct[0] if distinct else None


def _one_row_each(keyed: pd.DataFrame, notes: list[str], source: str) -> pd.DataFrame:
    """Merge the rows of each repeated id, as of a patient with a row for each treatment."""
    is_repeated = keyed.index.duplicated(keep=False)
    places = pd.Series(np.flatnonzero(is_repeated)).groupby(keyed.index[is_repeated], sort=False).agg(list)
    merged, differing = keyed[~keyed.index.duplicated()].copy(), []
    rows = merged.index.get_indexer(places.index)
    for at, name in enumerate(keyed.columns):
        cells, column = keyed.iloc[:, at].to_numpy(object), merged.iloc[:, at].to_numpy(object, copy=True)
        column[rows] = [_agreed(key, list(cells[own])) for key, own in places.items()]
        has_conflicts = any(isinstance(cell, Disagreement) for cell in column[rows])
        differing += [str(name)] * has_conflicts
        merged.isetitem(
            at, pd.Series(column, merged.index, object if has_conflicts else keyed.dtypes.iloc[at])
        )
    if differing:
        notes.append(
            f"In {source}, {len(places):,} id(s) have several rows, which differ in {listing(differing, 6)}. "
            "There they have no class or number, and a probe has each of its symbols."
        )
    return merged


def by_id(frame: pd.DataFrame, ids: list[str], notes: list[str], source: str) -> pd.DataFrame:
    """Return the other columns in the items' order, having found the column that holds most of their ids."""
    columns = _columns(frame)
    if (match := _best_match(columns, ids, notes)) is None:
        raise _unmatched(columns, ids)
    described = [
        at
        for at, column in enumerate(columns)
        if at != match.at
        and column.name != INDEX
        and not (_ROW_NUMBER_NAME.fullmatch(column.name) and column.is_numeric and column.keys.is_unique)
    ]
    rest, name = frame.iloc[:, described], columns[match.at].name
    note = (
        f"Joined {source} by its {'index' if name == INDEX else f'column {name!r}'}{match.how}: "
        f"{match.n_items:,} of the {len(ids):,} items matched."
    )
    if match.n_items < len(ids):
        absent = listing(pd.Index(ids)[~match.names.isin(match.keys)].tolist())
        note = Guess(f"{note} The others ({absent}) have no known class or annotation, and are not compared.")
    notes.append(note)
    if match.keys.tolist() == match.names.tolist():  # in the table's own order, duplicate ids included
        return rest.reset_index(drop=True)
    keyed = rest.set_axis(match.keys)[match.keys.isin(match.names).to_numpy()]
    if keyed.index.has_duplicates:
        keyed = _one_row_each(keyed, notes, source)
    return keyed.reindex(match.names).reset_index(drop=True)


def by_position(frame: pd.DataFrame, ids: list[str], notes: list[str], source: str) -> pd.DataFrame:
    """Take the rows in the items' order, which is all that can be done without ids."""
    if len(frame) != len(ids):
        raise ReadError(
            f"{source} has {len(frame)} entries for {len(ids)} items, and no ids to match them by. If they "
            "label the other side of the table, change --items."
        )
    notes.append(f"Took {source} in the items' order, since there are no ids to join by.")
    return frame.reset_index(drop=True)


def joined_frame(
    frame: pd.DataFrame, ids: list[str], notes: list[str], source: str, *, items_have_ids: bool
) -> pd.DataFrame:
    """Join a table that was given from Python: by its index or a column, unless one side has no ids."""
    index = list(map(str, frame.index))
    counts_rows = index == list(map(str, range(len(frame))))
    if not counts_rows and items_have_ids:
        with_index = pd.concat([pd.DataFrame({INDEX: index}), frame.reset_index(drop=True)], axis=1)
        if frame.index.dtype.kind in "iu" and has_ids(frame) and set(index).isdisjoint(ids):
            return by_id(frame, ids, notes, source)  # the numbers are left from sorting or filtering
        return by_id(with_index, ids, notes, source)
    if frame.shape[1] > 1 and items_have_ids:
        words = [column.keys for column in _columns(frame) if column.is_named_as_ids or not column.is_numeric]
        if any(keys.drop_duplicates().isin(ids).sum() > len(keys) / 2 for keys in words):
            return by_id(frame, ids, notes, source)
        if has_ids(frame) and index != ids:
            return by_id(frame, ids, notes, source)
    if items_have_ids and index != ids and set(index) == set(ids):
        raise ReadError(
            f"The index of {source} counts from 0, and the items bear those numbers in another order, "
            f"so either "
            "may be meant. Give it the data's index, or give a list in the items' order."
        )
    return by_position(frame, ids, notes, source)
