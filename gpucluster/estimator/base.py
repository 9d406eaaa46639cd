"""What the estimators share: the checks before a fit, the numbering after it, and prediction."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

from gpucluster.estimator import pairwise, settings
from gpucluster.estimator.items import checked_items, stored_entries
from gpucluster.estimator.prediction import Predictor, predictor_for, strongest
from gpucluster.estimator.sample import Clustering, Sample, SampleSettings, heaps_of_copies, sample_of
from gpucluster.execution.checkpoints import Store
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.copies import fingerprints
from gpucluster.graph.metrics import METRICS
from gpucluster.graph.neighbors import SEARCHES
from gpucluster.graph.partitions import renumbered, size_order
from gpucluster.structure.levels import PlacedItems, levels_of
from gpucluster.structure.significance import described_splits, splits_of
from gpucluster_backends.arrays import Anywhere, Host, fetch, is_on_device, take_rows
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import R
from gpucluster_backends.selection import parse_backend, select_backend

_NO_EFFECT_ON_RESULT = ("backend", "n_jobs", "verbose")
_SECONDS_PER_ITEM = 6e-5
"""A rough cost of a fit on a CPU, for `backend="auto"`."""

SharedSamples = dict[SampleSettings, Sample]


class Clusterer(ClusterMixin, BaseEstimator):
    """A method extends `check_settings`, and supplies `_sample_settings`, `_cluster`, `_publish_details`."""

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

    _shared: SharedSamples | None = None

    def check_settings(self) -> None:
        """Raise a ValueError that names the first setting at fault."""
        settings.whole("n_clusters", self.n_clusters, 1, optional=True)
        settings.whole("n_neighbors", self.n_neighbors, 1, optional=True)
        settings.one_of("metric", self.metric, METRICS)
        settings.one_of("neighbor_search", self.neighbor_search, SEARCHES)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, int | np.integer) or self.n_jobs == 0):
            raise InputError(f"n_jobs must be a whole number other than 0, or None, not {self.n_jobs!r}.")
        if not isinstance(self.metric_params, dict | None):
            raise InputError(f"metric_params must be a dict or None, not {self.metric_params!r}.")
        parse_backend(self.backend)

    def _checked_given(self, values: Anywhere, given: dict[str, Any]) -> dict[str, Any]:
        """Check the input against the settings, and what else `fit` was given for each item."""
        return given

    def _sample_settings(self) -> SampleSettings:
        raise NotImplementedError

    def _cluster(self, run: Run, sample: Sample, seed: int, **given: Any) -> Clustering:
        """Run the method on a sample of two or more items."""
        raise NotImplementedError

    def _publish_details(self, details: Any, sample: Sample, order: Host) -> None:
        """Set the method's own attributes, in the final cluster `order`.

        `details` is None if it did not run.
        """
        raise NotImplementedError

    @property
    def takes_pairs(self) -> bool:
        """Whether X is items × items."""
        return "precomputed" in (self.affinity, self.metric)

    @property
    def _chooses_freely(self) -> bool:
        """Whether no rule was asked for by name, so that similarities need not be taken as a graph."""
        return getattr(self, "selection", None) == "auto"

    def _checked(self, X: Any, *, reset: bool) -> Anywhere:
        values = checked_items(self, X, reset=reset)
        if reset:
            self._from_correlations = False
        if not self.takes_pairs:
            return values
        values = fetch(values).astype(float, copy=False)
        if reset and self.affinity == "precomputed":
            self._from_correlations = pairwise.has_signed_correlations(values) or (
                self._chooses_freely and pairwise.has_positive_correlations(values)
            )
        if self._from_correlations:
            values = pairwise.correlation_distances(values)
        return pairwise.checked_pairwise(values, square=reset, distances=self.affinity != "precomputed")

    def _start(self, values: Anywhere, given: dict[str, Any]) -> tuple[Run, int]:
        """Choose the backend and the seed, and open the checkpoint if there is one."""
        seconds = (
            np.inf
            if is_on_device(values)
            else values.shape[0] * _SECONDS_PER_ITEM + stored_entries(values) * 1e-7
        )
        backend = select_backend(self.backend, self.n_jobs, seconds)
        seed = int(check_random_state(self.random_state).randint(2**31))
        identity = {
            name: value
            for name, value in self.get_params(deep=False).items()
            if name not in _NO_EFFECT_ON_RESULT
        }
        store = Store.open(type(self).__name__, (values, given), identity, seed)
        run = Run(backend, setting=self.backend, store=store, verbose=bool(self.verbose))
        return run, store.seed if store else seed

    def _sample(self, run: Run, values: Anywhere, weights: Host | None) -> Sample:
        wanted = self._sample_settings()
        if self._from_correlations:
            wanted = wanted._replace(metric="precomputed", kind="items")
        shared = {} if self._shared is None else self._shared
        if wanted not in shared:
            shared[wanted] = sample_of(run, values, weights, wanted, self.metric_params)
        return shared[wanted]

    def _fit(self, X: Any, sample_weight: Any = None, **given: Any) -> Self:
        self.check_settings()
        values = self._checked(X, reset=True)
        n_items = values.shape[0]
        weights = (
            None
            if sample_weight is None
            else settings.per_item("sample_weight", fetch(sample_weight), n_items)
        )
        if (self.n_clusters or 1) > n_items:
            raise InputError(f"n_clusters={self.n_clusters} is more than the {n_items} items. Lower it.")
        require_memory(24 * n_items * (self.n_clusters or 1), "The table of memberships", "Lower n_clusters.")
        given = self._checked_given(values, given)
        run, seed = self._start(values, {"weights": weights, **given})
        with run.backend.active(), run.on_host("bookkeeping"):
            sample = self._sample(run, values, weights)
            found = heaps_of_copies(sample, self.n_clusters) or self._cluster(run, sample, seed, **given)
            self._publish(run, sample, found, weights)
        del sample, found  # so that their device memory is given back too
        self.backend_, self.stages_ = run.backend.name, run.stages
        run.backend.release()
        return self

    def _publish(self, run: Run, sample: Sample, found: Clustering, weights: Host | None) -> None:
        labels, memberships = sample.spread(found.labels), sample.spread(found.memberships, 0)
        memberships[labels < 0] = 0
        self._prints, self._predictor = sample.prints, self._predictor_for(sample)
        if weights is not None and len(idle := np.flatnonzero((weights == 0) & (labels < 0))):
            memberships[idle] = run.stage(
                "predict", self._predictor, take_rows(sample.values, idle), memberships
            )
            labels[idle] = strongest(memberships[idle])
        order = size_order(labels)
        self.labels_, self.n_clusters_ = renumbered(labels, order), len(order)
        unchanged = np.array_equal(order, np.arange(memberships.shape[1]))
        self.memberships_ = memberships if unchanged else np.take(memberships, order, axis=1)
        self._reason, self._placed = found.explanation, sample.placed()
        graph = None if found.graph is None else found.graph.summary()
        self._levels = Deferred(levels_of, self._placed, graph, self.labels_, self.memberships_)
        self._splits: pd.DataFrame | None = None
        self._publish_details(found.details, sample, order)

    def _predictor_for(self, sample: Sample) -> Predictor:
        return predictor_for(sample)

    def _later_run(self, n_items: int) -> Run:
        """Return a run for work after the fit. A fit that fell back to the CPU does not warn again."""
        setting = "cpu" if self.backend_ == "cpu" else self.backend.replace("auto", "cuda")
        return Run(select_backend(setting, self.n_jobs, n_items * _SECONDS_PER_ITEM), setting=setting)

    def _now(self, deferred: Deferred[R]) -> R:
        return deferred.get(lambda: self._later_run(len(self.labels_)))

    @property
    def levels_(self) -> Host:
        """(levels, items): nested partitions from coarse to fine, with `labels_` among them."""
        return self._now(self._levels)

    @property
    def splits_(self) -> pd.DataFrame:
        """A row for each split in `levels_`, with its p-value against one continuous cloud."""
        if self._splits is None:
            self._splits = self._now(Deferred(splits_of, self._tested, self.levels_, self.labels_))
        return self._splits

    @property
    def _tested(self) -> PlacedItems:
        """The items as the test of the splits sees them."""
        return self._placed

    @property
    def reason(self) -> str:
        """The part of `explanation_` that needs no p-values."""
        return self._reason

    @property
    def finds_the_number(self) -> bool:
        """Whether the number of clusters is left to the default rule, so that a second look may add some."""
        limited = getattr(self, "max_clusters", None) or (getattr(self, "resolution", None) or 1) < 1
        return bool(getattr(self, "_follows_default_rule", False)) and not limited

    @property
    def explanation_(self) -> str:
        """Why this number of clusters, the runner-up, and which of the splits are gaps."""
        return " ".join([self._reason, *described_splits(self.splits_, self.levels_, self.labels_)])

    def _assign(self, X: Any) -> tuple[Host, Host]:
        check_is_fitted(self, "labels_")
        values = fetch(self._checked(X, reset=False))
        prints = fingerprints(values)
        if np.array_equal(prints, self._prints):
            return self.labels_.copy(), self.memberships_.copy()
        order = np.argsort(self._prints, kind="stable")
        seen = order[np.searchsorted(self._prints[order], prints).clip(max=len(order) - 1)]
        labels, memberships = self.labels_[seen], self.memberships_[seen]
        if len(new := np.flatnonzero(self._prints[seen] != prints)):
            run = self._later_run(len(new))
            memberships[new] = run.stage("predict", self._predictor, values[new], self.memberships_)
            labels[new] = strongest(memberships[new])
        return labels, memberships

    def predict(self, X: Any) -> Host:
        """Return the cluster of each row of `X`. A training item gets its entry of `labels_`.

        With a precomputed metric or affinity, `X` is (new items, training items).
        """
        return self._assign(X)[0]

    def predict_proba(self, X: Any) -> Host:
        """Return memberships of shape (items, n_clusters_); a row of zeros goes with the label −1."""
        return self._assign(X)[1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.takes_pairs
        return tags


def fit_together(models: Iterable[Clusterer], X: Any) -> None:
    """Fit estimators of one metric to one X. They find the components, neighbours and gaps once for all."""
    shared: SharedSamples = {}
    for model in models:
        model._shared = shared
        try:
            model.fit(X)
        finally:
            del model._shared


def levels_and_splits(run: Run, model: Clusterer) -> tuple[Host, pd.DataFrame]:
    """Find a fitted estimator's `levels_` and `splits_` as stages of `run`."""
    with run.on_host("levels"):
        levels = model._levels.get(lambda: run)
    with run.on_host("significance"):
        model._splits = splits_of(run, model._tested, levels, model.labels_)
    return levels, model._splits


def placed_items(model: Clusterer) -> PlacedItems:
    """Return the items in the space where a fitted estimator clustered them."""
    return model._placed
