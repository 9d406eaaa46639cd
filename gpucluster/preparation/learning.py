"""Learn the preparation's steps from a matrix, in a few passes over it."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.preparation.blocks import rows_of, stored_rows, within
from gpucluster.preparation.depth import DepthCurves, counting_variances
from gpucluster.preparation.matrix_summary import MatrixSummary, usable_features
from gpucluster.preparation.steps import Steps
from gpucluster.preparation.value_scale import detect_value_scale
from gpucluster_backends.arrays import Anywhere, Device, Host, is_sparse, largest_places
from gpucluster_backends.errors import InputError
from gpucluster_backends.protocol import Backend, Logs

_MOST_ROWS = 50_000


class WantedSteps(NamedTuple):
    max_missing: float
    log: bool | str
    n_features: int
    center: bool
    scale: bool | str
    """With "auto", counts are divided by the fourth root of their spread, and other values are left."""
    standardize_items: bool


class Moments(NamedTuple):
    """Of each input feature."""

    means: Host
    variances: Host
    raw_sums: Host


def _logs(backend: Backend, items: Host, factors: Host | None, floor: float | None) -> Logs | None:
    return (
        None if floor is None else Logs(None if factors is None else backend.to_device(factors[items]), floor)
    )


def _origin(backend: Backend, values: Anywhere, factors: Host | None, floor: float | None) -> Host:
    """Squares about a typical row lose no digits to a large mean. Sparse rows have no such mean."""
    first, zeros = np.zeros(1, int), np.zeros(values.shape[1])
    if is_sparse(values):
        return zeros
    row, logs = rows_of(backend, values, first), _logs(backend, first, factors, floor)
    return backend.to_host(backend.column_moments(row, backend.to_device(zeros), logs))[0]


def _sums(
    backend: Backend,
    values: Anywhere,
    seen: Host,
    scaling: tuple[Host | None, float | None],
    origin: Host,
    span: slice,
) -> Host:
    def of_block(part: slice) -> Device:
        rows, logs = stored_rows(backend, values, seen[part]), _logs(backend, seen[part], *scaling)
        return backend.column_moments(rows, backend.resident(origin), logs)

    parts = within(backend, span, len(seen), 4 * max(1, values.size // values.shape[0]))
    return backend.to_host(backend.summed(of_block, parts))


def _moments(run: Run, values: Anywhere, missing: Host, factors: Host | None, floor: float | None) -> Moments:
    """Measure the features after the logarithm, or as they are if `floor` is None.

    A gap counts as the mean.
    """
    gaps, n_items = bool(missing.any()), values.shape[0]
    # A large sample tells the moments well enough, unless gaps must be counted against them.
    seen = np.sort(np.random.default_rng(0).permutation(n_items)[: n_items if gaps else _MOST_ROWS])
    origin = run.stage("preparation", _origin, values, factors, floor)
    first, second, raw = run.sum_over_rows(
        "moments", _sums, (values, seen, (factors, floor), origin), len(seen)
    )
    offsets = first / np.maximum(len(seen) - missing, 1)
    return Moments(origin + offsets, np.maximum(second - first * offsets, 0) / len(seen), raw)


def _most_variable(variances: Host, usable: Host, count: int) -> Host:
    if not 0 < count < len(usable):
        return usable
    return usable[largest_places(variances[usable], count)]


def _sentences(steps: Steps, wanted: WantedSteps, missing: Host) -> list[str]:
    n_usable, said = int(steps.counted.sum()), []
    if dropped := len(missing) - n_usable:
        said.append(
            f"Set aside {dropped:,} feature(s) with over {wanted.max_missing:.0%} of their values missing."
        )
    if steps.total:
        said.append(f"Scaled each item's counts to a total of {steps.total:,.0f}.")
    if steps.floor:
        said.append(f"Raised values below the noise floor of {steps.floor:.3g} to it.")
    if steps.log:
        said.append("Took log2(1 + value).")
    elif wanted.log:
        said.append("Took no logarithm: the values do not look like raw intensities or counts.")
    if filled := int(missing @ steps.counted):
        said.append(f"Filled {filled:,} missing value(s) from the means of their row and column.")
    if len(steps.features) < n_usable:
        said.append(f"Kept the {len(steps.features):,} most variable of {n_usable:,} features.")
    if steps.depth:
        said.append("Centred each feature on what it would be at the item's sequencing depth.")
    elif steps.center:
        said.append("Centred each feature.")
    if wanted.scale is True:
        said.append("Scaled each feature to unit variance.")
    elif steps.scales is not None:
        said.append("Divided each feature by the fourth root of its standard deviation.")
    if steps.standardize:
        said.append(
            "Standardised each item, so that distance measures "
            f"{'correlation' if steps.dense else 'the cosine'}."
        )
    return said


def learn_steps(
    run: Run, values: Anywhere, summary: MatrixSummary, wanted: WantedSteps
) -> tuple[Steps, list[str]]:
    """Return the steps, and a sentence for each."""
    missing, totals = summary.gaps, summary.totals
    usable = usable_features(missing, values.shape[0], wanted.max_missing)
    if not usable.any():
        raise InputError(
            f"Every feature has over {wanted.max_missing:.0%} of its values missing. Raise max_missing."
        )
    by_correlation = wanted.center and wanted.standardize_items
    counted, dense = usable.astype(float), by_correlation or not is_sparse(values)
    with run.on_host("kind of values"):
        kind = detect_value_scale(values) if wanted.log else None
    log = kind is not None and (kind.needs_log if wanted.log == "auto" else True)
    total, factors, floor, depth = 0.0, None, 0.0, None
    if kind and log and (kind.counts or (kind.many_zeros and kind.long_tail)):
        total = float(np.median(totals[totals > 0]))
        factors = total / np.where(totals > 0, totals, total)
    if kind and log and not is_sparse(values):
        floor = kind.noise_floor
    moments = _moments(run, values, missing, factors, floor if log else None)
    sums = moments.raw_sums * counted * (factors is not None)
    shares = sums / (sums.sum() or 1)
    are_counts = kind is not None and kind.counts and by_correlation
    signal = moments.variances
    if are_counts and factors is not None:
        # Most of a middling gene's variance is the noise of counting, which would crowd out faint markers.
        signal = signal - counting_variances(total * shares, factors)
    features = _most_variable(
        np.where(moments.variances > 0, signal, -np.inf), np.flatnonzero(usable), wanted.n_features
    )
    means, variances = moments.means[features], moments.variances[features]
    if are_counts and factors is not None:
        depth = DepthCurves.of(total * shares[features], factors)
    spreads, scales = np.where(variances > 1e-24 * means**2, np.sqrt(variances), 1), None
    if wanted.scale is True:
        scales = spreads
    elif wanted.scale and depth is not None:
        # Unscaled, the brightest genes decide. At unit variance, the noise of the faintest does.
        # A higher power than this lost the naive and memory CD4 cells, which bright genes tell apart.
        scales = spreads**0.25
    steps = Steps(
        counted,
        features,
        total,
        shares,
        log,
        floor,
        means,
        depth,
        wanted.center and dense,
        scales,
        wanted.standardize_items,
        dense,
    )
    return steps, _sentences(steps, wanted, missing)
