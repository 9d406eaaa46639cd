"""Prepare measurements for clustering: missing values, log, variable features, scaling, components."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import settings
from gpucluster.estimator.former_names import register_former_names
from gpucluster.estimator.items import checked_items
from gpucluster.execution.costs import stored_entries
from gpucluster.execution.run import Run
from gpucluster.preparation.batches import Design, batch_codes
from gpucluster.preparation.blocks import row_major
from gpucluster.preparation.cytometry import Cofactor, check_cofactor, marker_channels, overview_of_channels
from gpucluster.preparation.detection import Overview
from gpucluster.preparation.learning import WantedSteps
from gpucluster.preparation.pipeline import Prepared, apply_steps, corrected, prepare
from gpucluster.preparation.presets import PRESETS, PresetName
from gpucluster_backends.arrays import Anywhere, Host, fetch, is_on_device, is_sparse
from gpucluster_backends.selection import parse_backend

register_former_names()


@dataclass(kw_only=True, eq=False, repr=False)
class Preparation(TransformerMixin, BaseEstimator):
    """Prepare items × features for clustering. The steps run in the order of the parameters.

    A step left at None follows the preset. The result is of the input's kind: sparse, CuPy or float32.
    Sparse input is centred only if the items are standardised too, since no distance can tell otherwise.
    That fills in its zeros, so give `n_components` for very many items.

    Parameters
    ----------
    preset : None, "expression", "genes", "cytometry", "proteomics" or "scaled"
        None only imputes. "expression" takes logs of raw data, keeps the 2000 most variable
        features, centres them, and standardises the items.
        The manual's page on preparation describes the others.
    max_missing : float
        Features with a larger share of missing values are dropped; the other gaps are filled with
        the feature's mean plus the item's mean offset.
    log : bool, "auto" or None
        log2(1 + x). Counts are first scaled to equal totals. Where there are negative values,
        their median size is taken as the noise floor and smaller values are raised to it.
    n_features : int or None
        Keep this many of the most variable features; 0 keeps all.
    center, scale : bool or None
        Give each feature mean 0, and variance 1. With `scale=None`, "expression" divides the logs of counts
        by the fourth root of their standard deviation.
    standardize_items : bool or None
        Give each item mean 0 and length 1, so that Euclidean distance measures correlation.
    n_components : int or None
        Replace the features by this many principal components.
    cofactor : float, list, dict or None
        For cytometry, which it implies: arcsinh(x / cofactor) comes before all other steps. Give one for
        all channels, one for each, or some by name. None follows the instrument.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        Where the work runs.

    Attributes
    ----------
    steps_ : list of str
        What was done, a sentence for each step.
    features_ : array of shape (kept features,)
        The numbers of the input's features that were kept.

    Examples
    --------
    >>> Preparation().fit_transform([[1.0, 2.0], [3.0, float("nan")], [5.0, 6.0]]).tolist()
    [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]
    """

    preset: PresetName | None = None
    max_missing: float = 0.5
    log: bool | Literal["auto"] | None = None
    n_features: int | None = None
    center: bool | None = None
    scale: bool | None = None
    standardize_items: bool | None = None
    n_components: int | None = None
    cofactor: Cofactor | None = None
    backend: str = "auto"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_measures": None, "_conversion": None} | state)  # release 0.3 had neither

    @property
    def _preset(self) -> str:
        return self.preset or ("none" if self.cofactor is None else "cytometry")

    def wanted_steps(self) -> WantedSteps:
        """Check the settings, and fill in those that follow the preset."""
        parse_backend(self.backend)
        settings.one_of("preset", self.preset, (None, *PRESETS))
        settings.one_of("log", self.log, (None, True, False, "auto"))
        settings.number("max_missing", self.max_missing, 0, 1)
        settings.whole("n_features", self.n_features, 0, optional=True)
        settings.whole("n_components", self.n_components, 1, optional=True)
        for name in ("center", "scale", "standardize_items"):
            settings.one_of(name, getattr(self, name), (None, True, False))
        if self.cofactor is not None:
            check_cofactor(self.cofactor, self._preset, self.log)
        return PRESETS[self._preset].wanted_steps(self)

    def fit(self, X: Any, y: None = None, batch: Any = None) -> Self:
        """Learn the steps from `X`.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            It may hold NaN.
        y : None
            Ignored.
        batch : sequence of shape (items,) or None
            Each item's batch. Their differences are removed from the fitted items.

        Returns
        -------
        self

        Examples
        --------
        >>> Preparation(n_features=1).fit([[1.0, 0.0], [1.1, 5.0], [0.9, 9.0]]).features_.tolist()
        [1]
        """
        self._learn(X, batch)
        return self

    def fit_transform(self, X: Any, y: None = None, batch: Any = None) -> Any:
        """Learn the steps from `X`, and return it prepared.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            It may hold NaN.
        y : None
            Ignored.
        batch : sequence of shape (items,) or None
            Each item's batch. Their differences are removed from the fitted items.

        Returns
        -------
        array or sparse matrix of shape (items, kept features or components)

        Examples
        --------
        >>> Preparation(center=True).fit_transform([[1.0], [3.0]]).tolist()
        [[-1.0], [1.0]]
        """
        values, prepared = self._learn(X, batch)
        return _as_given(prepared.values, values, keep_sparse=self.n_components is None)

    def transform(self, X: Any) -> Any:
        """Apply the learnt steps. New items have no batch, so they are not corrected for one.

        Parameters
        ----------
        X : array, DataFrame, sparse matrix or AnnData object of shape (items, features)
            It may hold NaN.

        Returns
        -------
        array or sparse matrix of shape (items, kept features or components)

        Examples
        --------
        >>> Preparation(center=True).fit([[1.0], [3.0]]).transform([[10.0]]).tolist()
        [[8.0]]
        """
        check_is_fitted(self, "steps_")
        values = checked_items(self, X, reset=False, allow_nan=True)
        if not self._steps.dense and not hasattr(values, "tocsr"):
            values = sparse.csr_array(fetch(values))
        run = self._run(values)
        with run.backend.active():
            own = _own(run, values, self._measures)
            if self._conversion is not None:
                own = run.stage("preparation", self._conversion.applied, own)
            prepared, _ = apply_steps(run, own, self._steps, self._projection)
            return _as_given(prepared, values, keep_sparse=self._sparse and self.n_components is None)

    def _run(self, values: Anywhere) -> Run:
        seconds = np.inf if is_on_device(values) else 5e-8 * stored_entries(values)
        return Run.start(self.backend, None, seconds)

    def _learn(self, X: Any, batch: Any) -> tuple[Anywhere, Prepared]:
        wanted = self.wanted_steps()
        values = checked_items(self, X, reset=True, allow_nan=True)
        batches = None if batch is None else batch_codes(fetch(batch), values.shape[0])
        run = self._run(values)
        with run.backend.active():
            preset, overview, said = PRESETS[self._preset], None, list[str]()
            if preset.conversion:
                names = getattr(self, "feature_names_in_", [f"x{at}" for at in range(values.shape[1])])
                overview = replace(Overview.of(values), features=list(names))
            self._measures: Host | None = None
            if overview and self._preset == "cytometry":
                used, said = marker_channels(overview)
                self._measures = used if said else None
            own = _own(run, values, self._measures)
            if overview and self._preset == "cytometry":
                overview = overview_of_channels(overview, used, own, self.cofactor)
            prepared = prepare(run, own, preset, wanted, overview, self.n_components)
            if batches is not None:
                prepared = corrected(run, prepared, Design([batches]))
        self._steps = prepared.steps
        self._projection = prepared.projection
        self._sparse = hasattr(values, "tocsr")
        self._conversion, kept = prepared.conversion, prepared.steps.features
        self.steps_ = said + prepared.sentences
        self.features_ = kept if self._measures is None else self._measures[kept]
        return values, prepared

    def get_feature_names_out(self, input_features: Any = None) -> Host:
        """Name the features that `transform` returns.

        Parameters
        ----------
        input_features : sequence of str or None
            None takes the names that `fit` saw.

        Returns
        -------
        array of shape (kept features or components,)

        Examples
        --------
        >>> Preparation().fit([[1.0, 0.0], [2.0, 5.0]]).get_feature_names_out(["a", "b"]).tolist()
        ['a', 'b']
        """
        check_is_fitted(self, "steps_")
        if self._projection is not None:
            return np.array([f"PC{number + 1}" for number in range(len(self._projection.variances))], object)
        names = getattr(self, "feature_names_in_", [f"x{number}" for number in range(self.n_features_in_)])
        return np.asarray(names if input_features is None else input_features, object)[self.features_]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags


def _own(run: Run, values: Anywhere, columns: Host | None) -> Anywhere:
    """Return device input in the backend's own form, and host input stored by rows."""
    if columns is not None:
        values = fetch(values)[:, columns]
    if not is_on_device(values):
        return run.host_stage("preparation", row_major, values)
    return run.stage("preparation", lambda backend: backend.adopt(values))


def _as_given(prepared: Anywhere, given: Anywhere, *, keep_sparse: bool) -> Any:
    """Return the result where the input lived, and as a sparse matrix if that was one."""
    if is_on_device(given) and is_on_device(prepared):
        return prepared.for_users() if is_sparse(prepared) else prepared
    prepared = fetch(prepared)
    if not (keep_sparse and hasattr(given, "tocsr")) or is_sparse(prepared):
        return prepared
    n_items, n_features = prepared.shape
    index = np.int32 if prepared.size < 2**31 else np.int64
    columns = np.tile(np.arange(n_features, dtype=index), n_items)
    starts = np.arange(n_items + 1, dtype=index) * n_features
    return sparse.csr_array((prepared.ravel(), columns, starts), prepared.shape)
