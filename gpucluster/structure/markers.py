"""The features that best set each cluster apart from the other items."""

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.graph.partitions import indicator
from gpucluster_backends.protocol import Array

COLUMNS = ["cluster", "rank", "feature", "effect", "mean_inside", "mean_outside"]


def dense(values: Array) -> Array:
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def effects(values: Array, labels: Array) -> tuple[Array, Array, Array]:
    """Return (clusters, features) tables: Cohen's d against all other clusters, and the two means."""
    members = sparse.csr_array(indicator(labels).T)
    sizes = members.sum(axis=1)[:, None]
    sums = dense(members @ values)
    squares = dense(members @ (values * values))
    rest = np.maximum(sizes.sum() - sizes, 1)
    inside, outside = sums / sizes, (sums.sum(axis=0) - sums) / rest
    spread = np.sqrt(
        np.maximum(squares.sum(axis=0) - sizes * inside**2 - rest * outside**2, 0) / max(1, sizes.sum() - 2)
    )
    # A little of the typical spread is added, so that a nearly constant feature cannot lead.
    return (
        (inside - outside) / (spread + 0.1 * np.median(spread[spread > 0] if spread.any() else 1.0)),
        inside,
        outside,
    )


def marker_table(values: Array, labels: Array, features: list[str], count: int = 20) -> pd.DataFrame:
    """List up to `count` features that are higher in each cluster than elsewhere, strongest first."""
    rows = []
    if labels.max() > 0:
        for cluster, (effect, inside, outside) in enumerate(zip(*effects(values, labels), strict=True)):
            best = [at for at in np.argsort(-effect, kind="stable")[:count] if effect[at] > 0]
            rows += [
                (cluster, rank, features[at], effect[at], inside[at], outside[at])
                for rank, at in enumerate(best, 1)
            ]
    return pd.DataFrame(rows, columns=COLUMNS)
