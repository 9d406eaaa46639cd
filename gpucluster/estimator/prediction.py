"""Memberships for new items, from the fitted items that are nearest or most similar to them."""

from typing import NamedTuple, Protocol

import numpy as np

from gpucluster.graph.metrics import Metric
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import DenseSpace, GivenSpace, Space
from gpucluster.preparation.pca import Projection
from gpucluster.preparation.scaling import Scaling
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.voting import VOTERS, normalised, vote
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix, densified, namespace, take_rows
from gpucluster_backends.protocol import Backend


def strongest(memberships: Host) -> Host:
    return np.where(memberships.any(axis=1), memberships.argmax(axis=1), -1)


def memberships_from_votes(votes: Anywhere, labels: Anywhere) -> Anywhere:
    """Turn votes, which are used up, into memberships in which each item's own cluster leads."""
    xp = namespace(votes)
    items, own = xp.arange(len(labels)), xp.maximum(labels, 0)
    own_votes = votes[items, own]
    votes[items, own] = 0.0
    rival = votes.max(axis=1)
    votes[items, own] = xp.where(own_votes > rival, own_votes, rival * 1.001 + 1e-300)
    votes *= xp.where(labels >= 0, 1 / votes.sum(axis=1), 0.0)[:, None]
    return votes


def redraw_borders(labels: Host, best: Host, is_cut: Host) -> Host:
    """Let a method's own `best` clusters redraw the borders at bottlenecks, short of halving any cluster."""
    moved = np.where((labels < 0) | is_cut[labels], labels, best)
    stayed = np.bincount(labels[moved == labels] + 1, minlength=len(is_cut) + 1)
    return np.where((2 * stayed < np.bincount(labels + 1))[labels + 1], labels, moved)


class Predictor(Protocol):
    def __call__(self, backend: Backend, values: HostMatrix, memberships: Host) -> Host:
        """Return memberships for new `values`, given those of the training items."""


class ByDistance(NamedTuple):
    """The nearest fitted items vote, each by its inverse squared distance."""

    metric: Metric
    projection: Projection | None
    space: Space
    rows: Host
    scaling: Scaling | None = None
    n_voters: int = 7
    """The default serves pickles from before release 0.4, which must predict as they did."""

    def embed(self, backend: Backend, values: HostMatrix) -> Space:
        """Place usable new items in the space of the fitted ones."""
        if self.scaling is not None:
            return DenseSpace(self.scaling.place(densified(values), np.arange(values.shape[0])))
        queries = self.metric.embed(values)
        if isinstance(queries, GivenSpace):
            return queries.queries(slice(None), among=self.rows)
        return queries if self.projection is None else self.projection.apply(backend, queries)

    def __call__(self, backend: Backend, values: HostMatrix, memberships: Host) -> Host:
        votes = np.zeros((values.shape[0], memberships.shape[1]))
        usable = np.flatnonzero(self.metric.usable(values))
        if not len(usable):
            return votes
        queries = self.embed(backend, take_rows(values, usable))
        near = nearest_items(backend, self.space, queries, min(self.n_voters, len(self.space)))
        votes[usable] = vote(near, memberships, self.rows)
        return votes


class BySimilarity:
    """All fitted items vote, each by its given similarity."""

    def __call__(self, backend: Backend, values: HostMatrix, memberships: Host) -> Host:
        return normalised(values @ memberships)


def predictor_for(embedding: Embedding) -> Predictor:
    if embedding.metric is None:
        return BySimilarity()
    return ByDistance(
        embedding.metric, embedding.projection, embedding.space, embedding.rows, embedding.scaling, VOTERS
    )
