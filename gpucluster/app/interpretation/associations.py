"""Set what is known of the items against their clusters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gpucluster.app.io.annotations import NUMBERS_TO_A_WORD, cleaned, without_unknown
from gpucluster.app.io.text import cells
from gpucluster_backends.arrays import Host

STRONG = 0.5
"""The share of an annotation's variation from which the clusters are said to follow it."""
FOLLOWING = "The clusters follow"
DEPTH, MISSING_VALUES = "sequencing depth", "missing values"
"""The annotations that a job adds by itself."""
"""How the warnings begin that hold only for the clusters at hand."""
_COINCIDING = 0.15
_SIGNIFICANT = 0.01
_BEYOND_DOUBT = 1e-10
"""Smaller p-values are all the same evidence. They differ mostly by the number of classes."""
_ROUNDING = 1e-7
_MOST_CLASSES = 300
_FEW_NUMBERS = 12
"""Whole numbers with at most this many distinct values are codes for classes."""


def as_numbers(text: pd.Series) -> pd.Series:
    readings = [cells.numbers(text, decimal)[0] for decimal in ".,"]
    return pd.Series(max(readings, key=lambda values: np.isfinite(values).sum()))


def typed(column: pd.Series) -> pd.Series | None:
    """Return an annotation as floats or as categories; None if it is constant, or an id.

    A few odd entries among many different numbers, such as ">89" among ages, are missing.
    """
    if column.dtype.kind in "fiu":
        numbers = column.astype(float)
    else:
        text = without_unknown(cleaned(column).map(str, na_action="ignore"))
        numbers = as_numbers(text)
        n_odd = text.count() - numbers.count()
        are_codes = numbers.nunique() <= _FEW_NUMBERS and not (numbers.dropna() % 1).any()
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            or numbers.count() <= NUMBERS_TO_A_WORD * n_odd
            or (n_odd and are_codes)
        ):
            classes = text.astype("category")
            count = len(classes.cat.categories)
            return classes if 1 < count <= min(_MOST_CLASSES, classes.count() / 2) else None
    numbers = numbers.where(np.isfinite(numbers))
    if (count := numbers.nunique()) < 2:
        return None
    if count <= min(_FEW_NUMBERS, numbers.count() / 2) and not (numbers.dropna() % 1).any():
        return numbers.map("{:.0f}".format, na_action="ignore").astype("category")
    return numbers


def _counts(rows: Host, columns: Host) -> Host:
    shape = (rows.max() + 1, columns.max() + 1)
    return np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape)


def _products_within(strata: Host, first: Host, second: Host) -> Host:
    """Return the products of two sets of classes' indicators, each less its mean in the item's stratum."""
    of_first, of_second = _counts(strata, first), _counts(strata, second)
    return _counts(first, second) - of_first.T @ (of_second / of_second.sum(axis=1, keepdims=True))


def _explained(strata: Host, clusters: Host, products: Host) -> tuple[float, int]:
    """Return the sum of squares that the clusters explain, and its degrees of freedom."""
    if not strata.any():
        return float((np.square(products).sum(axis=1) / np.bincount(clusters)).sum()), int(clusters.max())
    spreads, axes = np.linalg.eigh(_products_within(strata, clusters, clusters))
    is_free = spreads > _ROUNDING
    return float((np.square(axes[:, is_free].T @ products).sum(axis=1) / spreads[is_free]).sum()), int(
        is_free.sum()
    )


