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
"""How the warnings begin that hold only for the clusters at hand."""
_COINCIDING = 0.15
_SIGNIFICANT = 0.01
_BEYOND_DOUBT = 1e-10
"""Smaller p-values are all the same evidence. They differ mostly by the number of classes."""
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


def association(annotation: pd.Series, labels: Host) -> tuple[float, float]:
    """Return the share of an annotation's variation that the clusters explain beyond chance, and a p-value.

    For numbers this is the Kruskal-Wallis test; for classes, Goodman and Kruskal's τ with
    Light and Margolin's test.
    """
    known = annotation.notna().to_numpy() & (labels >= 0)
    clusters, values = pd.factorize(labels[known])[0], annotation[known]
    sizes, n_items = np.bincount(clusters), len(clusters)
    if len(sizes) < 2 or n_items <= len(sizes) or values.nunique() < 2:
        return 0.0, 1.0
    if values.dtype.kind == "f":
        ranks, dimensions = values.rank().to_numpy() - (n_items + 1) / 2, 1
        share = (np.bincount(clusters, ranks) ** 2 / sizes).sum() / (ranks @ ranks)
    else:
        codes = pd.factorize(values)[0]
        dimensions = codes.max()
        shares = (
            np.bincount(clusters * (dimensions + 1) + codes, minlength=len(sizes) * (dimensions + 1)).reshape(
                len(sizes), -1
            )
            / n_items
        )
        by_chance = np.square(shares.sum(axis=0)).sum()
        share = ((np.square(shares).sum(axis=1) / shares.sum(axis=1)).sum() - by_chance) / (1 - by_chance)
    chance = (len(sizes) - 1) / (n_items - 1)
    p_value = chdtrc((len(sizes) - 1) * dimensions, max(0.0, (n_items - 1) * dimensions * share))
    return float(np.clip((share - chance) / (1 - chance), 0, 1)), float(p_value)


def associations(annotations: dict[str, pd.Series], labels: Host) -> list[dict[str, Any]]:
    """List the annotations, those with the most evidence of following the clusters first.

    Among a few items a large share is explained by chance, so the share only breaks ties.
    """
    rows = []
    for name, annotation in annotations.items():
        strength, p_value = association(annotation, labels)
        kind = "number" if annotation.dtype.kind == "f" else "class"
        n_known = int((annotation.notna().to_numpy() & (labels >= 0)).sum())
        rows.append(
            {"annotation": name, "kind": kind, "strength": strength, "p_value": p_value, "n": n_known}
        )
    return sorted(rows, key=lambda row: (max(row["p_value"], _BEYOND_DOUBT), -row["strength"]))


def technical_warnings(found: list[dict[str, Any]], technical: list[str], *, corrected: bool) -> list[str]:
    """Warn where the clusters follow one of the `technical` annotations, or a batch."""
    said = []
    for row in found:
        name, share = row["annotation"], f"{row['strength']:.0%} of the variation"
        if row["strength"] < STRONG or row["p_value"] >= _SIGNIFICANT:
            continue
        if name in technical:
            said.append(f"{FOLLOWING} {name} ({share}). They may be technical: check their markers.")
        elif "batch" in name.lower() and not corrected:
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
