"""The items that a method works on: distinct, usable, and not far from all others."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges
from gpucluster.graph.lone import lone_items
from gpucluster.graph.metrics import Metric
from gpucluster.graph.spaces import DenseSpace, GivenSpace, Space
from gpucluster.preparation.principal import Projection, signal_subspace
from gpucluster_backends.protocol import Array


class Clustering(NamedTuple):
    """What a method finds for a sample. Clusters are numbered in any order."""

    labels: Array
    memberships: Array
    explanation: str


def one_cluster(n_items: int, explanation: str) -> Clustering:
    return Clustering(np.zeros(n_items, int), np.ones((n_items, 1)), explanation)


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of the input, and how all its rows map to them."""

    values: Array
    """The whole input."""
    rows: Array
    """The input rows that are in the sample."""
    places: Array
    """For each input row, its place in the sample, or that of its first copy; −1 if left out."""
    weights: Array
    """For each sample item, the summed weight of its copies."""
    space: Space
    """For input that holds similarities, the matrix as given."""
    projection: Projection | None = None
    covarying: bool = False
    """Whether many features vary together beyond chance."""

    def __len__(self) -> int:
        return len(self.rows)

    def subset(self, items: Array) -> "Sample":
        """Keep some items, given in ascending order."""
        numbers = np.full(len(self) + 1, -1)
        numbers[items] = np.arange(len(items))
        kept = {"rows": self.rows[items], "weights": self.weights[items], "space": self.space.subset(items)}
        return replace(self, places=numbers[self.places], **kept)

    def spread(self, per_item: Array, fill: float = -1) -> Array:
        """Give each input row its sample item's entry, or `fill`."""
        spread = per_item[self.places]
        spread[self.places < 0] = fill
        return spread

    def gathered(self, codes: Array) -> Array:
        """Give each sample item the largest code among its copies."""
        gathered = np.full(len(self) + 1, -1)
        np.maximum.at(gathered, self.places, codes)
        return gathered[:-1]

    def spread_edges(self, edges: Edges, between_copies: float) -> Array:
        """Return edges as a matrix over the input rows, each further copy linked to the first."""
        n_rows, rows = len(self.places), self.rows.astype(np.int32)
        copies = np.flatnonzero((self.places >= 0) & (rows[self.places] != np.arange(n_rows))).astype(
            np.int32
        )
        links = Edges(n_rows, rows[self.places[copies]], copies, np.full(len(copies), between_copies))
        return Edges(n_rows, rows[edges.first], rows[edges.second], edges.values).joined(links).matrix()

    def without_lone_items(self, run: Run) -> "Sample":
        sample = self
        for _ in range(3):  # one very far item can hide a nearer one
            lone = run.stage("lone items", lone_items, sample.space)
            if not lone.any():
                break
            sample = sample.subset(np.flatnonzero(~lone))
        return sample

    def denoised(self, run: Run) -> "Sample":
        """Move wide data to the principal components that stand above noise."""
        if isinstance(self.space, GivenSpace):
            return self
        projection, covarying = run.stage("principal components", signal_subspace, self.space)
        if projection is None:
            return self
        space = run.stage("principal components", projection.apply, self.space)
        return replace(self, space=space, projection=projection, covarying=covarying)


def whole_sample(values: Array, *, pairwise: bool = True) -> Sample:
    """Take every row as it is."""
    rows = np.arange(values.shape[0])
    return Sample(values, rows, rows, np.ones(len(rows)), (GivenSpace if pairwise else DenseSpace)(values))


def distinct_sample(values: Array, metric: Metric, copies: Array, weights: Array | None) -> Sample:
    """Take the first copy of each item that the metric can use and that has any weight."""
    usable = metric.usable(values)
    if not usable.all():
        warnings.warn(
            f"{(~usable).sum()} item(s) are constant or empty, the first at row {usable.argmin()}; they "
            f"have no {metric.name} with other items and get the label -1.",
            stacklevel=4,
        )
    totals = np.bincount(copies, usable if weights is None else usable * weights, len(copies))
    rows = np.flatnonzero(totals > 0)
    if not len(rows):
        raise ValueError(f"Every item is constant or empty, so metric={metric.name!r} cannot compare them.")
    places = np.where(totals > 0, np.cumsum(totals > 0) - 1, -1)[copies]
    if metric.name == "precomputed":
        space: Space = GivenSpace(values).subset(rows)
    else:
        space = metric.embed(values if len(rows) == len(copies) else values[rows])
    return Sample(values, rows, places, totals[rows], space)


def zero_distance_copies(matrix: Array, copies: Array) -> Array:
    """Extend `copies` by the items that a dense dissimilarity matrix puts at zero from an earlier one."""
    if sparse.issparse(matrix):
        return np.arange(len(copies))
    step = max(1, (1 << 22) // len(copies))
    zeros = np.concatenate(
        [(matrix[at : at + step] == 0).argmax(axis=1) for at in range(0, len(copies), step)]
    )
    items = np.arange(len(copies))
    first = np.minimum(copies, np.where(matrix[items, zeros] == 0, zeros, items))
    while (first[first] != first).any():
        first = first[first]
    return first
