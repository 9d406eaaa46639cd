"""Principal components of prepared items, without need to hold the prepared matrix."""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation.blocks import row_blocks
from gpucluster.preparation.principal import GRAM_SIDE, Projection, components_of_blocks, principal_components
from gpucluster.preparation.steps import Steps
from gpucluster_backends.arrays import Anywhere, Device, Host, take_rows
from gpucluster_backends.protocol import Backend

_MOST_ROWS = 30_000
"""The axes are learnt from this many items.

A direction too faint to show in them is not among the leading ones.
"""


class Source(NamedTuple):
    """Where prepared rows come from: the input and its steps, or the prepared matrix if that is `held`."""

    values: Anywhere
    steps: Steps
    held: Anywhere = None

    def dense_rows(self, backend: Backend, rows: slice | Host) -> Device:
        """Return some rows in float64. They must not be changed."""
        if self.held is None:
            return self.steps.dense_rows(backend, self.values, rows)
        return take_rows(backend.resident(self.held), rows)


def _whole_space(backend: Backend, source: Source) -> DenseSpace | SparseSpace:
    values, steps, held = source
    if not steps.dense:
        return SparseSpace(steps.sparse_rows(backend, values, slice(None)))
    return DenseSpace(steps.applied(backend, values, np.float64) if held is None else held)


def learn_projection(backend: Backend, source: Source, count: int) -> Projection:
    n_items, n_features = source.values.shape[0], len(source.steps.features)
    if n_features > min(n_items, GRAM_SIDE):
        return principal_components(backend, _whole_space(backend, source), count)
    rows = np.sort(np.random.default_rng(0).permutation(n_items)[:_MOST_ROWS])

    def block(part: slice) -> Device:
        return source.dense_rows(backend, part if len(rows) == n_items else rows[part])

    return components_of_blocks(backend, block, (len(rows), n_features), min(count, n_features, n_items - 1))


def scores_of(backend: Backend, source: Source, projection: Projection) -> Device:
    values, steps, held = source
    if held is not None:
        return projection.scores(backend, backend.resident(held))
    scores = backend.xp.empty((values.shape[0], len(projection.variances)), np.float64)
    prepared = steps.dense_rows if steps.dense else steps.sparse_rows

    def fill(rows: slice) -> None:
        scores[rows] = projection.scores(backend, prepared(backend, values, rows))

    backend.each(fill, row_blocks(backend, values, len(steps.features) if steps.dense else 0))
    return scores
