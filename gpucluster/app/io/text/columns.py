"""Columns of numbers that are no samples. Their names raise the doubt, and their values settle it."""

import fnmatch
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.io.text.encodings import Guess, ReadError
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host

# All patterns see a name as `spelled_as_words` spells it: in lower case, with spaces between its words.
_NEVER = re.compile(
    r"(?:entrez|ncbi|refseq|hgnc|taxon|tax id|unigene|locus ?link).*|(?:gene|transcript|probe|"
    r"array address|exon) ?(?:id|length|start|end).*|"
    r"chr|chrom|chromosome(?: name)?|seqnames?|strand|(?:chrom|chr|tx|"
    r"cds) ?(?:start|end)|(?:start|end) (?:position|pos|bp)|"
    r"mapinfo|genomic coordinate|eff(?:ective)? ?length|gc (?:content|percent)|percentage gene gc content|"
    r"base ?mean.*|ave ?expr|log ?cpm|lfc ?se|fdr.*|padj.*|"
    r"(?:.* )?(?:adj(?:usted)? ?)?[pq] ?val(?:ues?)?(?: .*)?|"
    r"(?:.* )?(?:(?:log ?2? ?)?fold ?change|log ?2? ?fc)(?: .*)?"
)
"""No sample is called this."""
_DOUBTFUL = re.compile(
    r"start|end|stop|pos|position|coordinate|tss|length|len|width|size|gc|score|rank|index|order|stat|statistic|[bftpqz]|lr|"
    r"(?:row ?)?(?:mean|average|avg|median|sum|total|sd|std|st ?dev|se|sem|"
    r"var|variance|cv|min|max|range|iqr)s?(?: .*)?|"
    r".* (?:mean|average|avg|median|sum|total|sd|st ?dev|sem|length)|fc|mz|m z|"
    r"rt|retention time|mass|mw|mol weight.*|charge|"
    r"(?:n|num|number of) .*|(?:unique )?peptides|coverage|exons?|"
    r"(?:.* )?ids?|(?:.* )?(?:loc|location|locus|band)"
)
"""A sample or a feature may be called this too."""
_TEXT = re.compile(
    r".*(?:description|symbol|name|title|annotation|comment|note|alias|synonym|biotype|accession|ontology)s?"
)
_SIGNALS = (
    "lfq intensity", "max lfq intensity", "reporter intensity corrected",
    "reporter intensity", "avg beta", "beta value", "beta",
    "avg signal", "g processed signal", "abundances normalized", "abundance",
    "pg quantity", "expected count", "raw count", "read count",
    "num reads", "est counts", "counts", "count", "intensity", "signal", "tpm", "fpkm",
    "rpkm", "cpm", "i baq", "value",
)  # fmt: skip
"""Measures that can be clustered, the preferred one first."""
_COMPANIONS = (
    "detection pval", "detection p value", "detection", "p value", "pvalue", "pval",
    "abs call", "call", "flags", "flag",
    "bead stderr", "bead stdev", "avg nbeads", "nbeads", "narrays", "array stdev",
    "min signal", "max signal", "signal a", "signal b",
    "unmethylated signal", "methylated signal", "stdev", "stderr", "conf lo", "conf hi",
    "status", "scaled estimate",
    "median length normalized", "razor unique peptides", "unique peptides", "peptides",
    "sequence coverage", "ms ms count",
    "spectral count", "identification type", "reporter intensity count",
)  # fmt: skip
_MEASURE = "|".join(sorted((*_SIGNALS, *_COMPANIONS), key=len, reverse=True))
_MEASURE_LAST, _MEASURE_FIRST = re.compile(rf"(.+?) ({_MEASURE})"), re.compile(rf"({_MEASURE}) (.+)")

_ROWS_SEEN = 2000
_UNLIKE = 4.0
"""The factor by which a column's size must lie outside that of all samples."""
_FAR = 50.0
"""The same for a column whose name raises no doubt. It is kept, with a warning."""


_WORD = re.compile(r"[^\W_]+")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")


def spelled_as_words(name: str) -> str:
    return " ".join(_WORD.findall(_CAMEL_HUMP.sub(" ", name).lower()))


def matching(names: list[str], pattern: str) -> Host:
    """Mark the names that a pattern with * and ? matches whole, or else a regular expression in part."""
    found = np.array([fnmatch.fnmatchcase(name, pattern) for name in names], bool)
    if not found.any():
        try:
            found = np.array([re.search(pattern, name) is not None for name in names], bool)
        except re.error:
            found = np.array([pattern in name for name in names], bool)
    if not found.any():
        raise ReadError(
            f"--columns {pattern!r} matches none of the columns: "
            f"{listing([name for name in names if name], 12)}."
        )
    return found


def is_never_a_sample(name: str) -> bool:
    return _NEVER.fullmatch(spelled_as_words(name)) is not None


def may_be_annotation(name: str) -> bool:
    return len(name) > 2 and any(pattern.fullmatch(spelled_as_words(name)) for pattern in (_DOUBTFUL, _TEXT))


