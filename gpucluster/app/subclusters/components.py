"""A cluster's own features, and its items' scores on their principal components."""

from typing import NamedTuple

import numpy as np

from gpucluster.app.subclusters.profiles import Profiles
from gpucluster.preparation.pca import FEWEST_COMPONENTS
from gpucluster.spectrum.krylov import leading_eigenpairs
from gpucluster.spectrum.lanczos import Operator
from gpucluster.structure.covariance import chance_margin
from gpucluster_backends.arrays import (
    Device,
    Host,
    densified,
    entry_rows,
    fetch,
    is_sparse,
    largest_places,
    take_rows,
    with_entries,
)
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.protocol import Backend

N_FEATURES = 500
_COMPONENTS = 15
_NOISE_WEIGHT = 0.5
"""Of the axes that only make up the number. In full, their chance directions would hide rare kinds."""


class OwnFeatures(NamedTuple):
    """For each cluster, as (clusters, features) tables."""

    numbers: Host
    means: Host
    factors: Host
    """One over the standard deviation; 0 for a feature that does not vary."""


def own_features(profiles: Profiles, *, are_counts: bool) -> OwnFeatures:
    """Take the features that vary most: for counts, beyond what sampling gives.

    The 1 keeps out genes with a handful of counts, each of which would make one item a component.
    """
    means, variances = profiles.means, profiles.variances
    scores = (variances - means) / (means + 1) if are_counts else variances
    numbers = np.array([largest_places(own, N_FEATURES) for own in np.where(variances > 0, scores, -np.inf)])
    means, variances = (np.take_along_axis(table, numbers, axis=1) for table in (means, variances))
    return OwnFeatures(numbers, means, np.where(variances > 0, np.maximum(variances, 1e-300) ** -0.5, 0))


class OwnCluster(NamedTuple):
    """A cluster's items in its own features. Their residuals are (row − weight × means) / √weight.

    For counts, those that `factors` has scaled are Pearson residuals.
    """

    rows: Device
    weights: Host
    features: OwnFeatures
    without_offsets: bool
    """An item that is brighter in all features is no other kind of item, where correlation is the measure."""

    @property
    def is_wide(self) -> bool:
        return len(self.weights) < len(self.features.factors)

    @property
    def offset(self) -> Host:
        """The direction of equal brightening among the scaled features, or zeros if that is to stay."""
        return self.features.factors / np.linalg.norm(self.features.factors) * self.without_offsets


class Signals(NamedTuple):
    variances: Host
    vectors: Host
    """As long as the weight that each is to have."""


def _residuals(backend: Backend, cluster: OwnCluster, items: slice) -> Device:
    roots = backend.to_device(np.sqrt(cluster.weights[items])[:, None])
    residuals = densified(take_rows(cluster.rows, items)) / roots
    residuals -= roots * backend.to_device(cluster.features.means)
    return residuals


def _scatter(backend: Backend, cluster: OwnCluster) -> Device:
    """Return the residuals' sums of products."""
    means = backend.to_device(cluster.features.means)
    scatter = backend.xp.zeros((len(means), len(means)))
    for items in backend.tiles(len(cluster.weights), 16 * len(means)):
        if is_sparse(cluster.rows):  # whose means are small, and can be taken out at the end
            rows = take_rows(cluster.rows, items)
            gains = backend.to_device(cluster.weights[items] ** -0.5)
            block = densified(with_entries(rows, rows.data * gains[entry_rows(rows)]))
        else:
            block = _residuals(backend, cluster, items)
        scatter += block.T @ block
    if is_sparse(cluster.rows):
        scatter -= (float(cluster.weights.sum()) * means)[:, None] * means
    return scatter


def own_gram(backend: Backend, cluster: OwnCluster) -> Host | None:
    """Return the covariance of the scaled residuals; None if too few features vary.

    For a wide cluster it is the smaller matrix of the items' products, which has the same eigenvalues.
    """
    if np.count_nonzero(cluster.features.factors) < FEWEST_COMPONENTS:
        return None
    factors = backend.to_device(cluster.features.factors / np.sqrt(len(cluster.weights) - 1))
    offset = backend.to_device(cluster.offset)
    if cluster.is_wide:
        scaled = _residuals(backend, cluster, slice(None)) * factors
        scaled -= (scaled @ offset)[:, None] * offset
        return backend.to_host(scaled @ scaled.T)
    covariance = _scatter(backend, cluster) * factors * factors[:, None]
    if cluster.without_offsets:
        covariance -= (covariance @ offset)[:, None] * offset
        covariance -= offset[:, None] * (offset @ covariance)
    return backend.to_host(covariance)


def _has_eigenvalue_above(gram: Host, edge: float) -> bool:
    """A Cholesky factor of edge × I − gram exists only if there is none, and costs a tenth of finding one."""
    shifted = -gram
    shifted[np.diag_indices(len(gram))] += edge
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return True
    return False


def find_signals(cluster: OwnCluster, gram: Host) -> Signals | None:
    """Return the leading eigenpairs of `own_gram`; None if all is noise."""
    n_items, n_features = len(cluster.weights), int(np.count_nonzero(cluster.features.factors))
    edge = (1 + np.sqrt(n_features / (n_items - 1))) ** 2 * chance_margin(n_items - 1, n_features)
    if not _has_eigenvalue_above(gram, edge):
        return None
    operator = Operator(len(gram), gram.__matmul__)
    variances, vectors = leading_eigenpairs(CpuBackend(1), operator, min(_COMPONENTS, n_items - 1), spare=0)
    n_signals = int((variances > edge).sum())
    if not n_signals:
        return None
    count = max(n_signals, FEWEST_COMPONENTS)
    weights = np.where(np.arange(count) < n_signals, 1.0, _NOISE_WEIGHT)
    return Signals(variances[:count], fetch(vectors)[:, :count] * weights)


def own_scores(backend: Backend, cluster: OwnCluster, signals: Signals) -> Device:
    """Return the items' scores on the signals' axes."""
    weights, offset = cluster.weights[:, None], cluster.offset
    if cluster.is_wide:
        lengths = np.sqrt(np.maximum(signals.variances, 0) * (len(weights) - 1))
        return backend.to_device(signals.vectors * lengths / np.sqrt(weights))
    axes = (signals.vectors - offset[:, None] * (offset @ signals.vectors)) * cluster.features.factors[
        :, None
    ]
    products = backend.product(cluster.rows, backend.to_device(axes))
    return products / backend.to_device(weights) - backend.to_device(cluster.features.means @ axes)
