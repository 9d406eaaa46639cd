"""The items that a method works on: distinct, usable, and not far from all others."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.copies import fingerprints, first_copies
from gpucluster.graph.edges import Edges
from gpucluster.graph.metrics import Metric, fit_metric
from gpucluster.graph.outliers import find_outliers
from gpucluster.graph.partitions import spread_to_rows
from gpucluster.graph.spaces import DenseSpace, GivenSpace, ScoreSpace, Space, SparseSpace
from gpucluster.preparation.pca import (
    Projection,
    count_above_noise,
    is_wide,
    signal_subspace,
    with_spare_components,
)
from gpucluster.preparation.scaling import Scaling, learn_scaling
from gpucluster.preparation.scores import MOST_LEARNT_FROM
from gpucluster.structure.grouping import ItemGraph, Items, are_more_than_a_cloud
from gpucluster.structure.levels import PlacedItems
from gpucluster_backends.arrays import (
    Anywhere,
    Csr,
    Host,
    HostMatrix,
    fetch,
    is_on_device,
    is_sparse,
    places_among,
    take_rows,
)
from gpucluster_backends.errors import InputError
from gpucluster_backends.protocol import Backend

_HEAP, _MOST_HEAPS = 5, 20
"""When every distinct item has this many copies, and there are only a few, the heaps are the clusters."""


class EmbeddingRules(NamedTuple):
    """How the rows of an input become points."""

    kind: Literal["items", "similarities", "labelings"] = "items"
    metric: str = "euclidean"
    metric_params: dict[str, Any] | None = None
    denoise: bool = True
    keeps_outliers: bool = False
    """For clusters that are given. Only copies and noise directions are then dropped."""
    n_clusters: int | None = None
    """The number asked for. Outliers are kept if fewer items than this would be left without them."""


@dataclass(frozen=True, eq=False)
class Embedding:
    """The distinct rows of the input as points, and how all its rows map to them."""

    values: Anywhere
    """The whole input."""
    prints: Host
    """A fingerprint of each input row."""
    rows: Host
    """The input rows that are embedded."""
    places: Host
    """For each input row, its place among the points, or that of its first copy; −1 if left out."""
    weights: Host
    """For each embedding item, the summed weight of its copies."""
    space: Space
    """For similarities and labelings, the matrix as given."""
    metric: Metric | None = None
    """None for similarities and labelings."""
    projection: Projection | None = None
    features: DenseSpace | SparseSpace | None = None
    """The space before the projection, if it has many features."""
    graphs: dict[tuple[int | None, str], ItemGraph] = field(default_factory=dict)
    """The graphs built so far, by their number of neighbours and kind of search."""
    scaling: Scaling | None = None
    """Takes the place of `projection` where the input is distances."""
    own_graph: Csr | None = None
    """The user's own, over the input rows."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def copies(self) -> Host:
        return np.bincount(self.places + 1)[1:]

    @property
    def items(self) -> Items:
        """What a graph is built from."""
        graph = None if self.own_graph is None else self.own_graph[self.rows][:, self.rows]
        return Items(self.space, self.features, self.weights, self.copies, graph)

    def places_among(self, items: Host) -> Host:
        """Give each input row its place among some ascending items, or −1."""
        return np.where(self.places < 0, -1, places_among(items, len(self))[self.places]).astype(int)

    def subset(self, items: Host) -> "Embedding":
        """Keep some items, given in ascending order."""
        if len(items) == len(self):
            return self
        return replace(
            self,
            rows=self.rows[items],
            weights=self.weights[items],
            space=self.space.subset(items),
            places=self.places_among(items),
            features=None,
            graphs={},
        )

    def without_input(self) -> "Embedding":
        """Return what may be kept after the fit."""
        return replace(self, values=None, features=None, graphs={}, own_graph=None)

    def fetched(self) -> "Embedding":
        features = None if self.features is None else self.features.fetched()
        return replace(
            self, values=fetch(self.values), space=self.space.fetched(), features=features, graphs={}
        )

    def placed(self) -> PlacedItems:
        return PlacedItems(None if self.metric is None else self.space, self.rows, self.places)

    def spread(self, per_item: Host, fill: float = -1) -> Host:
        return spread_to_rows(per_item, self.places, fill)

    def gathered(self, codes: Host) -> Host:
        """Give each embedding item the largest code among its copies."""
        gathered = np.full(len(self) + 1, -1)
        np.maximum.at(gathered, self.places, codes)
        return gathered[:-1]

    def spread_edges(self, edges: Edges, between_copies: float) -> HostMatrix:
        """Return edges as a matrix over the input rows, each further copy linked to the first."""
        n_rows, rows = len(self.places), self.rows.astype(np.int32)
        copies = np.flatnonzero((self.places >= 0) & (rows[self.places] != np.arange(n_rows))).astype(
            np.int32
        )
        links = Edges(n_rows, rows[self.places[copies]], copies, np.full(len(copies), between_copies))
        return Edges(n_rows, rows[edges.first], rows[edges.second], edges.values).joined(links).matrix()

    def covaries(self, run: Run) -> bool:
        return are_more_than_a_cloud(run, self.features, np.arange(len(self)))