def signal_columns(names: list[str], wanted: Host, notes: list[str]) -> Host | None:
    """Where each sample has several measures, mark the columns of the signal."""
    measures: dict[str, dict[int, str]] = defaultdict(dict)
    for at in np.flatnonzero(wanted).tolist():
        words = spelled_as_words(names[at])
        last, first = _MEASURE_LAST.fullmatch(words), _MEASURE_FIRST.fullmatch(words)
        if words in (*_SIGNALS, *_COMPANIONS):
            continue  # a total over the samples
        if first and (not last or len(first[1]) > len(last[2])):
            measures[first[1]][at] = first[2]
        elif last:
            measures[last[2]][at] = last[1]
    signal = next((measure for measure in _SIGNALS if len(measures.get(measure, ())) > 1), None)
    if signal is None:
        return None
    samples = set(measures[signal].values())
    repeated = [
        measure
        for measure, own in measures.items()
        if measure != signal and len(samples & set(own.values())) > len(samples) / 2
    ]
    if not repeated and spelled_as_words(names[0]) not in ("protein ids", "majority protein ids"):
        return None
    others = f", and not their {listing(repeated, 6)}" if repeated else ""
    taken = listing([names[at] for at in measures[signal]])
    notes.append(
        Guess(
            f"Took the {signal} of {len(samples)} samples ({taken}){others}. "
            "To take other columns, give --columns."
        )
    )
    return np.isin(np.arange(len(names)), list(measures[signal]))


class _Looks(NamedTuple):
    sizes: Host
    """For each column, the log of its typical magnitude."""
    correlations: Host
    """Of ranks, with the median of the columns that are not in doubt."""


def _looks(values: Host, samples: Host) -> _Looks:
    frame = pd.DataFrame(values)
    sizes = np.log(frame.abs().where(frame != 0).median().fillna(1e-300).to_numpy())
    ranks = frame.rank()
    typical = ranks.loc[:, samples].median(axis=1)
    with np.errstate(all="ignore"):
        return _Looks(sizes, np.nan_to_num([own.corr(typical, min_periods=2) for _, own in ranks.items()]))


def _is_summary(column: Host, samples: Host) -> bool:
    frame = pd.DataFrame(samples)
    with np.errstate(all="ignore"):
        statistics = [
            frame.agg(name, axis=1) for name in ("mean", "sum", "median", "std", "var", "min", "max")
        ]
        statistics += [frame.std(axis=1, ddof=0), statistics[3] / statistics[0]]
    return any(np.allclose(column, given, 1e-2, 6e-3, equal_nan=True) for given in statistics)


def _is_unlike(at: int, looks: _Looks, samples: Host, n_rows: int, factor: float) -> bool:
    sizes, agreement = looks.sizes[samples], np.median(looks.correlations[samples])
    if np.ptp(np.quantile(sizes, [0.1, 0.9])) > np.log(_UNLIKE):
        return False  # the other columns are not of one kind either
    if max(looks.sizes[at] - sizes.max(), sizes.min() - looks.sizes[at]) > np.log(factor):
        return True
    return factor == _UNLIKE and n_rows >= 20 and agreement > 0.8 and looks.correlations[at] < 0.5


def _coordinates(words: list[str], values: Host) -> list[int]:
    """Find whole-numbered starts and ends, and the lengths beside them."""
    ends = [name for name in ("end", "stop") if name in words]
    if "start" not in words or not ends:
        return []
    pair = [words.index("start"), words.index(ends[0])]
    if (
        np.nansum(values[:, pair] % 1)
        or np.nanmax(values[:, pair], initial=0) < 100
        or (values[:, pair[0]] > values[:, pair[1]]).mean() > 0.6
    ):
        return []
    return pair + [at for at, name in enumerate(words) if name in ("length", "width", "size")]


def _say_set_aside(names: list[str], kept: Host, notes: list[str]) -> None:
    if aside := [names[at] for at in np.flatnonzero(~kept)]:
        notes.append(
            Guess(
                f"Set aside {listing(aside, 12)}: by name and values, no samples. "
                "To keep any, give --columns."
            )
        )


def sample_columns(names: list[str], values: Host, notes: list[str]) -> Host:
    """Mark the columns of `values` that hold samples, or features."""
    words, seen = list(map(spelled_as_words, names)), values[:: max(1, len(values) // _ROWS_SEEN)]
    kept = np.ones(len(names), bool)
    doubted = np.array([_DOUBTFUL.fullmatch(name) is not None for name in words], bool)
    kept[_coordinates(words, seen)] = False
    if (~doubted).sum() < 2 or (len(names) > len(seen) and not doubted.any()):
        _say_set_aside(names, kept, notes)
        return kept
    # A sample of the columns is enough to know what they look like.
    plain = np.flatnonzero(~doubted)
    shown = np.union1d(
        np.flatnonzero(doubted), [*plain[:8], *plain[:: max(1, len(plain) // 50)], *plain[-8:]]
    )
    looks, samples = _looks(seen[:, shown], ~doubted[shown]), ~doubted[shown]
    for place in np.flatnonzero(~samples).tolist():
        at = shown[place]
        if _is_unlike(place, looks, samples, len(seen), _UNLIKE) or (
            len(words[at]) > 1 and _is_summary(seen[:, at], seen[:, plain])
        ):
            kept[at] = False
    _say_set_aside(names, kept, notes)
    odd = [
        names[at]
        for at in np.flatnonzero(doubted & kept)
        if len(words[at]) > 2 and np.median(looks.correlations[samples]) > 0.8
    ]
    for place in np.flatnonzero(samples).tolist() if samples.sum() > 3 else ():
        if _is_unlike(place, looks, samples & (np.arange(len(shown)) != place), len(seen), _FAR):
            odd.append(names[shown[place]])
    if odd:
        notes.append(
            Guess(f"Kept {listing(odd, 6)}, which may be no sample. If so, give --drop-column or --columns.")
        )
    return kept
