"""The features that best set a cluster apart from the other items, or from one other cluster."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import erfc, erfcinv

from gpucluster.app.interpretation.contrasts import Contrast
from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster.app.interpretation.units import Unit, log2_fold_changes
from gpucluster.app.interpretation.within_batches import BatchSums
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

COLUMNS = {
    "cluster": int,
    "rank": int,
    "feature": str,
    **dict.fromkeys(("effect", "mean_inside", "mean_outside"), float),
    "symbol": str,
    **dict.fromkeys(
        ("log2_fold_change", "share_inside", "share_outside", "auc", "p_adjusted", "p_value", "z"), float
    ),
}
MOST_MARKERS = 50
_SYMBOL_COLUMNS = (
    *("symbol", "gene_symbol", "gene_symbols", "gene symbol", "gene.symbol", "genesymbol"),
    *("external_gene_name", "hgnc_symbol", "mgi_symbol", "pr_gene_symbol", "gene_assignment"),
    *("hugo.gene.symbol", "hugo_symbol", "ncbi.gene.symbol", "gene symbols", "ilmn_gene"),
    *("gene_name", "gene_names", "gene names", "genename", "feature_name", "identifier", "genes", "pg.genes"),
    *("gene", "name", "description", "feature_annotations"),
)
_LONGEST_SYMBOL = 20


class Features(NamedTuple):
    ids: list[str]
    symbols: list[str]
    """The id, where the input has no symbol."""
    unit: Unit


def several_symbols(cell: str) -> list[str]:
    """Split the cell of a probe that measures several genes, as 'A /// B' or 'A;B'."""
    symbols = (symbol.strip() for symbol in re.split(r"///|;|,\s|(?<=\w),(?=[^\W\d])|\|(?=\D)", cell))
    return list(dict.fromkeys(symbol for symbol in symbols if symbol not in ("", "---"))) or [cell]


def _assigned_symbols(cell: str) -> str:
    """Affymetrix's gene_assignment lists transcripts as 'accession // symbol // title // ...'."""
    transcripts = [transcript.split("//") for transcript in cell.split("///")]
    symbols = [fields[1].strip() for fields in transcripts if len(fields) > 1]
    return " /// ".join(dict.fromkeys(symbol for symbol in symbols if symbol != "---"))


def symbols_of(ids: list[str], about: pd.DataFrame | None) -> list[str]:
    """Take the best-named column whose entries are mostly short words."""
    columns = {} if about is None else {str(name).strip().lower(): column for name, column in about.items()}
    for name in _SYMBOL_COLUMNS:
        if name in columns and columns[name].dtype.kind not in "biuf":
            words = columns[name].astype(object).fillna("").map(str).str.strip()
            words = words.map(_assigned_symbols) if name == "gene_assignment" else words
            known = ~words.str.lower().isin(("", "na", "nan", "---"))
            if (
                known.any()
                and words[known].str.split("///|;").str[0].str.strip().str.len().median() <= _LONGEST_SYMBOL
                and words.nunique() > known.sum() / 10
            ):
                return words.where(known, np.array(ids, object)).tolist()
    return ids


def adjusted(p_values: Host, n_tests: int) -> Host:
    """Benjamini and Hochberg's adjustment. Tests that are not listed count as p = 1."""
    order, result = np.argsort(p_values)[::-1], np.empty(len(p_values))
    result[order] = np.minimum.accumulate(p_values[order] * n_tests / np.arange(len(order), 0, -1))
    return np.minimum(result, 1)


def _p_values(z: Host) -> Host:
    return erfc(abs(z) / np.sqrt(2))


