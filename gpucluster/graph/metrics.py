"""Turn a metric into an embedding in which it is the Euclidean distance."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
from scipy import sparse

from gpucluster.graph.spaces import DenseSpace, GivenSpace, Space, SparseSpace
from gpucluster_backends.arrays import (
    Anywhere,
    Host,
    HostMatrix,
    densified,
    entry_rows,
    fetch,
    is_on_device,
    is_sparse,
    namespace,
    squared_lengths,
    with_entries,
)
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory

MetricName = Literal["euclidean", "correlation", "spearman", "cosine", "mahalanobis", "precomputed"]
METRICS = get_args(MetricName)
"""Those that the methods take. Distances and neighbours can also be had by two more."""
CORRELATIONS = ("correlation", "spearman")
ON_A_SPHERE = (*CORRELATIONS, "cosine")

_EPSILON = np.finfo(float).eps


def _ranks(values: Anywhere) -> Host:
    """Rank each item's features, on the host. Ties share their mean rank."""
    from scipy.stats import rankdata  # which takes a second to import

    require_memory(
        40 * values.shape[0] * values.shape[1], "Ranking every item's features", "Keep fewer features."
    )
    return rankdata(densified(fetch(values)), axis=1)


def sparse_in_float64(values: Anywhere) -> Anywhere:
    return (values if is_sparse(values) else sparse.csr_array(fetch(values))).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Metric:
    """A metric fitted to training items. Correlation r becomes the distance √(2 − 2r), as does cosine."""

    name: str
    is_sparse: bool
    factor: Host | None = None
    origin: Host | float = 0.0

    def usable(self, values: HostMatrix) -> HostMatrix:
        """Mark the items that have a direction, where the metric needs one."""
        if self.name not in ON_A_SPHERE:
            return np.ones(values.shape[0], bool)
        if not is_sparse(values):
            if is_on_device(values):  # a few rows that are stored by columns would get one block
                values = namespace(values).ascontiguousarray(values)
            high, low = fetch(values.max(axis=1)), fetch(values.min(axis=1))
            size = np.maximum(high, -low)
            return high - low > 8 * _EPSILON * size if self.name in CORRELATIONS else size > 0
        values = values.astype(np.float64)
        spread = SparseSpace(values, self.name in CORRELATIONS).norms
        return fetch(spread > values.shape[1] * _EPSILON * squared_lengths(values))

    def embed(self, values: Anywhere) -> Space:
        """Return usable items as a space of float64 points, where `values` live."""
        if self.name == "precomputed":
            return GivenSpace(values)
        xp, on_sphere = namespace(values), self.name in ON_A_SPHERE
        if self.name == "spearman":
            values = xp.asarray(_ranks(values))
        if self.is_sparse:
            rows = sparse_in_float64(values)
            space = SparseSpace(rows, self.name == "correlation", self.factor)
            if on_sphere:
                return replace(
                    space, points=with_entries(rows, rows.data * (space.norms**-0.5)[entry_rows(rows)])
                )
            return space
        points = densified(values).astype(np.float64, order="C")
        if self.name in CORRELATIONS:
            points -= points.mean(axis=1, keepdims=True)
        if on_sphere:
            points /= xp.sqrt(squared_lengths(points))[:, None]
        else:
            points -= xp.asarray(self.origin)
        return DenseSpace(points if self.factor is None else points @ xp.asarray(self.factor))


def fit_metric(values: HostMatrix, name: str, parameters: dict[str, Any] | None) -> Metric:
    """Check `metric_params` and learn what the metric needs from the training items."""
    allowed = {"VI", "V"} if name == "mahalanobis" else set()
    if unknown := set(parameters or {}) - allowed:
        raise InputError(
            f"metric_params has {sorted(unknown)}, which metric={name!r} does not take. Only 'mahalanobis' "
            "has parameters: the metric tensor 'VI', or the covariance 'V'."
        )
    metric = Metric(name, is_sparse(values) and name != "spearman")
    if name in ("euclidean", "sqeuclidean", "mahalanobis") and not metric.is_sparse:
        # A middle value is not dragged by outliers, and subtracting it keeps whole numbers whole.
        sample = namespace(values).sort(values[:: max(1, len(values) // 255)], axis=0)
        metric = replace(metric, origin=fetch(sample[len(sample) // 2]).astype(float))
    return (
        replace(metric, factor=_tensor_factor(values, parameters or {})) if name == "mahalanobis" else metric
    )


def _covariance(values: HostMatrix) -> Host:
    if not sparse.issparse(values):
        return np.atleast_2d(np.cov(values, rowvar=False))
    mean = values.mean(axis=0)
    return ((values.T @ values).toarray() - values.shape[0] * np.outer(mean, mean)) / (values.shape[0] - 1)


def _tensor_factor(values: HostMatrix, parameters: dict[str, Any]) -> Host:
    """Return L with L Lᵀ the metric tensor g of the 2009 paper's equation 2."""
    n_items, n_features = values.shape
    require_memory(32 * n_features**2, "The metric tensor", "Use fewer features or another metric.")
    if len(parameters) > 1:
        raise InputError("metric_params has both 'VI' and 'V'. Give one.")
    if not parameters and n_items <= n_features + 1:
        raise InputError(
            f"metric='mahalanobis' cannot estimate a covariance of {n_features} features from {n_items} "
            "items: all would be equally far apart. Give metric_params={'VI': tensor}, or use fewer features."
        )
    key = next(iter(parameters), "V")
    matrix = np.asarray(parameters[key], float) if parameters else _covariance(fetch(values).astype(float))
    if matrix.shape != (n_features, n_features) or not np.isfinite(matrix).all():
        raise InputError(f"metric_params[{key!r}] must be a finite {n_features} × {n_features} matrix.")
    # Features in very different units must not look like a singular matrix.
    units = np.sqrt(np.abs(np.diag(matrix)))
    units[units == 0] = 1
    matrix = matrix / np.outer(units, units)
    spectrum, axes = np.linalg.eigh(matrix)
    if not np.allclose(matrix, matrix.T, atol=1e-6) or spectrum[0] < -1e-8 * abs(spectrum[-1]):
        raise InputError(f"metric_params[{key!r}] must be symmetric and positive semi-definite.")
    kept = spectrum > n_features * _EPSILON * spectrum[-1]
    if not kept.any():
        return np.zeros((n_features, 1))
    power = 1 if key == "VI" else -1
    return axes[:, kept] * np.sqrt(spectrum[kept]) ** power * units[:, None] ** power
