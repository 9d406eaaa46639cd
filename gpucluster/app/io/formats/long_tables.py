"""Long tables: a row for each sample and feature, as proteomics and targeted assays write them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.io.table import ReadOptions, Table
from gpucluster.app.io.text.cells import numbers
from gpucluster.app.io.text.columns import is_never_a_sample, matching, spelled_as_words
from gpucluster.app.io.text.encodings import Guess, ReadError, require_size
from gpucluster.preparation.value_scale import detect_value_scale, n_strays
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host, HostMatrix

_ENDING = r"s?(?: ?(?:ids?|names?|symbols?|groups?|accessions?))?"
_SAMPLES = tuple(
    re.compile(rf"(?:\w+ )?(?:{words}){_ENDING}")
    for words in (
        "sample|specimen",
        "run|file|raw file|replicate|bio replicate",
        "cell|barcode|subject|patient|well",
    )
)
_FEATURES = tuple(
    re.compile(rf"(?:\w+ )?(?:{words}){_ENDING}")
    for words in (
        "feature|variable|analyte|assay|target|metabolite|compound|lipid|molecule|marker|probe|taxon|otu",
        "protein|uni ?prot",
        "gene|transcript",
        "peptide|precursor",
    )
)
_COUNTS = re.compile(r"\b(?:counts?|umis?|molecules|(?:num ?)?reads)\b")
_MOST_COLUMNS = 80
_MOST_DENSE = 1 << 24
"""Cells of a table of counts beyond which its zeros are not stored."""


class Keys(NamedTuple):
    """The columns that may name the samples and the features, the likeliest first."""

    samples: list[int]
    features: list[int]


def key_columns(names: list[str], options: ReadOptions) -> Keys | None:
    """Tell from its header whether a table may be long. Three columns need no telling names."""
    if not 3 <= len(names) <= _MOST_COLUMNS or options.ids is not None:
        return None
    words = [spelled_as_words(name) if name not in options.drop_columns else "" for name in names]
    samples, features = (
        [at for pattern in patterns for at, name in enumerate(words) if pattern.fullmatch(name)]
        for patterns in (_SAMPLES, _FEATURES)
    )
    if samples and features:
        return Keys(samples, features)
    named = [at for at, name in enumerate(names) if name]
    if len(named) != 3:
        return None
    first, second = named[:2]
    return Keys([second], [first]) if first in features or second in samples else Keys([first], [second])


class _Places(NamedTuple):
    samples: Host
    features: Host
    sample_ids: list[str]
    feature_ids: list[str]

    @property
    def cells(self) -> Host:
        return self.samples * len(self.feature_ids) + self.features


def _places(samples: pd.Series, features: pd.Series, *, one_sample: bool) -> _Places | None:
    """Return where each row goes, if both columns repeat as those of a long table do."""
    (rows, row_ids), (columns, column_ids) = (pd.factorize(keys.astype(str)) for keys in (samples, features))
    places = _Places(rows, columns, list(row_ids), list(column_ids))
    n_filled, sides = len(pd.unique(places.cells)), (len(row_ids), len(column_ids))
    if one_sample and sides[0] == 1:
        return places
    return places if min(sides) > 1 and n_filled >= 1.5 * max(sides) else None


def _is_constant_within(codes: Host, column: pd.Series) -> bool:
    return bool((column.groupby(codes).nunique() <= 1).all())


def _measures(frame: pd.DataFrame, others: list[int], places: _Places, decimal: str) -> dict[int, Host]:
    """Return the numeric columns that are told neither by the sample nor by the feature."""
    found = {}
    for at in others:
        column = frame.iloc[:, at]
        if column.dtype.kind in "fiu":
            values, words = column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
        else:
            values, words = numbers(column, decimal)
        counts_rows = np.array_equal(np.diff(values), np.ones(len(values) - 1)) and len(others) > 1
        if counts_rows or words.sum() >= (~np.isnan(values)).sum():
            continue
        # With one sample, every column is told by the feature.
        telling = places[:2] if len(places.sample_ids) > 1 else places[:1]
        if not any(_is_constant_within(codes, pd.Series(values)) for codes in telling):
            found[at] = values
    return found


def _chosen_measure(names: list[str], candidates: list[int], keys: str, options: ReadOptions) -> int | None:
    if options.columns:
        wanted = np.flatnonzero(matching(names, options.columns)).tolist()
        wanted = [at for at in wanted if names[at] == options.columns] or wanted
        return wanted[0] if len(wanted) == 1 and wanted[0] in candidates else None
    likely = [at for at in candidates if not is_never_a_sample(names[at])] or candidates
    if len(likely) > 1:
        raise ReadError(
            f"This is a long table, with a row for each {keys}, and several columns could be its values: "
            f"{listing([names[at] for at in likely], 12)}. Say which with --columns NAME. To take every row "
            "for an item instead, give --no-ids."
        )
    return likely[0] if likely else None


def _described(frame: pd.DataFrame, others: list[int], codes: Host) -> pd.DataFrame:
    """Collect the columns that have one value for each sample, or for each feature."""
    own = [at for at in others if frame.columns[at] and _is_constant_within(codes, frame.iloc[:, at])]
    return frame.iloc[:, own].groupby(codes).first().reset_index(drop=True)


def _leaves_out_zeros(name: str, values: Host) -> bool:
    """Tell whether these are counts, none of which is 0. An absent intensity or rating is missing instead."""
    listed = values[~np.isnan(values)]
    if np.count_nonzero(listed <= 0) > (n_strays(len(listed)) if len(listed) > 100 else 0):
        return False
    if _COUNTS.search(spelled_as_words(name)):
        return True
    kind = detect_value_scale(listed[:, None])
    return kind.faintest <= 1 and kind.whole and (kind.skewed or kind.counts)


def _filled(places: _Places, values: Host, keys: str, absent: float) -> HostMatrix:
    """Lay the values out by sample and feature. A pair that has no row gets `absent`."""
    shape = len(places.sample_ids), len(places.feature_ids)
    # Of the rows for one pair, the first that has a value is taken.
    order = np.lexsort((np.isnan(values), places.cells))
    is_first = np.append(True, np.diff(places.cells[order]) > 0)
    firsts, listed = order[is_first], values[order]
    if len(clashes := order[(listed != values[firsts][np.cumsum(is_first) - 1]) & ~np.isnan(listed)]):
        sample = places.sample_ids[places.samples[clashes[0]]]
        feature = places.feature_ids[places.features[clashes[0]]]
        raise ReadError(
            f"This long table has several values for one {keys}, as for {sample!r} and {feature!r}. Sum or "
            "average them first. To take every row for an item instead, give --no-ids."
        )
    if absent == 0 and shape[0] * shape[1] > _MOST_DENSE:
        return sparse.csr_array((values[firsts], (places.samples[firsts], places.features[firsts])), shape)
    require_size(8 * shape[0] * shape[1], "The table of samples by features")
    matrix = np.full(shape, absent)
    matrix.flat[places.cells[firsts]] = values[firsts]
    return matrix


def long_table(
    frame: pd.DataFrame, options: ReadOptions, notes: list[str], decimal: str = "."
) -> Table | None:
    """Return a long table as samples × features; None if it is an ordinary one."""
    names = list(map(str, frame.columns))
    if (keys := key_columns(names, options)) is None:
        return None
    frame = frame.set_axis(names, axis=1).reset_index(drop=True)
    pairs = [(sample, feature) for feature in keys.features for sample in keys.samples]
    found = []
    for pair in pairs:
        columns = [frame.iloc[:, at] for at in pair]
        if all(column.dtype.kind in "fiu" or numbers(column, decimal)[1].sum() == 0 for column in columns):
            continue  # two columns of numbers are coordinates
        if places := _places(*columns, one_sample=options.one_sample and _names_a_key(names[pair[0]])):
            found.append((len(frame) - len(pd.unique(places.cells)), pair, places))
    if not found:
        return None
    n_repeats, pair, places = min(found, key=lambda option: option[0] > 0)
    if n_repeats and len(names) <= 4 and not any(map(_names_a_key, (names[at] for at in pair))):
        return None
    others = [at for at in range(len(names)) if at not in pair and names[at] not in options.drop_columns]
    measures, both = _measures(frame, others, places, decimal), " and ".join(repr(names[at]) for at in pair)
    if (chosen := _chosen_measure(names, list(measures), both, options)) is None:
        return None
    column = frame.iloc[:, chosen]
    if column.dtype.kind not in "fiu" and (words := numbers(column, decimal)[1]).any():
        listed = listing(list(map(str, column[words].unique())), 5)
        notes.append(Guess(f"Took {words.sum():,} word(s) among the values as missing: {listed}."))
    notes.append(
        f"Read a long table: the samples ({names[pair[0]]}) became rows and the features ({names[pair[1]]}) "
        f"columns, with the values of {names[chosen]!r}."
    )
    about = [_described(frame, others, codes) for codes in places[:2]]
    absent, n_pairs = np.nan, len(places.sample_ids) * len(places.feature_ids)
    if len(frame) - n_repeats < n_pairs and _leaves_out_zeros(names[chosen], measures[chosen]):
        absent = 0.0
        notes.append("The values are counts and none is 0, so a pair without a row was taken as 0.")
    values = _filled(places, measures[chosen], both, absent)
    return Table(values, places.sample_ids, places.feature_ids, notes, "rows", names[pair[0]], *about)


def _names_a_key(name: str) -> bool:
    return any(pattern.fullmatch(spelled_as_words(name)) for pattern in (*_SAMPLES, *_FEATURES))
