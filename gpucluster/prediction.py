"""Memberships for new items, from the fitted items that are nearest or most similar to them."""

from typing import NamedTuple, Protocol

import numpy as np

from gpucluster.graph.metrics import Metric
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import GivenSpace, Space
from gpucluster.spectrum.principal import Projection
from gpucluster_backends.protocol import Array, Backend

_VOTERS = 7


def normalised(votes: Array) -> Array:
    """Scale rows to sum to 1; a row of zeros stays."""
    totals = votes.sum(axis=1, keepdims=True)
    return votes / np.where(totals > 0, totals, 1)


class Predictor(Protocol):
    def __call__(self, backend: Backend, values: Array, memberships: Array) -> Array:
        """Return memberships for new `values`, given those of the training items."""


class ByDistance(NamedTuple):
    """The nearest fitted items vote, each by its inverse squared distance."""

    metric: Metric
    projection: Projection | None
    space: Space
    rows: Array

    def __call__(self, backend: Backend, values: Array, memberships: Array) -> Array:
        votes = np.zeros((values.shape[0], memberships.shape[1]))
        usable = np.flatnonzero(self.metric.usable(values))
        if not len(usable):
            return votes
        queries = self.metric.embed(values[usable])
        if isinstance(queries, GivenSpace):
            queries = queries.queries(slice(None), among=self.rows)
        elif self.projection is not None:
            queries = self.projection.apply(backend, queries)
        near = nearest_items(backend, self.space, queries, min(_VOTERS, len(self.space)))
        closeness = 1 / np.maximum(near.distances, 1e-100) ** 2
        for place in range(closeness.shape[1]):
            votes[usable] += closeness[:, place, None] * memberships[self.rows[near.indices[:, place]]]
        return normalised(votes)


class BySimilarity:
    """All fitted items vote, each by its given similarity."""

    def __call__(self, backend: Backend, values: Array, memberships: Array) -> Array:
        return normalised(values @ memberships)