def marker_rows(
    own: FeatureSums, rest: FeatureSums, contrast: Contrast, features: Features, most: int = MOST_MARKERS
) -> dict[str, Host]:
    """List the features that are higher in one group, by falling AUC and then effect.

    With `most` 0, list all features.
    """
    auc, z, effect = contrast.auc, contrast.z, contrast.effect
    rounded, best = auc.round(6), np.arange(len(auc))  # so that features that tie do so on every backend
    if most:
        rounded = np.where(z > 0, rounded, 0)
        least = np.sort(rounded)[-most] if len(auc) > most else 0
        best = np.flatnonzero((rounded >= least) & (rounded > 0.5))
    best = best[np.lexsort((-effect[best].astype(np.float32), -rounded[best]))[: most or None]]
    # Only a test with a larger p-value can lower an adjusted one, and only if it is under that bound.
    bound = min(1.0, len(z) * _p_values(z[best]).max(initial=0))
    rivals = np.flatnonzero(abs(z) >= np.sqrt(2) * erfcinv(max(bound, 1e-300)) - 1e-6)
    p_values = _p_values(z[rivals])
    places = np.searchsorted(rivals, best)
    means = contrast.inside[best], contrast.outside[best]

    def share_of(group: FeatureSums) -> Host:
        if not features.unit.has_shares:
            return np.full(len(best), np.nan)
        return group.detected[best] / max(group.sizes, 1)

    return {
        "rank": np.arange(1, len(best) + 1),
        "feature": np.array([features.ids[at] for at in best], object),
        "effect": effect[best],
        "mean_inside": means[0],
        "mean_outside": means[1],
        "symbol": np.array([features.symbols[at] for at in best], object),
        "log2_fold_change": log2_fold_changes(means[0], means[1], features.unit),
        "share_inside": share_of(own),
        "share_outside": share_of(rest),
        "auc": auc[best],
        "p_adjusted": adjusted(p_values, len(z))[places],
        "p_value": p_values[places],
        "z": z[best],
        "number": best,
    }


def _contrast(own: FeatureSums, rest: FeatureSums, groups: Host, batches: BatchSums | None) -> Contrast:
    return Contrast.of(own, rest) if batches is None else batches.contrast(own, rest, groups)


def significant_markers(
    sums: FeatureSums, batches: BatchSums | None, labels: Host, cluster: int, level: float
) -> Host:
    """Number all features that are higher in a cluster at this false discovery rate, by falling AUC.

    `labels` are those of the groups of `sums`.
    """
    own, rest = (sums.joined(np.flatnonzero(side)) for side in (labels == cluster, labels != cluster))
    auc, z, *_ = _contrast(own, rest, np.flatnonzero(labels == cluster), batches)
    found = np.flatnonzero((z > 0) & (adjusted(_p_values(z), len(z)) < level))
    return found[np.argsort(-auc[found].round(6), kind="stable")]


def marker_table(rows: list[dict[str, Host]], leading: dict[str, list[int]]) -> pd.DataFrame:
    """Join `marker_rows`.

    `leading` gives each one's entries in the first columns; `number` is the feature's.
    """
    lengths = [len(own["rank"]) for own in rows]
    types = {name: kind for name, kind in COLUMNS.items() if name != "cluster"} | {"number": int}
    columns = {name: np.repeat(np.array(own, int), np.array(lengths, int)) for name, own in leading.items()}
    return pd.DataFrame(
        columns | {name: np.concatenate([[], *(own[name] for own in rows)]) for name in types}
    ).astype(types)


def level_markers(
    backend: Backend,
    sums: FeatureSums,
    batches: BatchSums | None,
    levels: Host,
    features: Features,
    most: list[int],
) -> pd.DataFrame:
    """Set each cluster of each level against all other items, or with `batches` against those of its own.

    `levels` labels the groups of `sums`, and `most` says for each how many markers to keep.
    """
    whole = sums.joined(np.arange(len(sums.sizes)))
    wanted, leading = [], {"level": list[int](), "cluster": list[int]()}
    for level, labels in enumerate(levels):
        for cluster in range(labels.max() + 1 if labels.max() > 0 else 0):
            wanted.append((tuple(np.flatnonzero(labels == cluster).tolist()), most[level]))
            leading["level"].append(level)
            leading["cluster"].append(cluster)

    def against_the_rest(request: tuple[tuple[int, ...], int]) -> dict[str, Host]:
        groups, count = request
        own = sums.joined(np.array(groups))
        rest = FeatureSums(*(total - part for total, part in zip(whole, own, strict=True)))
        return marker_rows(own, rest, _contrast(own, rest, np.array(groups), batches), features, count)

    distinct = list(dict.fromkeys(wanted))  # a cluster may last through several levels
    found = dict(zip(distinct, backend.each(against_the_rest, distinct), strict=True))
    return marker_table([found[request] for request in wanted], leading)
