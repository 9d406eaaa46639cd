"""Recognise kinds of item that the fit never saw.

A new kind has no direction among the fitted components, so each of its items looks like some cluster. Taken
together they do not: the new items are clustered, and each cluster is compared in all features with the
fitted clusters that it votes for.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.app.prediction.moments import ClusterMoments
from gpucluster_backends.arrays import Device, Host, squared_lengths
from gpucluster_backends.protocol import Backend

_TELLING_FEATURES = 10
_STANDARD_ERRORS = 4
"""Among thousands of features, a difference of this many arises by chance."""
_OTHER_GAIN = 0.5
_UNLIKE = 1.0
"""Standard deviations, on average over the features that differ most."""


class NewKinds(NamedTuple):
    """The clusters of some new items, by their centres among the prepared features."""

    centres: Host
    is_unseen: Host

    def nearest(self, backend: Backend, points: Device) -> Host:
        centres = backend.resident(self.centres)
        return backend.to_host((squared_lengths(centres) - 2 * (points @ centres.T)).argmin(axis=1))


def are_unseen(sums: Host, votes: Host, fitted: ClusterMoments, *, is_another_batch: bool) -> Host:
    """Mark the new clusters that are unlike the fitted ones for which they vote.

    `sums` is (3, new clusters, features): how many values are known, their sum, and their squares'.
    `votes` is (new clusters, fitted clusters).
    """
    counts = np.where(sums[0] > 1, sums[0], np.nan)
    means = sums[1] / counts
    expected, variances = np.stack([fitted.mixed(own) for own in votes], axis=1)
    differences, sizes = means - expected, votes.sum(axis=1)
    if is_another_batch:  # what all its clusters have in common is the batch's
        differences -= np.median(differences, axis=0)
        # And another assay may show the same mark of a kind more or less strongly.
        marks = abs(expected - fitted.mixed(fitted.sizes)[0])
        differences = np.maximum(abs(differences) - _OTHER_GAIN * marks, 0)
    spreads = np.sqrt((variances + np.maximum(sums[2] / counts - means**2, 0)) / 2)
    errors = np.sqrt(1 / counts + (votes @ (1 / fitted.sizes) / sizes)[:, None])
    # The floor keeps out features that hardly vary, whose least difference would be many deviations.
    effects = abs(differences) / (spreads + 0.1 * np.nanmean(spreads) + 1e-300) - _STANDARD_ERRORS * errors
    scores = np.sort(np.nan_to_num(effects), axis=1)[:, -_TELLING_FEATURES:].mean(axis=1)
    # A batch also changes each kind in its own way, so there a new kind must stand out from the others.
    usual = float(np.median(np.repeat(scores, np.rint(sizes).astype(int)))) if is_another_batch else 0.0
    return scores > _UNLIKE + 2 * max(usual, 0)
