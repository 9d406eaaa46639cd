"""What the estimators share: the checks before a fit, the numbering after it, and prediction."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

from gpucluster.estimator import settings
from gpucluster.estimator.items import check_pairwise, checked_items, fingerprints, first_copies, on_host
from gpucluster.estimator.prediction import ByDistance, BySimilarity, Predictor
from gpucluster.estimator.sample import (
    Clustering,
    Sample,
    distinct_sample,
    whole_sample,
    zero_distance_copies,
)
from gpucluster.execution.checkpoints import Store
from gpucluster.execution.run import Run
from gpucluster.graph.approximate import require_faiss
from gpucluster.graph.metrics import METRICS, fit_metric
from gpucluster.graph.neighbors import SEARCHES
from gpucluster.graph.partitions import renumbered, size_order
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Array
from gpucluster_backends.selection import parse_backend, select_backend

_NO_EFFECT_ON_RESULT = ("backend", "n_jobs", "verbose")
_HEAP = 5
"""When every distinct item has this many copies, and there are only a few, the heaps are the clusters."""


class Clusterer(ClusterMixin, BaseEstimator):
    """A method supplies `_check_settings`, `_prepare` and `_cluster`."""

    n_clusters: int | None
    affinity: str
    metric: str
    metric_params: dict[str, Any] | None
    n_neighbors: int | None
    neighbor_search: str
    backend: str
    random_state: Any
    n_jobs: int | None
    verbose: bool | int

    _seconds_per_item = 1e-4
    """A rough cost of the method on a CPU, for `backend="auto"`."""

    def _check_settings(self) -> None:
        settings.whole("n_clusters", self.n_clusters, 1, optional=True)
        settings.whole("n_neighbors", self.n_neighbors, 1, optional=True)
        settings.one_of("metric", self.metric, METRICS)
        settings.one_of("neighbor_search", self.neighbor_search, SEARCHES)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, int | np.integer) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be a whole number other than 0, or None, not {self.n_jobs!r}.")
        if not isinstance(self.metric_params, dict | None):
            raise ValueError(f"metric_params must be a dict or None, not {self.metric_params!r}.")
        if self.neighbor_search == "approximate":
            require_faiss()
        parse_backend(self.backend)

    def _checked_given(self, n_items: int, given: dict[str, Any]) -> dict[str, Any]:
        """Check what else `fit` was given for each item."""
        return given

    def _prepare(self, run: Run, sample: Sample) -> Sample:
        """Drop lone items and noise directions, as far as the settings allow."""
        raise NotImplementedError

    def _cluster(self, run: Run, sample: Sample, seed: int, **given: Any) -> Clustering:
        """Cluster a sample of two or more items, and set the method's own fitted attributes."""
        raise NotImplementedError

    def _reset(self, sample: Sample) -> None:
        """Give the method's own fitted attributes the values that they have when it does not run."""

    def _finish(self, sample: Sample, order: Array) -> None:
        """Bring the method's own attributes to the input's rows and the final cluster `order`."""

    @property
    def _pairwise(self) -> bool:
        return "precomputed" in (self.affinity, self.metric)

    def _checked(self, X: Any, *, reset: bool) -> Array:
        values = checked_items(self, X, reset=reset)
        if self._pairwise:
            check_pairwise(values, square=reset)
        return values

    def _sample(self, values: Array, weights: Array | None) -> Sample:
        if self.affinity == "precomputed":
            sample = whole_sample(values)
            if weights is None:
                return sample
            return Sample(values, sample.rows, sample.places, weights, sample.space).subset(
                np.flatnonzero(weights)
            )
        copies = first_copies(self._prints)
        if self.metric == "precomputed":
            copies = zero_distance_copies(values, copies)
        self._metric = fit_metric(values, self.metric, self.metric_params)
        return distinct_sample(values, self._metric, copies, weights)

    def _predictor_for(self, sample: Sample) -> Predictor:
        if self.affinity == "precomputed":
            return BySimilarity()
        return ByDistance(self._metric, sample.projection, sample.space, sample.rows)

    def _start(self, values: Array, given: dict[str, Any]) -> tuple[Run, int]:
        """Choose the backend and the seed, and open the checkpoint if there is one."""
        n_items, size = values.shape[0], values.size
        backend = select_backend(self.backend, self.n_jobs, n_items * self._seconds_per_item + size * 1e-7)
        seed = int(check_random_state(self.random_state).randint(2**31))
        identity = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if name not in _NO_EFFECT_ON_RESULT
        }
        store = Store.open(type(self).__name__, (values, given), identity, seed)
        run = Run(backend, setting=self.backend, store=store, verbose=bool(self.verbose))
        return run, store.seed if store else seed

    def _fit(self, X: Any, sample_weight: Any = None, **given: Any) -> Self:
        self._check_settings()
        values = self._checked(X, reset=True)
        n_items = values.shape[0]
        weights = (
            None
            if sample_weight is None
            else settings.per_item("sample_weight", on_host(sample_weight), n_items)
        )
        self._check_count(n_items, "items")
        require_memory(24 * n_items * (self.n_clusters or 1), "The table of memberships", "Lower n_clusters.")
        given = self._checked_given(n_items, given)
        run, seed = self._start(values, {"weights": weights, **given})
        with run.on_host("checks"):
            self._prints = fingerprints(values)
            sample = self._sample(values, weights)
        self._check_count(len(sample), "distinct usable items")
        found = self._obvious(sample)
        if found is None:
            prepared = self._prepare(run, sample)
            sample = prepared if len(prepared) >= (self.n_clusters or 2) else sample
        self._reset(sample)
        if found is None:
            found = self._cluster(run, sample, seed, **given)
        self._publish(run, sample, found, weights)
        return self

    def _check_count(self, available: int, what: str) -> None:
        if (self.n_clusters or 1) > available:
            raise ValueError(f"n_clusters={self.n_clusters} is more than the {available} {what}. Lower it.")

    def _obvious(self, sample: Sample) -> Clustering | None:
        """Answer at once when the data is one item, or a few, many times over."""
        heaps = len(sample) <= 20 and np.bincount(sample.places + 1)[1:].min() >= _HEAP
        if len(sample) > 1 and not (heaps and self.n_clusters in (None, len(sample))):
            return None
        explanation = f"The data is only {len(sample)} distinct item(s), repeated, so each is a cluster."
        return Clustering(np.arange(len(sample)), np.eye(len(sample)), explanation)

    def _publish(self, run: Run, sample: Sample, found: Clustering, weights: Array | None) -> None:
        labels, memberships = sample.spread(found.labels), sample.spread(found.memberships, 0)
        memberships[labels < 0] = 0
        self._predictor = self._predictor_for(sample)
        if weights is not None and len(idle := np.flatnonzero((weights == 0) & (labels < 0))):
            memberships[idle] = run.stage("predict", self._predictor, sample.values[idle], memberships)
            labels[idle] = _strongest(memberships[idle])
        order = size_order(labels)
        self.labels_ = renumbered(labels, order)
        unchanged = np.array_equal(order, np.arange(memberships.shape[1]))
        self.memberships_ = memberships if unchanged else np.take(memberships, order, axis=1)
        self.n_clusters_ = len(order)
        self.explanation_ = found.explanation
        self._finish(sample, order)
        self.backend_ = run.backend.name
        self.stages_ = run.stages

    def _later_run(self, n_items: int) -> Run:
        """Return a run for work after the fit. A fit that fell back to the CPU does not warn again."""
        setting = self.backend if self.backend_ == "cuda" else "cpu"
        return Run(select_backend(setting, self.n_jobs, n_items * self._seconds_per_item), setting=setting)

    def _assign(self, X: Any) -> tuple[Array, Array]:
        check_is_fitted(self, "labels_")
        values = self._checked(X, reset=False)
        prints = fingerprints(values)
        if np.array_equal(prints, self._prints):
            return self.labels_.copy(), self.memberships_.copy()
        order = np.argsort(self._prints, kind="stable")
        seen = order[np.searchsorted(self._prints[order], prints).clip(max=len(order) - 1)]
        labels, memberships = self.labels_[seen], self.memberships_[seen]
        if len(new := np.flatnonzero(self._prints[seen] != prints)):
            run = self._later_run(len(new))
            memberships[new] = run.stage("predict", self._predictor, values[new], self.memberships_)
            labels[new] = _strongest(memberships[new])
        return labels, memberships

    def predict(self, X: Any) -> Array:
        """Return the cluster of each row of `X`. A training item gets its entry of `labels_`.

        With a precomputed metric or affinity, `X` is (new items, training items).
        """
        return self._assign(X)[0]

    def predict_proba(self, X: Any) -> Array:
        """Return memberships of shape (items, n_clusters_); a row of zeros goes with the label −1."""
        return self._assign(X)[1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self._pairwise
        return tags


def _strongest(memberships: Array) -> Array:
    return np.where(memberships.any(axis=1), memberships.argmax(axis=1), -1)