def _as_given(values: HostMatrix, weights: Host | None, kind: str) -> Embedding:
    rows = np.arange(values.shape[0])
    space = DenseSpace(values) if kind == "labelings" else GivenSpace(values)
    embedding = Embedding(
        values, fingerprints(values), rows, rows, np.ones(len(rows)) if weights is None else weights, space
    )
    return embedding.subset(np.flatnonzero(embedding.weights))


def _zero_distance_copies(matrix: HostMatrix, copies: Host) -> Host:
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


def _distinct_items(
    backend: Backend, values: Anywhere, weights: Host | None, name: str, parameters: Any
) -> Embedding:
    """Take the first copy of each item that the metric can use and that has any weight."""
    if name == "precomputed":
        own = values
    else:
        own = backend.adopt(values) if is_on_device(values) else backend.to_device(values)
    if is_sparse(own) and own.nnz == own.shape[0] * own.shape[1] and name != "precomputed":
        own = own.data.reshape(own.shape)  # centred counts, which have no zeros left
    prints, metric = fingerprints(own), fit_metric(own, name, parameters)
    usable = metric.usable(own)
    if not usable.all():
        backend.findings.add(
            f"{(~usable).sum()} item(s) are constant or empty, the first at row {usable.argmin()}; they "
            f"have no {name} with other items and get the label -1."
        )
    with backend.on_host("copies"):
        copies = (
            _zero_distance_copies(values, first_copies(prints))
            if name == "precomputed"
            else first_copies(prints)
        )
        totals = np.bincount(copies, usable if weights is None else usable * weights, len(copies))
        rows, places = np.flatnonzero(totals > 0), np.where(totals > 0, np.cumsum(totals > 0) - 1, -1)[copies]
    if not len(rows):
        raise InputError(f"Every item is constant or empty, so metric={name!r} cannot compare them.")
    if name == "precomputed":
        space: Space = GivenSpace(values).subset(rows)
    else:
        space = metric.embed(own if len(rows) == len(copies) else take_rows(own, rows))
    return Embedding(values, prints, rows, places, totals[rows], space, metric)


def _every_item(
    backend: Backend, values: Anywhere, weights: Host | None, name: str, parameters: Any
) -> Embedding:
    own = backend.adopt(values) if is_on_device(values) else backend.to_device(values)
    prints, metric = fingerprints(own), fit_metric(own, name, parameters)
    if not metric.usable(own).all():
        metric = fit_metric(own, "euclidean", None)
    if 2 * len(np.unique(prints)) < len(prints):
        backend.findings.add(
            "Most items have equal rows in the matrix. The clusters come from the graph, but their "
            "separations, p-values and markers come from the matrix, and so say little."
        )
    counted = np.ones(len(prints)) if weights is None else weights
    rows = np.flatnonzero(counted > 0)
    places = places_among(rows, len(prints)).astype(int)
    space = metric.embed(own if len(rows) == len(prints) else take_rows(own, rows))
    return Embedding(values, prints, rows, places, counted[rows], space, metric)


