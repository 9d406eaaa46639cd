"""Principal components of prepared items, without holding the prepared matrix."""

import numpy as np

from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation.blocks import row_blocks
from gpucluster.preparation.principal import GRAM_SIDE, Projection, components_of_blocks, principal_components
from gpucluster.preparation.steps import Steps
from gpucluster_backends.arrays import Anywhere, Device
from gpucluster_backends.protocol import Backend

_MOST_ROWS = 30_000
"""The axes are learnt from this many items.

A direction too faint to show in them is not among the leading ones.
"""


def learn_projection(backend: Backend, values: Anywhere, steps: Steps, count: int) -> Projection:
    n_items, n_features = values.shape[0], len(steps.features)
    if n_features > min(n_items, GRAM_SIDE):
        prepared = steps.applied(backend, values).astype(np.float64, copy=False) if steps.dense else None
        space = (
            SparseSpace(steps.sparse_rows(backend, values, slice(None)))
            if prepared is None
            else DenseSpace(prepared)
        )
        return principal_components(backend, space, count)
    rows = np.sort(np.random.default_rng(0).permutation(n_items)[:_MOST_ROWS])

    def block(part: slice) -> Device:
        return steps.dense_rows(backend, values, part if len(rows) == n_items else rows[part])

    return components_of_blocks(backend, block, (len(rows), n_features), min(count, n_features, n_items - 1))


def scores_of(backend: Backend, values: Anywhere, steps: Steps, projection: Projection) -> Device:
    scores = backend.xp.empty((values.shape[0], len(projection.variances)), np.float64)
    prepared = steps.dense_rows if steps.dense else steps.sparse_rows

    def fill(rows: slice) -> None:
        scores[rows] = projection.scores(backend, prepared(backend, values, rows))

    backend.each(fill, row_blocks(backend, values, len(steps.features) if steps.dense else 0))
    return scores
