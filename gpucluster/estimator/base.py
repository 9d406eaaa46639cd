"""What the estimators share: the fit, the attributes that are views of its tree, and prediction."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import pairwise, settings
from gpucluster.estimator.former_names import register_former_names, tree_of_former_state
from gpucluster.estimator.items import checked_items
from gpucluster.estimator.method import Method
from gpucluster.estimator.prediction import Predictor, predictor_for, strongest
from gpucluster.execution.checkpoints import Store, enclosing_folder
from gpucluster.execution.costs import cpu_seconds_to_cluster
from gpucluster.execution.progress import Progress
from gpucluster.execution.run import Run
from gpucluster.graph.copies import fingerprints
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import Rows, embed_once, look
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Anywhere, Host, fetch, take_rows
from gpucluster_backends.findings import Findings

_NO_EFFECT_ON_RESULT = ("backend", "n_jobs", "verbose")

register_former_names()


class Clusterer(Method, ClusterMixin, BaseEstimator):
    """A method as a scikit-learn estimator. A subclass adds the attributes that come from its details."""

    _tree: ClusterTree

    def _check_values(self, X: Any) -> Anywhere:
        return checked_items(self, X, reset=True)

    def _check_given(self, n_items: int, **given: Any) -> dict[str, Any]:
        """Check what else `fit` was given for each item."""
        return given

    def _check_new(self, X: Any) -> Anywhere:
        """Check new items against the fit, and return them on the host."""
        check_is_fitted(self, "labels_")
        values = fetch(checked_items(self, X, reset=False))
        if not self.takes_pairs:
            return values
        values = values.astype(float, copy=False)
        if self._from_correlations:
            values = pairwise.correlation_distances(values)
        return pairwise.checked_pairwise(values, Findings(), square=False)

    def _start(self, rows: Rows, given: dict[str, Any], findings: Findings) -> Run:
        """Choose the backend and the seed, and open the checkpoint if there is one."""
        seconds = cpu_seconds_to_cluster(rows.values)
        progress = Progress() if self.verbose else None
        run = Run.start(self.backend, self.n_jobs, seconds, progress=progress, findings=findings)
        run.seed = settings.seed_of(self.random_state)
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
        rows = self.check_rows(X, findings)
        n_items = rows.values.shape[0]
        if sample_weight is not None:
            rows = rows._replace(weights=settings.per_item("sample_weight", sample_weight, n_items))
        given = self._check_given(n_items, **given)
        run = self._start(rows, given, findings)
        with run.backend.active(), run.on_host("bookkeeping"):
            plan = self.plan(rows, run.seed, **given)
            tree = look(run, rows, plan)
            embedding = embed_once(run, rows, plan.embedding)
            self._predictor = self._predictor_for(embedding)
            self._tree = tree if rows.weights is None else self._place_weightless(run, tree, rows)
            self._prints = embedding.prints
            self._from_correlations = rows.from_correlations
            self.labels_ = self._tree.labels
            self.memberships_ = self._tree.memberships
            self.n_clusters_ = self._tree.n_clusters
            self._read_details()
        del rows, embedding  # so that their device memory is given back too
        self.backend_ = run.backend.name
        self.stages_ = run.stages
        run.backend.release()
        return self

    def _place_weightless(self, run: Run, tree: ClusterTree, rows: Rows) -> ClusterTree:
        """Items of weight 0 take no part in the fit, and are then assigned as new ones are."""
        idle = np.flatnonzero((rows.weights == 0) & (tree.labels < 0))
        if not len(idle):
            return tree
        values = take_rows(rows.values, idle)
        tree.memberships[idle] = run.stage("predict", self._predictor, values, tree.memberships)
        tree.labels[idle] = strongest(tree.memberships[idle])
        return tree.numbered_by_size()

    def _predictor_for(self, embedding: Embedding) -> Predictor:
        return predictor_for(embedding)

    def _read_details(self) -> None:
        """Set those of the method's own attributes that cost nothing more."""

    def _former_details(self, state: dict[str, Any]) -> Any:
        """Gather the details from a pickle of release 0.4 or earlier, which kept them as attributes."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "labels_" in state and "_tree" not in state:
            start_run = partial(Run.after, self.backend, self.backend_, self.n_jobs)
            details = self._former_details(state)
            self._tree = tree_of_former_state(state, start_run, details, is_tested=not self.finds_modules)

    def _later_run(self) -> Run:
        return Run.after(self.backend, self.backend_, self.n_jobs)

    @property
    def levels_(self) -> Host:
        """(levels, items): nested partitions from coarse to fine, with `labels_` among them."""
        return self._tree.levels

    @property
    def splits_(self) -> pd.DataFrame:
        """A row for each split in `levels_`, with its separation, and its p-value against one cloud."""
        return self._tree.splits

    @property
    def reason(self) -> str:
        """The part of `explanation_` that needs no p-values."""
        return self._tree.reason

    @property
    def explanation_(self) -> str:
        """How many clusters are separate groups, and then why there is this number of them."""
        return self._tree.explanation

    @property
    def groups_(self) -> Host | None:
        """The level at which deep valleys set all parts apart. None where there are no distances."""
        return self._tree.groups

    def _assign(self, X: Any) -> tuple[Host, Host]:
        values = self._check_new(X)
        prints = fingerprints(values)
        if np.array_equal(prints, self._prints):
            return self.labels_.copy(), self.memberships_.copy()
        order = np.argsort(self._prints, kind="stable")
        seen = order[np.searchsorted(self._prints[order], prints).clip(max=len(order) - 1)]
        labels, memberships = self.labels_[seen], self.memberships_[seen]
        if len(new := np.flatnonzero(self._prints[seen] != prints)):
            run = self._later_run()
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