def embed_beside_graph(
    run: Run, values: Anywhere, weights: Host | None, graph: Csr, rules: EmbeddingRules
) -> Embedding:
    """Embed the items of the user's graph. None is left out or taken for a copy, whatever its values."""
    items = run.stage("items", _every_item, values, weights, rules.metric, rules.metric_params)
    return replace(drop_noise_directions(run, items), own_graph=graph)


def drop_outliers(run: Run, embedding: Embedding) -> Embedding:
    for _ in range(3):  # one very far item can hide a nearer one
        is_outlier = run.stage("outliers", find_outliers, embedding.space)
        if not is_outlier.any():
            break
        embedding = embedding.subset(np.flatnonzero(~is_outlier))
    return embedding


def _place_by_distances(run: Run, embedding: Embedding) -> Embedding:
    """Give coordinates to items whose distances are all known, and go on as with features."""
    if is_sparse(embedding.values):
        return embedding
    with run.on_host("classical scaling"):
        if (scaling := learn_scaling(embedding.values, embedding.rows)) is None:
            return embedding
        space = DenseSpace(scaling.place(embedding.values, embedding.rows))
    placed = drop_noise_directions(run, replace(embedding, space=space))
    if placed.projection is not None:
        scaling = scaling.followed_by(placed.projection)
    return replace(placed, projection=None, scaling=scaling)


def _drop_noise_components(run: Run, embedding: Embedding, origin: Projection) -> Embedding:
    """Treat component scores as the features that they came from would have been treated."""
    n_features, points = len(origin.axes), embedding.space.points
    n_signals = count_above_noise(origin, min(len(embedding), MOST_LEARNT_FROM), n_features)
    features = ScoreSpace(points, n_features)
    axes = np.eye(len(origin.variances))
    projection = Projection(axes, np.zeros(len(axes)), origin.variances, origin.total_variance)
    if not n_signals or (count := with_spare_components(n_signals)) >= len(axes):
        return replace(embedding, features=features, graphs={})
    projection = projection.leading(count)
    space = run.stage("scores", projection.apply, embedding.space)
    return replace(embedding, space=space, projection=projection, features=features, graphs={})


def drop_noise_directions(run: Run, embedding: Embedding) -> Embedding:
    """Move wide data to the principal components that stand above noise."""
    if isinstance(embedding.space, GivenSpace):
        return _place_by_distances(run, embedding)
    if not is_wide(embedding.space):
        return embedding
    if not (fields := run.saved_stage("principal components", signal_subspace, embedding.space)):
        return replace(embedding, features=embedding.space, graphs={})
    projection = Projection(*fields)
    space = run.stage("scores", projection.apply, embedding.space)
    return replace(embedding, space=space, projection=projection, features=embedding.space, graphs={})


def is_heaps_of_copies(embedding: Embedding) -> bool:
    """Tell whether the data is one item, or a few, many times over."""
    return len(embedding) == 1 or (len(embedding) <= _MOST_HEAPS and embedding.copies.min() >= _HEAP)


def embed(
    run: Run, values: Anywhere, weights: Host | None, rules: EmbeddingRules, origin: Projection | None = None
) -> Embedding:
    """Drop copies, unusable items, outliers and noise directions, as far as the rules allow.

    `origin` is what made the `values`, if they are component scores that stand in for their features.
    """
    if rules.kind == "items":
        items = run.stage("items", _distinct_items, values, weights, rules.metric, rules.metric_params)
    else:
        items = _as_given(values, weights, rules.kind)
    fewest = rules.n_clusters or 1
    if fewest > len(items):
        raise InputError(
            f"n_clusters={fewest} is more than the {len(items)} distinct usable items. Lower it."
        )
    if rules.keeps_outliers:
        return drop_noise_directions(run, items)
    if rules.kind != "items" or is_heaps_of_copies(items):
        return items
    if len(near := drop_outliers(run, items)) >= max(2, fewest):
        items = near
    if rules.denoise and origin is not None and rules.metric == "euclidean":
        return _drop_noise_components(run, items, origin)
    return drop_noise_directions(run, items) if rules.denoise else items
