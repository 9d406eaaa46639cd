"""Turn a user's rows into a space, and its distances back into those of the user's metric."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import DTypeLike

from gpucluster.estimator import pairwise
from gpucluster.execution.run import Run
from gpucluster.functions.calls import in_units, largest_of, unit_for
from gpucluster.graph.distance_matrix import Form
from gpucluster.graph.metrics import ON_A_SPHERE, Metric, fit_metric, sparse_in_float64
from gpucluster.graph.spaces import GivenSpace, ManhattanSpace, Searchable
from gpucluster_backends.arrays import Anywhere, densified, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.protocol import Backend

DistanceName = Literal[
    "euclidean", "sqeuclidean", "manhattan", "correlation", "spearman", "cosine", "mahalanobis"
]
DISTANCES = get_args(DistanceName)

_OFF_THE_SPHERE = 1e-8
_MOST_UNITS = 1e100
"""The size, in the fitted rows' unit, up to which other rows have safe squares."""


def checked_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype must be NumPy's float32 or float64, not {dtype!r}.")


def _embed(backend: Backend, metric: Metric, values: Anywhere, name: str) -> Searchable:
    own = backend.resident(values)
    if metric.name == "manhattan":
        return ManhattanSpace(
            sparse_in_float64(own) if metric.is_sparse else densified(own).astype(np.float64, order="F")
        )
    if not (usable := metric.usable(own)).all():
        raise InputError(
            f"{(~usable).sum()} row(s) of {name} are constant or empty, the first at row {usable.argmin()}; "
            f"they have no {metric.name} with other items. Remove them."
        )
    space = metric.embed(own)
    if metric.name in ON_A_SPHERE and not float(abs(space.norms - 1).max()) < _OFF_THE_SPHERE:  # type: ignore[union-attr]
        raise InputError(
            f"Some rows of {name} vary too little, beside their level or the other rows' size, for their "
            f"{metric.name} to be found. Centre and scale each row first."
        )
    return space


def _fit(backend: Backend, values: Anywhere, metric: str, parameters: dict[str, Any] | None) -> Metric:
    return fit_metric(backend.resident(values), metric, parameters)


class Measured(NamedTuple):
    """Some items as points, with what it takes to place others among them."""

    space: Searchable
    metric: Metric
    n_features: int
    largest: float
    """Of the entries. The rows were divided by the `unit_for` it."""
    has_unit: bool
    """Whether the distances grow with the rows."""

    def check_width(self, others: Anywhere, name: str) -> None:
        if others.shape[1] != self.n_features:
            what = "items to give distances to" if self.metric.name == "precomputed" else "features"
            raise InputError(f"X has {self.n_features} {what}, but {name} has {others.shape[1]}.")

    def place(self, run: Run, others: Anywhere, name: str) -> Searchable:
        """Return other rows as points that can be measured against the items."""
        self.check_width(others, name)
        unit, largest = unit_for(self.largest), largest_of(run, others)
        if self.metric.name in ON_A_SPHERE:
            unit = unit_for(largest)
        elif largest > _MOST_UNITS * unit:
            raise InputError(f"The values of {name}, up to {largest:.0e}, are far beyond those of X.")
        others = in_units(run, others, unit)
        if self.metric.name == "precomputed":
            given = fetch(others).astype(float, copy=False)
            return GivenSpace(pairwise.checked_pairwise(given, run.findings, square=False))
        return run.stage("items", _embed, self.metric, others, name)

    def form(self, dtype: np.dtype[Any]) -> Form:
        """Say how the space's distances become the metric's. On the sphere, items lie √(2 − 2r) apart."""
        if self.metric.name in ON_A_SPHERE:
            return Form(halved_squares=True, dtype=dtype)
        unit = unit_for(self.largest) if self.has_unit else 1.0
        is_squared = self.metric.name == "sqeuclidean"
        if self.has_unit and (is_squared or dtype != np.float64):
            farthest = 2 * self.largest * self.n_features
            if farthest > float(np.finfo(dtype).max) ** (0.5 if is_squared else 1):
                raise InputError(
                    f"With values up to {self.largest:.0e}, the distances may not fit in {dtype}. Rescale X."
                )
        return Form(halved_squares=is_squared, factor=2 * unit * unit if is_squared else unit, dtype=dtype)


def measure_items(
    run: Run, values: Anywhere, metric: str, parameters: dict[str, Any] | None, *others: Anywhere
) -> Measured:
    """Fit a metric to all rows, in a unit that also suits some `others`."""
    if not isinstance(parameters, dict | None):
        raise InputError(f"metric_params must be a dict or None, not {parameters!r}.")
    largest = largest_of(run, values, *(() if metric in ON_A_SPHERE else others))
    values = in_units(run, values, unit_for(largest))
    fitted = run.stage("items", _fit, values, metric, parameters)
    space: Searchable
    if metric == "precomputed":
        given = fetch(values).astype(float, copy=False)
        space = GivenSpace(pairwise.checked_pairwise(given, run.findings, distances=True))
    else:
        space = run.stage("items", _embed, fitted, values, "X")
    has_unit = metric not in ON_A_SPHERE and (metric != "mahalanobis" or bool(parameters))
    return Measured(space, fitted, values.shape[1], largest, has_unit)


def require_two(values: Anywhere) -> None:
    if values.shape[0] < 2:
        raise InputError("There is 1 item, and at least 2 are needed.")