def association(annotation: pd.Series, labels: Host, batches: Host | None = None) -> tuple[float, float]:
    """Return the share of an annotation's variation that the clusters explain beyond chance, and a p-value.

    For numbers this is the Kruskal-Wallis test; for classes, Goodman and Kruskal's τ with
    Light and Margolin's test. With `batches`, both are of the variation within them.
    """
    known = annotation.notna().to_numpy() & (labels >= 0)
    clusters, values = pd.factorize(labels[known])[0], annotation[known]
    if not clusters.any() or values.nunique() < 2:
        return 0.0, 1.0
    strata = np.zeros(len(clusters), int) if batches is None else pd.factorize(batches[known])[0]
    sizes = np.bincount(strata)
    if values.dtype.kind == "f":
        ranks = values.rank() if batches is None else values.groupby(strata).rank()
        scores = ranks.to_numpy() / (sizes[strata] + 1) - 0.5
        products, total, dimensions = np.bincount(clusters, scores)[:, None], scores @ scores, 1
    else:
        codes = pd.factorize(values)[0]
        scatter = _products_within(strata, codes, codes)
        products, total = _products_within(strata, clusters, codes), np.trace(scatter)
        dimensions = int((np.linalg.eigvalsh(scatter) > _ROUNDING).sum())
    explained, degrees = _explained(strata, clusters, products)
    freedom = len(clusters) - len(sizes)
    if not 0 < degrees < freedom or total < _ROUNDING:
        return 0.0, 1.0
    share, chance = explained / total, degrees / freedom
    p_value = chdtrc(degrees * dimensions, max(0.0, freedom * dimensions * share))
    return float(np.clip((share - chance) / (1 - chance), 0, 1)), float(p_value)


def associations(
    annotations: dict[str, pd.Series], labels: Host, batches: Host | None = None
) -> list[dict[str, Any]]:
    """List the annotations, those with the most evidence of following the clusters first.

    Among a few items a large share is explained by chance, so the share only breaks ties. What is the same
    throughout each batch cannot be told from the batches, and comes last, without a test.
    """
    rows: list[dict[str, Any]] = []
    of_batches = []
    for name, annotation in annotations.items():
        is_of_batches = batches is not None and annotation.groupby(batches).nunique().max() < 2
        strength, p_value = association(annotation, labels, None if is_of_batches else batches)
        kind = "number" if annotation.dtype.kind == "f" else "class"
        n_known = int((annotation.notna().to_numpy() & (labels >= 0)).sum())
        row = {"annotation": name, "kind": kind, "strength": strength, "p_value": p_value, "n": n_known}
        if is_of_batches:
            of_batches.append(row | {"p_value": np.nan, "is_of_batches": True})
        else:
            rows.append(row)
    return sorted(rows, key=lambda row: (max(row["p_value"], _BEYOND_DOUBT), -row["strength"])) + of_batches


def technical_warnings(found: list[dict[str, Any]], technical: list[str], *, corrected: bool) -> list[str]:
    """Warn where the clusters follow one of the `technical` annotations, or a batch."""
    said = []
    for row in found:
        name, share = row["annotation"], f"{row['strength']:.0%} of the variation"
        if row["strength"] < STRONG or row["p_value"] >= _SIGNIFICANT:
            continue
        if name in technical:
            said.append(f"{FOLLOWING} {name} ({share}). They may be technical: check their markers.")
        elif ("batch" in name.lower() or name == "file") and not corrected:
            said.append(f"{FOLLOWING} {name!r} ({share}). If that is technical, --batch corrects for it.")
    return said


def batch_warnings(
    batches: pd.Series, uncorrected: Host, sampled: Host, annotations: dict[str, pd.Series]
) -> list[str]:
    """State the risk where batches coincide with the `uncorrected` clusters, or with an annotation."""
    codes, said = pd.factorize(batches)[0], []
    strength, p_value = association(pd.Series(pd.Categorical(uncorrected)), codes[sampled])
    if strength >= _COINCIDING and p_value < _SIGNIFICANT:
        said.append(
            "The batches coincide with the clusters that the uncorrected "
            f"data has ({strength:.0%} of the variation). "
            "If the batches hold different kinds of sample, "
            "the correction removes that biology too: compare with "
            "a run without --batch."
        )
    classes = {
        name: column
        for name, column in annotations.items()
        if name != batches.name and column.dtype.kind != "f"
    }
    confounded = [
        row["annotation"]
        for row in associations(classes, codes)
        if row["strength"] >= _COINCIDING and row["p_value"] < _SIGNIFICANT
    ]
    if confounded:
        said.append(
            f"The batches coincide with {', '.join(map(repr, confounded[:5]))}, "
            "so the correction removes much of that too."
        )
    return said
