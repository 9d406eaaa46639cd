"""Prepare measurements for clustering: missing values, log, variable features, scaling, components."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpucluster.estimator import settings
from gpucluster.estimator.items import checked_items
from gpucluster.graph.spaces import DenseSpace, SparseSpace
from gpucluster.preparation.principal import principal_components
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.protocol import Array

_PRESETS: dict[str | None, dict[str, Any]] = {
    None: {"log": False, "n_features": 0, "center": False, "scale": False, "standardize_items": False},
    "expression": {
        "log": "auto",
        "n_features": 2000,
        "center": True,
        "scale": False,
        "standardize_items": True,
    },
}
_SAMPLED = 500_000


def _entries(values: Array) -> Array:
    entries = values.data if sparse.issparse(values) else values.ravel()
    entries = entries[:: (len(entries) // _SAMPLED) | 1]
    return entries[~np.isnan(entries)]


def _are_counts(values: Array) -> bool:
    entries = _entries(values)
    zeros = sparse.issparse(values) or (len(entries) and np.mean(entries == 0) > 0.1)
    return bool(
        zeros and len(entries) and entries.min() >= 0 and entries.max() > 10 and (entries % 1 == 0).all()
    )


def looks_raw(values: Array) -> bool:
    """Tell raw intensities and counts, with their long upper tail, from logs and ratios."""
    if not len(entries := _entries(values)):
        return False
    low, middle, high = np.quantile(entries, [0.01, 0.5, 0.99])
    return _are_counts(values) or bool(high > 100 and middle >= 0 and high - middle > 3 * (middle - low))


def missing_shares(values: Array, axis: int) -> Array:
    """Return the share of missing values in each column (axis 0) or row (axis 1)."""
    if sparse.issparse(values):
        gaps = sparse.csr_array((np.isnan(values.data), values.indices, values.indptr), values.shape)
        return gaps.sum(axis=axis) / values.shape[axis]
    return np.isnan(values).mean(axis=axis)


def column_moments(values: Array) -> tuple[Array, Array]:
    """Return each column's mean and variance."""
    if not sparse.issparse(values):
        return values.mean(axis=0), values.var(axis=0)
    means = values.mean(axis=0)
    return means, np.maximum(values.multiply(values).mean(axis=0) - means**2, 0)


