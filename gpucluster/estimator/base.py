"""What the estimators share: the checks before a fit, the numbering after it, and prediction."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

from gpucluster.estimator import pairwise, settings
from gpucluster.estimator.former_names import register_former_names
from gpucluster.estimator.items import checked_items
from gpucluster.estimator.prediction import Predictor, predictor_for, strongest
from gpucluster.execution.checkpoints import Store, enclosing_folder
from gpucluster.execution.costs import SECONDS_PER_ITEM, cpu_seconds_to_cluster
from gpucluster.execution.deferred import Deferred
from gpucluster.execution.run import Run
from gpucluster.graph.copies import fingerprints
from gpucluster.graph.metrics import METRICS
from gpucluster.graph.neighbors import SEARCHES
from gpucluster.structure.claims import find_groups, state_claims
from gpucluster.structure.decision import CountSettings
from gpucluster.structure.embedding import (
    Embedding,
    EmbeddingRules,
)
from gpucluster.structure.levels import levels_of
from gpucluster.structure.look import Look, Method, NamedRule, Rows, Rules, look, number_by_size
from gpucluster.structure.significance import splits_of
from gpucluster_backends.arrays import Anywhere, Host, fetch, take_rows
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import R
from gpucluster_backends.selection import parse_backend

_NO_EFFECT_ON_RESULT = ("backend", "n_jobs", "verbose")

register_former_names()


class Clusterer(ClusterMixin, BaseEstimator):
    """A method extends `check_settings`, and supplies `_method` and `_publish_details`."""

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

    def check_settings(self) -> None:
        """Raise a ValueError that names the first setting at fault."""
        settings.whole("n_clusters", self.n_clusters, 1, optional=True)
        settings.whole("n_neighbors", self.n_neighbors, 1, optional=True)
        settings.one_of("metric", self.metric, METRICS)
        settings.one_of("neighbor_search", self.neighbor_search, SEARCHES)
        settings.threads(self.n_jobs)
        if not isinstance(self.metric_params, dict | None):
            raise InputError(f"metric_params must be a dict or None, not {self.metric_params!r}.")
        parse_backend(self.backend)

    def _checked_given(self, values: Anywhere, given: dict[str, Any]) -> dict[str, Any]:
        """Check the input against the settings, and what else `fit` was given for each item."""
        return given

    @property
    def _drops_noise(self) -> bool:
        """Whether the method works on the principal components that stand above noise."""
        return False

    def _method(self, seed: int, **given: Any) -> Method | NamedRule:
        """Return the steps that the settings ask for. They will get two or more items."""
        raise NotImplementedError

    def _publish_details(self, found: Look) -> None:
        """Set the method's own attributes. `found.details` is None if the method did not run."""
        raise NotImplementedError

    @property
    def takes_pairs(self) -> bool:
        """Whether X is items × items."""
        return "precomputed" in (self.affinity, self.metric)

    @property
    def _chooses_freely(self) -> bool:
        """Whether no rule was asked for by name, so that similarities need not be taken as a graph."""
        return getattr(self, "selection", None) == "auto"

    def _checked(self, X: Any, findings: Findings, *, reset: bool) -> Anywhere:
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
        return pairwise.checked_pairwise(
            values, findings, square=reset, distances=self.affinity != "precomputed"
        )

    def check_input(
        self, X: Any, findings: Findings, sample_weight: Any = None, **given: Any
    ) -> tuple[Rows, dict[str, Any]]:
        """Check the settings and the input. Return its rows, and what else was given for each of them."""
        self.check_settings()
        values, weights = self._checked(X, findings, reset=True), None
        n_items = values.shape[0]
        if sample_weight is not None:
            weights = settings.per_item("sample_weight", fetch(sample_weight), n_items)
        if (self.n_clusters or 1) > n_items:
            raise InputError(f"n_clusters={self.n_clusters} is more than the {n_items} items. Lower it.")
        require_memory(24 * n_items * (self.n_clusters or 1), "The table of memberships", "Lower n_clusters.")
        return Rows(values, weights, {}), self._checked_given(values, given)

    def draw_seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    def plan_look(self, seed: int, **given: Any) -> tuple[Method | NamedRule, Rules]:
        """Say what `look` is to do with the input that was checked last."""
        kind: Any = {"precomputed": "similarities", "labelings": "labelings"}.get(self.affinity, "items")
        embedding = EmbeddingRules(
            kind, self.metric, self.metric_params, kind == "items" and self._drops_noise, self.n_clusters
        )
        if self._from_correlations:  # they have been turned into distances
            embedding = embedding._replace(kind="items", metric="precomputed")
        counts = CountSettings(*(getattr(self, name, None) for name in CountSettings._fields))
        return self._method(seed, **given), Rules(embedding, self.n_neighbors, self.neighbor_search, counts)

    def _start(self, rows: Rows, given: dict[str, Any], findings: Findings) -> Run:
        """Choose the backend and the seed, and open the checkpoint if there is one."""
        seconds = cpu_seconds_to_cluster(rows.values)
        run = Run.start(self.backend, self.n_jobs, seconds, verbose=bool(self.verbose), findings=findings)
        run.seed = self.draw_seed()
        if folder := enclosing_folder():
            decisive = {
                name: value
                for name, value in self.get_params(deep=False).items()
                if name not in _NO_EFFECT_ON_RESULT
            }
            parts = {"input": (rows.values, {"weights": rows.weights, **given}), "settings": decisive}
            run.store = Store(folder, type(self).__name__, parts, run.seed)
            run.seed = run.store.seed
        return run

    def _fit(self, X: Any, sample_weight: Any = None, **given: Any) -> Self:
        findings = Findings()
        rows, given = self.check_input(X, findings, sample_weight, **given)
        run = self._start(rows, given, findings)
        with run.backend.active(), run.on_host("bookkeeping"):
            found = look(run, rows, *self.plan_look(run.seed, **given))
            if rows.weights is not None:
                found = self._place_weightless(run, found, rows.weights)
            self.publish(found)
        del rows, found  # so that their device memory is given back too
        self.backend_, self.stages_ = run.backend.name, run.stages
        run.backend.release()
        return self

    def _place_weightless(self, run: Run, found: Look, weights: Host) -> Look:
        """Items of weight 0 take no part in the fit, and are then assigned as new ones are."""
        idle = np.flatnonzero((weights == 0) & (found.labels < 0))
        if not len(idle):
            return found
        predictor, values = self._predictor_for(found.embedding), take_rows(found.embedding.values, idle)
        found.memberships[idle] = run.stage("predict", predictor, values, found.memberships)
        found.labels[idle] = strongest(found.memberships[idle])
        return number_by_size(found)

    def publish(self, found: Look) -> None:
        """Set the fitted attributes from a look. Levels and their tests wait until they are asked for."""
        self.labels_, self.memberships_, self.n_clusters_ = found.labels, found.memberships, len(found.order)
        self._prints, self._predictor = found.embedding.prints, self._predictor_for(found.embedding)
        self._reason, self._placed = found.reason, found.embedding.placed()
        self._levels = Deferred(levels_of, self._placed, found.graph, self.labels_, self.memberships_)
        self._splits: pd.DataFrame | None = None
        self._publish_details(found)

    def _predictor_for(self, embedding: Embedding) -> Predictor:
        return predictor_for(embedding)

    def _later_run(self, n_items: int) -> Run:
        """Return a run for work after the fit. A fit that fell back to the CPU does not warn again."""
        setting = "cpu" if self.backend_ == "cpu" else self.backend.replace("auto", "cuda")
        return Run.start(setting, self.n_jobs, n_items * SECONDS_PER_ITEM)

    def _now(self, deferred: Deferred[R]) -> R:
        return deferred.get(lambda: self._later_run(len(self.labels_)))

    @property
    def levels_(self) -> Host:
        """(levels, items): nested partitions from coarse to fine, with `labels_` among them."""
        return self._now(self._levels)

    @property
    def splits_(self) -> pd.DataFrame:
        """A row for each split in `levels_`, with its separation, and its p-value against one cloud."""
        if self._splits is None or "separation" not in self._splits:  # release 0.3 pickled none
            tested = self._placed._replace(space=None) if self.finds_modules else self._placed
            self._splits = self._now(Deferred(splits_of, tested, self.levels_, self.labels_))
        return self._splits

    @property
    def finds_modules(self) -> bool:
        """Whether clusters are picked from a background for being tight.

        Even chance ones would pass the test of a split, so they are not tested.
        """
        return False

    @property
    def reason(self) -> str:
        """The part of `explanation_` that needs no p-values."""
        return self._reason

    @property
    def follows_default_rule(self) -> bool:
        return False

    @property
    def finds_the_number(self) -> bool:
        """Whether the number of clusters is left to the default rule, so that a second look may add some."""
        limited = getattr(self, "max_clusters", None) or (getattr(self, "resolution", None) or 1) < 1
        return self.follows_default_rule and not limited and not self.n_clusters

    @property
    def explanation_(self) -> str:
        """How many clusters are separate groups, and then why there is this number of them."""
        return f"{state_claims(self.splits_, self.levels_, self.labels_)} In detail: {self._reason}"

    @property
    def groups_(self) -> Host | None:
        """The level at which deep valleys set all parts apart. None where there are no distances."""
        return find_groups(self.splits_, self.levels_, self.labels_)

    def _assign(self, X: Any) -> tuple[Host, Host]:
        check_is_fitted(self, "labels_")
        values = fetch(self._checked(X, Findings(), reset=False))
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
        """Return the cluster of each row: by the vote of its nine nearest items, unless it was fitted.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            With a precomputed metric or affinity it is (new items, training items).

        Returns
        -------
        array of shape (items,)

        Examples
        --------
        >>> from gpucluster import MacrostateClustering
        >>> model = MacrostateClustering().fit([[0], [1], [2], [50], [51], [52]])
        >>> model.predict([[50], [0]]).tolist()
        [1, 0]
        """
        return self._assign(X)[0]

    def predict_proba(self, X: Any) -> Host:
        """Return each row's memberships. A row of zeros goes with the label −1.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            With a precomputed metric or affinity it is (new items, training items).

        Returns
        -------
        array of shape (items, clusters)

        Examples
        --------
        >>> from gpucluster import MacrostateClustering
        >>> model = MacrostateClustering().fit([[0], [1], [2], [50], [51], [52]])
        >>> model.predict_proba([[50]]).round(3).tolist()
        [[0.0, 1.0]]
        """
        return self._assign(X)[1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.takes_pairs
        return tags
