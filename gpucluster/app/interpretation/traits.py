"""Modules of genes: how closely each gene follows its module, and each module the samples' traits."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gpucluster.app.interpretation.associations import as_numbers, typed
from gpucluster.app.interpretation.markers import adjusted
from gpucluster_backends.arrays import Anywhere, Host, directions_of

TRAIT_COLUMNS = {
    "cluster": int,
    "trait": str,
    "class": str,
    "effect": float,
    "n": int,
    "p_value": float,
    "p_adjusted": float,
}
HUB_COLUMNS = ("cluster", "rank", "id", "symbol", "correlation")
_MOST_CLASSES = 30


def unit_rows(rows: Anywhere) -> Anywhere:
    """Centre the rows and give them length 1, so that their products are correlations."""
    return directions_of(rows - rows.mean(axis=1, keepdims=True))


def _contrasts(column: pd.Series) -> dict[str, Host]:
    """Return a trait as numbers, or each of its classes as 0 and 1. Of two classes the second will do."""
    if (own := typed(column)) is None:
        return {}
    if own.dtype.kind == "f":
        return {"": own.to_numpy()}
    classes = list(own.cat.categories)
    numbers = as_numbers(own.astype(object))
    if numbers.count() == own.count() and not isinstance(
        column.dtype, pd.CategoricalDtype
    ):  # a grade or a dose
        return {"": numbers.to_numpy()}
    names = classes[1:] if len(classes) == 2 else classes[: _MOST_CLASSES * (len(classes) <= _MOST_CLASSES)]
    return {name: np.where(own.isna(), np.nan, own == name) for name in names}


def trait_table(profiles: Host, traits: pd.DataFrame) -> pd.DataFrame:
    """Correlate each (module, sample) profile with each trait of the samples, as WGCNA does."""
    tables = []
    for trait, column in traits.items():
        for name, values in _contrasts(column).items():
            if (n_known := int((known := np.isfinite(values)).sum())) < 3:
                continue
            effects = np.clip(unit_rows(profiles[:, known]) @ unit_rows(values[None, known])[0], -1, 1)
            scores = effects * np.sqrt((n_known - 2) / np.maximum(1 - effects**2, 1e-300))
            found = {"trait": str(trait), "class": name, "effect": effects, "n": n_known}
            tables.append(
                pd.DataFrame(
                    {
                        "cluster": range(len(profiles)),
                        **found,
                        "p_value": 2 * stdtr(n_known - 2, -abs(scores)),
                    }
                )
            )
    if not tables:
        return pd.DataFrame(columns=list(TRAIT_COLUMNS)).astype(TRAIT_COLUMNS)
    table = pd.concat(tables, ignore_index=True)
    return table.assign(p_adjusted=adjusted(table["p_value"].to_numpy(), len(table)))


def hub_table(ids: Host, symbols: Host, labels: Host, correlations: Host) -> pd.DataFrame:
    """List the genes of each module by falling correlation with its profile."""
    table = pd.DataFrame(
        {"cluster": labels, "id": ids, "symbol": symbols, "correlation": correlations.round(9)}
    )
    table = table[labels >= 0].sort_values(["cluster", "correlation"], ascending=[True, False], kind="stable")
    return table.assign(rank=table.groupby("cluster").cumcount() + 1)[list(HUB_COLUMNS)].reset_index(
        drop=True
    )
