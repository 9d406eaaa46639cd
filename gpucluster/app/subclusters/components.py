"""A cluster's own features, and its items' scores on their principal components."""

from typing import NamedTuple

import numpy as np

from gpucluster.app.subclusters.profiles import Profiles
from gpucluster.preparation.pca import FEWEST_COMPONENTS
from gpucluster.spectrum.krylov import leading_eigenpairs
from gpucluster.spectrum.lanczos import Operator
from gpucluster.structure.covariance import chance_margin
from gpucluster_backends.arrays import Device, Host, densified, fetch, largest_places, take_rows
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.protocol import Backend

N_FEATURES = 500
_COMPONENTS = 15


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


def signal_axes(scatter: Host, n_items: int, factors: Host, *, without_offsets: bool) -> Host | None:
    """Return the leading axes of the standardised features, on the features as they are. None for noise."""
    # An item that is brighter in all features is no other kind of item, where correlation is the measure.
    offset = factors / np.linalg.norm(factors) * without_offsets

    def weighed(axes: Host) -> Host:
        return (axes - offset[:, None] * (offset @ axes)) * factors[:, None]

    def covariance(axes: Host) -> Host:
        images = scatter @ weighed(axes) * (factors / (n_items - 1))[:, None]
        return images - offset[:, None] * (offset @ images)

    operator, n_features = Operator(len(factors), covariance), int(np.count_nonzero(factors))
    variances, axes = leading_eigenpairs(CpuBackend(1), operator, min(_COMPONENTS, n_items - 1), spare=0)
    edge = (1 + np.sqrt(n_features / (n_items - 1))) ** 2 * chance_margin(n_items - 1, n_features)
    n_signals = int((variances > edge).sum())
    return weighed(fetch(axes)[:, : max(n_signals, FEWEST_COMPONENTS)]) if n_signals else None


def own_scatter(backend: Backend, rows: Device, weights: Host, features: OwnFeatures) -> Host | None:
    """Return the scatter matrix of a cluster's residuals; None if too few of its features vary."""
    if np.count_nonzero(features.factors) < FEWEST_COMPONENTS:
        return None
    means = backend.to_device(features.means)
    roots = backend.to_device(np.sqrt(weights)[:, None])
    scatter = backend.xp.zeros((len(means), len(means)))
    for part in backend.tiles(rows.shape[0], 16 * len(means)):
        residuals = densified(take_rows(rows, part)) / roots[part]
        residuals -= roots[part] * means
        scatter += residuals.T @ residuals
    return backend.to_host(scatter)


def own_scores(backend: Backend, rows: Device, weights: Host, features: OwnFeatures, axes: Host) -> Device:
    """Return the items' scores on their `signal_axes`. For counts these are those of Pearson residuals."""
    own = backend.to_device(axes)
    roots = backend.to_device(np.sqrt(weights)[:, None])
    return backend.product(rows, own) / (roots * roots) - backend.to_device(features.means) @ own
