"""Principal components of prepared items, without need to hold the prepared matrix."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation.blocks import row_blocks, within
from gpucluster.preparation.gram import gram_matrix
from gpucluster.preparation.pca import (
    GRAM_SIDE,
    NEAR_THE_MEAN,
    Projection,
    components_of_gram,
    principal_components,
)
from gpucluster.preparation.residuals import (
    Residuals,
    components_of_residuals,
    have_sparse_residuals,
    rounded_blocks,
)
from gpucluster.preparation.steps import Steps
from gpucluster_backends.arrays import Anywhere, Device, Host, is_sparse, take_rows
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import any_marked

ONLY_SCORES_FROM = 5000
"""From this many items on, the methods of a job get component scores in place of the prepared features."""
MOST_LEARNT_FROM = 30_000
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
    return DenseSpace(steps.applied(backend, values, np.float64)[0] if held is None else held)


def _of_whole_space(backend: Backend, source: Source, count: int) -> Projection:
    return principal_components(backend, _whole_space(backend, source), count)


def _origin(backend: Backend, source: Source, rows: Host) -> Device:
    return source.dense_rows(backend, rows[:NEAR_THE_MEAN]).mean(axis=0)


def _gram(backend: Backend, source: Source, rows: Host, origin: Anywhere, span: slice) -> Device:
    return gram_matrix(
        backend,
        lambda part: source.dense_rows(backend, rows[part]),
        len(rows),
        backend.resident(origin),
        span,
    )


def _of_gram(backend: Backend, gram: Anywhere, origin: Anywhere, n_items: int, count: int) -> Projection:
    return components_of_gram(backend, backend.resident(gram) / n_items, backend.resident(origin), count)


def learn_projection(run: Run, source: Source, count: int) -> Projection:
    n_items, n_features, name = source.values.shape[0], len(source.steps.features), "principal components"
    if n_features > min(n_items, GRAM_SIDE):
        return Projection(*run.saved_stage(name, _of_whole_space, source, count))
    rows = np.sort(np.random.default_rng(0).permutation(n_items)[:MOST_LEARNT_FROM])
    count = min(count, n_features, n_items - 1)

    def learnt() -> Projection:
        if len(rows) > GRAM_SIDE and have_sparse_residuals(source.steps):
            spans = run.over_rows(name, rounded_blocks, (source.steps, source.values, rows), len(rows))
            blocks = [block for span in spans for block in span]
            if not np.isnan([block.squares for block in blocks]).any():  # gaps are filled in dense rows
                return run.stage(name, components_of_residuals, source.steps, blocks, count)
        origin = run.stage(name, _origin, source, rows)
        gram = run.sum_over_rows(name, _gram, (source, rows, origin), len(rows))
        return run.stage(name, _of_gram, gram, origin, len(rows), count)

    return Projection(*run.saved(name, learnt))


def _scores(backend: Backend, source: Source, projection: Projection, span: slice) -> tuple[Device, Device]:
    values, steps, held = source
    scores = backend.xp.empty((span.stop - span.start, len(projection.variances)), np.float64)
    lengths = backend.xp.full(len(scores), 1.0)

    def in_span(rows: slice) -> slice:
        return slice(rows.start - span.start, rows.stop - span.start)

    def fill_sparsely(rows: slice) -> None:
        residuals = Residuals.of(backend, steps, values, rows)
        axes = backend.resident(projection.axes)
        products = residuals.times(backend, axes, backend.resident(steps.curves) @ axes)
        scores[in_span(rows)] = products - backend.resident(projection.offsets)
        lengths[in_span(rows)] = residuals.lengths

    def fill(rows: slice) -> None:
        own = in_span(rows)
        if not steps.dense:
            block = steps.sparse_rows(backend, values, rows)
        elif held is None:
            block, lengths[own] = steps.rows_and_lengths(backend, values, rows)
        else:
            block = source.dense_rows(backend, rows)
        scores[own] = projection.scores(backend, block)

    if held is None and is_sparse(values) and values.shape[0] > GRAM_SIDE and have_sparse_residuals(steps):
        backend.each(
            fill_sparsely,
            within(backend, span, values.shape[0], 16 * max(values.size // values.shape[0], 64)),
        )
        if not any_marked(backend.xp.isnan(lengths)):
            return scores, lengths
    backend.each(fill, row_blocks(backend, values, len(steps.features) if steps.dense else 0, span))
    return scores, lengths


def scores_of(run: Run, source: Source, projection: Projection) -> tuple[Anywhere, Anywhere]:
    """Return the scores, and the lengths before standardising. Those are 1 if the rows were `held`."""
    parts = run.over_rows("scores", _scores, (source, projection), source.values.shape[0])
    scores, lengths = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return scores, lengths
