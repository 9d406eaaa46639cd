"""An index of neighbours with scikit-learn's interface."""

from contextlib import AbstractContextManager
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import settings
from gpucluster.estimator.items import checked_items
from gpucluster.execution.costs import SECONDS_PER_ITEM
from gpucluster.execution.run import Run
from gpucluster.functions.calls import call_on, placed_like
from gpucluster.functions.measuring import measure_items
from gpucluster.functions.neighbors import NearestNeighbors, NeighborMetric, check_search, in_form, query
from gpucluster.graph.index import NeighborIndex
from gpucluster.graph.inverted_file import Effort
from gpucluster.graph.neighbors import Search, nearest_neighbors
from gpucluster.graph.search import Neighbors
from gpucluster_backends.arrays import Host, fetch_all, is_on_device, namespace
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import cupy_csr, native

Mode = Literal["distance", "connectivity"]
_MODES = ("distance", "connectivity")
_FLOAT64 = np.dtype(np.float64)


def _with_itself_first(found: Neighbors) -> Neighbors:
    xp, n_items = namespace(found.indices), len(found.indices)
    return Neighbors(
        xp.concatenate([xp.arange(n_items, dtype=np.int32)[:, None], found.indices], axis=1),
        xp.concatenate([xp.zeros((n_items, 1)), found.distances], axis=1),
    )


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Build an index of rows once, and give the graph or the lists of any queries' nearest.

    It keeps the contract of scikit-learn's `KNeighborsTransformer`, and so serves `scanpy.pp.neighbors`, and
    TSNE, Isomap and DBSCAN with a precomputed metric. The index stays on the device where it was fitted.
    Results live where the queries do.

    Parameters
    ----------
    n_neighbors : int
        In the mode "distance", `transform` lists one more, since a fitted row is its own nearest.
    mode : {"distance", "connectivity"}
        Whether the graph holds the distances, or ones.
    metric : {"euclidean", "sqeuclidean", "manhattan", "correlation", "spearman", "cosine", "mahalanobis", \
"precomputed"}
        As for `nearest_neighbors`.
    search : {"auto", "exact", "approximate"}
        "auto" is exact below 32,768 fitted rows.
    recall : float
        The share of the true neighbours that an approximate search is to find, from 0.5 to 0.999. It holds
        for queries that are like the fitted rows.
    metric_params : dict or None
        For "mahalanobis", `{"VI": tensor}` or `{"V": covariance}`. None takes the rows' covariance.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Attributes
    ----------
    n_samples_fit_ : int
    backend_ : {"cpu", "cuda"}
        Where the index was built.

    Examples
    --------
    >>> index = NeighborsTransformer(n_neighbors=2).fit([[0], [1], [5]])
    >>> index.kneighbors([[4]]).indices.tolist()
    [[2, 1]]
    """

    def __init__(
        self,
        n_neighbors: int = 5,
        mode: Mode = "distance",
        metric: NeighborMetric = "euclidean",
        search: Search = "auto",
        *,
        recall: float = 0.9,
        metric_params: dict[str, Any] | None = None,
        backend: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.metric = metric
        self.search = search
        self.recall = recall
        self.metric_params = metric_params
        self.backend = backend
        self.n_jobs = n_jobs

    @property
    def _n_listed(self) -> int:
        return int(self.n_neighbors) + (self.mode == "distance")

    def _call(self) -> AbstractContextManager[Run]:
        """Work where the index is. A pickled one comes back on the host, and `backend` then decides."""
        check_is_fitted(self, "n_samples_fit_")
        seconds = SECONDS_PER_ITEM * self.n_samples_fit_
        return call_on(self.backend, self.n_jobs, self._index.space.points, seconds)

    def _hold(self, X: Any) -> None:
        settings.whole("n_neighbors", self.n_neighbors, 1)
        settings.one_of("mode", self.mode, _MODES)
        check_search(self.metric, self.search, self.recall)
        rows = checked_items(self, X, reset=True)
        with call_on(self.backend, self.n_jobs, X, SECONDS_PER_ITEM * rows.shape[0]) as run:
            self._measured = measure_items(run, rows, self.metric, self.metric_params)
            self._form = self._measured.form(_FLOAT64)
        self._index = NeighborIndex(self._measured.space, self.search, Effort(recall=float(self.recall)))
        self._answers_on_device = is_on_device(X)
        self.n_samples_fit_ = self._n_features_out = rows.shape[0]
        self.backend_ = run.backend.name

    def fit(self, X: Any, y: Any = None) -> Self:
        """Build the index.

        Parameters
        ----------
        X : (items, features), dense or sparse
        y : ignored

        Examples
        --------
        >>> index = NeighborsTransformer(n_neighbors=1).fit([[0], [1], [5]])
        >>> index.n_samples_fit_
        3
        """
        self._hold(native(X))
        with self._call() as run:
            run.stage("index", self._index.build, min(int(self.n_neighbors), self.n_samples_fit_))
        return self

    def _checked_count(self, count: Any, *, is_of_fitted: bool) -> int:
        settings.whole("n_neighbors", count, 1)
        if count > self.n_samples_fit_ - is_of_fitted:
            raise InputError(
                f"{count} neighbours are to be listed, but there are only "
                f"{self.n_samples_fit_ - is_of_fitted} to choose from. Lower n_neighbors."
            )
        return int(count)

    def _among_fitted(self, run: Run, count: int) -> Neighbors:
        """Each pair is compared once, which halves the work of as many queries."""
        index = self._index
        if not count:
            return Neighbors(np.empty((len(index.space), 0), np.int32), np.empty((len(index.space), 0)))
        return nearest_neighbors(run, index.space, count, index.search, index.effort)

    def _search(self, run: Run, X: Any, count: Any) -> Neighbors:
        count = self._checked_count(self.n_neighbors if count is None else count, is_of_fitted=X is None)
        if X is None:
            return in_form(run, self._among_fitted(run, count), self._form)
        queries = self._measured.place(run, checked_items(self, X, reset=False), "the queries")
        return in_form(run, query(run, self._index, queries, count), self._form)

    def _home(self, X: Any) -> Any:
        """Return an array that lives where the answer is to."""
        if X is None and self._answers_on_device:
            return self._index.space.points
        return X

    @overload
    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: Literal[True] = True
    ) -> NearestNeighbors: ...
    @overload
    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, *, return_distance: Literal[False]
    ) -> NDArray[np.int32]: ...
    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """Return the `distances` and `indices` of each query's nearest fitted rows, nearest first.

        Parameters
        ----------
        X : (queries, features) or None
            None is the fitted rows, and then none lists itself.
        n_neighbors : int or None
            None is the setting of that name.
        return_distance : bool
            False returns the indices alone.

        Examples
        --------
        >>> index = NeighborsTransformer(n_neighbors=1).fit([[0], [1], [5]])
        >>> index.kneighbors().distances.tolist()
        [[1.0], [1.0], [4.0]]
        """
        X = native(X)
        with self._call() as run:
            indices, distances = (
                placed_like(self._home(X), own) for own in self._search(run, X, n_neighbors)
            )
        return NearestNeighbors(distances, indices) if return_distance else indices

    def _graph(self, run: Run, found: Neighbors, mode: str, home: Any) -> Any:
        """Each row keeps its entries in the order of their distances, zeros too, as scikit-learn expects."""
        shape = (len(found.indices), self.n_samples_fit_)
        if is_on_device(home) and is_on_device(found.indices):
            xp = namespace(found.indices)
            entries = found.distances.ravel() if mode == "distance" else xp.full(found.indices.size, 1.0)
            starts = xp.arange(0, found.indices.size + 1, found.indices.shape[1])
            return cupy_csr((entries, found.indices.ravel(), starts), shape)
        indices, distances = fetch_all(found)
        is_known: Host = np.isfinite(distances)  # a sparse precomputed row may store too few
        entries = distances[is_known] if mode == "distance" else np.ones(is_known.sum())
        starts = np.append(0, np.cumsum(is_known.sum(axis=1)))
        return placed_like(home, sparse.csr_matrix((entries, indices[is_known], starts), shape=shape))

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: Mode = "connectivity"
    ) -> Any:
        """Return what `kneighbors` finds as a CSR matrix of shape (queries, fitted rows).

        Parameters
        ----------
        X : (queries, features) or None
        n_neighbors : int or None
        mode : {"connectivity", "distance"}

        Examples
        --------
        >>> index = NeighborsTransformer(n_neighbors=1).fit([[0], [1], [5]])
        >>> index.kneighbors_graph([[4]]).toarray().tolist()
        [[0.0, 0.0, 1.0]]
        """
        settings.one_of("mode", mode, _MODES)
        X = native(X)
        with self._call() as run:
            return self._graph(run, self._search(run, X, n_neighbors), mode, self._home(X))

    def transform(self, X: Any) -> Any:
        """Return the queries' graph as a CSR matrix of shape (queries, fitted rows).

        Parameters
        ----------
        X : (queries, features)

        Examples
        --------
        >>> index = NeighborsTransformer(n_neighbors=1).fit([[0], [1], [5]])
        >>> index.transform([[4]]).toarray().tolist()
        [[0.0, 3.0, 1.0]]
        """
        return self.kneighbors_graph(X, self._n_listed, self.mode)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit, and return the rows' own graph, in which each lists itself first.

        Parameters
        ----------
        X : (items, features), dense or sparse
        y : ignored

        Examples
        --------
        >>> index = NeighborsTransformer(n_neighbors=1)
        >>> index.fit_transform([[0], [1], [5]]).indices.tolist()
        [0, 1, 1, 0, 2, 1]
        """
        X = native(X)
        self._hold(X)
        n_others = self._checked_count(self._n_listed, is_of_fitted=False) - 1
        with self._call() as run:
            found = in_form(run, self._among_fitted(run, n_others), self._form)
            return self._graph(run, _with_itself_first(found), self.mode, X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        return tags
