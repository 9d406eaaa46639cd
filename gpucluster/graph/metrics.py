"""Turn a metric into an embedding in which it is the Euclidean distance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gpucluster.graph.spaces import DenseSpace, GivenSpace, Space, SparseSpace
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Array

METRICS = ("euclidean", "correlation", "cosine", "mahalanobis", "precomputed")

_EPSILON = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Metric:
    """A metric fitted to training items. Correlation r becomes the distance √(2 − 2r), as does cosine."""

    name: str
    is_sparse: bool
    factor: Array = None
    origin: Array = 0.0

    def usable(self, values: Array) -> Array:
        """Mark the items that have a direction, where the metric needs one."""
        if self.name not in ("correlation", "cosine"):
            return np.ones(values.shape[0], bool)
        high, low = values.max(axis=1), values.min(axis=1)
        if sparse.issparse(values):
            high, low = high.toarray().ravel(), low.toarray().ravel()
        size = np.maximum(high, -low)
        return high - low > 8 * _EPSILON * size if self.name == "correlation" else size > 0

    def embed(self, values: Array) -> Space:
        """Return usable items as a space."""
        if self.name == "precomputed":
            return GivenSpace(values)
        if self.is_sparse:
            space = SparseSpace(sparse.csr_array(values), self.name == "correlation", self.factor)
            if self.name in ("correlation", "cosine"):
                space = replace(space, points=sparse.diags_array(space.norms**-0.5) @ space.points)
            return space
        points = values.toarray() if sparse.issparse(values) else values
        if self.name == "correlation":
            points = points - points.mean(axis=1, keepdims=True)
        if self.name in ("correlation", "cosine"):
            points = points / np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
        points = points - self.origin
        return DenseSpace(np.ascontiguousarray(points if self.factor is None else points @ self.factor))


def fit_metric(values: Array, name: str, parameters: dict[str, Any] | None) -> Metric:
    """Check `metric_params` and learn what the metric needs from the training items."""
    allowed = {"VI", "V"} if name == "mahalanobis" else set()
    if unknown := set(parameters or {}) - allowed:
        raise ValueError(
            f"metric_params has {sorted(unknown)}, which metric={name!r} does not take. Only 'mahalanobis' "
            "has parameters: the metric tensor 'VI', or the covariance 'V'."
        )
    metric = Metric(name, sparse.issparse(values))
    if name in ("euclidean", "mahalanobis") and not metric.is_sparse:
        # A middle value is not dragged by outliers, and subtracting it keeps whole numbers whole.
        sample = np.sort(values[:: max(1, len(values) // 255)], axis=0)
        metric = replace(metric, origin=sample[len(sample) // 2].copy())
    return (
        replace(metric, factor=_tensor_factor(values, parameters or {})) if name == "mahalanobis" else metric
    )


def _covariance(values: Array) -> Array:
    if not sparse.issparse(values):
        return np.atleast_2d(np.cov(values, rowvar=False))
    mean = values.mean(axis=0)
    return ((values.T @ values).toarray() - values.shape[0] * np.outer(mean, mean)) / (values.shape[0] - 1)


def _tensor_factor(values: Array, parameters: dict[str, Any]) -> Array:
    """Return L with L Lᵀ the metric tensor g of the 2009 paper's equation 2."""
    n_items, n_features = values.shape
    require_memory(32 * n_features**2, "The metric tensor", "Use fewer features or another metric.")
    if len(parameters) > 1:
        raise ValueError("metric_params has both 'VI' and 'V'. Give one.")
    if not parameters and n_items <= n_features + 1:
        raise ValueError(
            f"metric='mahalanobis' cannot estimate a covariance of {n_features} features from {n_items} "
            "items: all would be equally far apart. Give metric_params={'VI': tensor}, or use fewer features."
        )
    key = next(iter(parameters), "V")
    matrix = np.asarray(parameters[key], float) if parameters else _covariance(values)
    if matrix.shape != (n_features, n_features) or not np.isfinite(matrix).all():
        raise ValueError(f"metric_params[{key!r}] must be a finite {n_features} × {n_features} matrix.")
    # Features in very different units must not look like a singular matrix.
    units = np.sqrt(np.abs(np.diag(matrix)))
    units[units == 0] = 1
    matrix = matrix / np.outer(units, units)
    spectrum, axes = np.linalg.eigh(matrix)
    if not np.allclose(matrix, matrix.T, atol=1e-6) or spectrum[0] < -1e-8 * abs(spectrum[-1]):
        raise ValueError(f"metric_params[{key!r}] must be symmetric and positive semi-definite.")
    kept = spectrum > n_features * _EPSILON * spectrum[-1]
    if not kept.any():
        return np.zeros((n_features, 1))
    power = 1 if key == "VI" else -1
    return axes[:, kept] * np.sqrt(spectrum[kept]) ** power * units[:, None] ** power