class Preparation(TransformerMixin, BaseEstimator):
    """Prepare items × features for clustering. The steps run in the order of the parameters.

    A step left at None follows the preset. Sparse input stays sparse: it is scaled but not centred,
    which no Euclidean distance can tell.

    Parameters
    ----------
    preset : None or "expression"
        None only imputes. "expression" takes logs of raw data, keeps the 2000 most variable
        features, centres them, and standardises the items.
    max_missing : float
        Features with a larger share of missing values are dropped; the other gaps are filled with
        the feature's mean plus the item's mean offset.
    log : bool, "auto" or None
        log2(1 + x). Counts are first scaled to equal totals. Where there are negative values,
        their median size is taken as the noise floor and smaller values are raised to it.
    n_features : int or None
        Keep this many of the most variable features; 0 keeps all.
    center, scale : bool or None
        Give each feature mean 0, and variance 1.
    standardize_items : bool or None
        Give each item mean 0 and length 1, so that Euclidean distance measures correlation.
    n_components : int or None
        Replace the features by this many principal components.

    Attributes
    ----------
    steps_ : what was done, a sentence for each step
    features_ : the numbers of the input features that were kept

    Examples
    --------
    >>> Preparation().fit_transform([[1.0, 2.0], [3.0, float("nan")], [5.0, 6.0]]).tolist()
    [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]
    """

    steps_: list[str]
    _sparse: bool

    def __init__(
        self,
        *,
        preset: str | None = None,
        max_missing: float = 0.5,
        log: bool | str | None = None,
        n_features: int | None = None,
        center: bool | None = None,
        scale: bool | None = None,
        standardize_items: bool | None = None,
        n_components: int | None = None,
    ) -> None:
        self.preset = preset
        self.max_missing = max_missing
        self.log = log
        self.n_features = n_features
        self.center = center
        self.scale = scale
        self.standardize_items = standardize_items
        self.n_components = n_components

    def _resolved(self) -> dict[str, Any]:
        settings.one_of("preset", self.preset, tuple(_PRESETS))
        settings.one_of("log", self.log, (None, True, False, "auto"))
        settings.number("max_missing", self.max_missing, 0, 1)
        settings.whole("n_features", self.n_features, 0, optional=True)
        settings.whole("n_components", self.n_components, 1, optional=True)
        for name in ("center", "scale", "standardize_items"):
            settings.one_of(name, getattr(self, name), (None, True, False))
        return {
            name: usual if getattr(self, name) is None else getattr(self, name)
            for name, usual in _PRESETS[self.preset].items()
        }

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn the steps from `X`, which may hold NaN."""
        self._prepared(X, learn=True)
        return self

    def fit_transform(self, X: Any, y: None = None) -> Array:
        """Learn the steps from `X` and return it prepared."""
        return self._prepared(X, learn=True)

    def transform(self, X: Any) -> Array:
        """Apply the learnt steps."""
        check_is_fitted(self, "steps_")
        return self._prepared(X, learn=False)

    def _prepared(self, data: Any, *, learn: bool) -> Array:
        if learn:
            self._plan = self._resolved()
        values = checked_items(self, data, reset=learn, allow_nan=True)
        if not learn and sparse.issparse(values) != self._sparse:
            values = sparse.csr_array(values) if self._sparse else values.toarray()
        if learn:
            self._sparse, self.steps_ = sparse.issparse(values), []
        for step in (
            self._filled_features,
            self._logged,
            self._imputed,
            self._most_variable,
            self._scaled,
            self._standardized,
            self._projected,
        ):
            values = step(values, learn)
        return values

    def _filled_features(self, values: Array, learn: bool) -> Array:
        if learn:
            shares = missing_shares(values, 0)
            self._filled = np.flatnonzero((shares <= self.max_missing) & (shares < 1))
            if not len(self._filled):
                raise ValueError(
                    f"Every feature has over {self.max_missing:.0%} of its values missing. Raise max_missing."
                )
            if dropped := len(shares) - len(self._filled):
                self.steps_.append(
                    f"Set aside {dropped:,} feature(s) with over {self.max_missing:.0%} of their values "
                    "missing."
                )
        return values[:, self._filled] if self._sparse else np.take(values, self._filled, axis=1)  # a copy

    def _logged(self, values: Array, learn: bool) -> Array:
        entries = values.data if self._sparse else values
        if learn:
            self._log = looks_raw(values) if self._plan["log"] == "auto" else self._plan["log"]
        if not self._log:
            if learn and self._plan["log"]:
                self.steps_.append(
                    "Took no logarithm: the values do not look like raw intensities or counts."
                )
            return values
        totals = (
            sparse.csr_array((np.nan_to_num(entries), values.indices, values.indptr), values.shape).sum(
                axis=1
            )
            if self._sparse
            else np.nansum(values, axis=1)
        )
        if learn:
            self._total = float(np.median(totals[totals > 0])) if _are_counts(values) else None
            negative = entries[entries < 0]
            self._floor = float(-np.median(negative)) if len(negative) and not self._sparse else 0.0
            self.steps_ += (
                [f"Scaled each item's counts to a total of {self._total:,.0f}."] if self._total else []
            )
            self.steps_ += (
                [f"Raised values below the noise floor of {self._floor:.3g} to it."] if len(negative) else []
            )
            self.steps_.append("Took log2(1 + value).")
        if self._total:
            factors = self._total / np.where(totals > 0, totals, 1)
            entries *= np.repeat(factors, np.diff(values.indptr)) if self._sparse else factors[:, None]
        np.log2(1 + np.maximum(entries, self._floor), out=entries)
        return values

    def _imputed(self, values: Array, learn: bool) -> Array:
        entries = values.data if self._sparse else values
        gaps = np.isnan(entries)
        entries[gaps] = 0
        if learn:
            absent = (
                np.bincount(values.indices[gaps], minlength=values.shape[1])
                if self._sparse
                else gaps.sum(axis=0)
            )
            self._means = values.sum(axis=0) / (values.shape[0] - absent)
            self.steps_ += (
                [f"Filled {gaps.sum():,} missing value(s) from the means of their row and column."]
                if gaps.any()
                else []
            )
        if self._sparse:
            entries[gaps] = self._means[values.indices[gaps]]
        elif gaps.any():
            offsets = (values.sum(axis=1) - ~gaps @ self._means) / np.maximum((~gaps).sum(axis=1), 1)
            rows, columns = np.nonzero(gaps)
            values[rows, columns] = self._means[columns] + offsets[rows]
        return values

    def _most_variable(self, values: Array, learn: bool) -> Array:
        if learn:
            self._variable = np.arange(values.shape[1])
            if 0 < self._plan["n_features"] < values.shape[1]:
                self._variable = np.sort(
                    np.argsort(-column_moments(values)[1], kind="stable")[: self._plan["n_features"]]
                )
                self.steps_.append(
                    f"Kept the {len(self._variable):,} most variable of {values.shape[1]:,} features."
                )
            self.features_ = self._filled[self._variable]
        return values if len(self._variable) == values.shape[1] else values[:, self._variable]

    def _scaled(self, values: Array, learn: bool) -> Array:
        center, scale = self._plan["center"] and not self._sparse, self._plan["scale"]
        if learn and (center or scale):
            self._centres, variances = column_moments(values)
            self._scales = np.where(variances > 1e-24 * self._centres**2, np.sqrt(variances), 1)
            self.steps_ += ["Centred each feature."] * center + [
                "Scaled each feature to unit variance."
            ] * scale
        if center:
            values -= self._centres
        if not scale:
            return values
        return (
            sparse.csr_array(values @ sparse.diags_array(1 / self._scales))
            if self._sparse
            else values / self._scales
        )

    def _standardized(self, values: Array, learn: bool) -> Array:
        if not self._plan["standardize_items"]:
            return values
        if learn:
            self.steps_.append(
                "Standardised each item, so that distance measures "
                f"{'the cosine' if self._sparse else 'correlation'}."
            )
        if not self._sparse:
            values -= values.mean(axis=1, keepdims=True)
        lengths = np.sqrt((values * values).sum(axis=1))
        factors = 1 / np.where(lengths > 0, lengths, 1)
        return (
            sparse.csr_array(sparse.diags_array(factors) @ values)
            if self._sparse
            else values * factors[:, None]
        )

    def _projected(self, values: Array, learn: bool) -> Array:
        if self.n_components is None:
            return values
        backend, space = CpuBackend(1), SparseSpace(values) if self._sparse else DenseSpace(values)
        if learn:
            self._projection = principal_components(backend, space, self.n_components)
            share = self._projection.variances.sum() / max(self._projection.feature_variances.sum(), 1e-300)
            self.steps_.append(
                f"Kept {len(self._projection.variances)} principal components, with {share:.0%} of the "
                "variance."
            )
        return self._projection.apply(backend, space).points

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the features that `transform` returns."""
        check_is_fitted(self, "steps_")
        if self.n_components is not None:
            return np.array([f"PC{number + 1}" for number in range(len(self._projection.variances))], object)
        names = getattr(self, "feature_names_in_", [f"x{number}" for number in range(self.n_features_in_)])
        return np.asarray(names if input_features is None else input_features, object)[self.features_]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags
