"""Lay a cohort over others, whatever subtypes it holds and in whatever shares.

Centring each gene would assume a like mix. But a mix moves a cohort's mean only along the few axes on which
samples differ. So off those axes the means are made equal, and along them the cohort's place is sought.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gpucluster_backends.arrays import Host

_OWN_POINTS, _REFERENCE_POINTS = 100, 400
_LANDMARKS, _AROUND_A_LANDMARK = 6, 5
_REFINED, _STEPS = 3, 8
_CLEARLY = 0.8
"""Another place than the expected one must leave only this share of the mismatch."""
_ALIKE = 0.5
"""The correlation from which two platforms' levels of the genes measure the same thing."""


class Reference(NamedTuple):
    """What cohorts are laid over."""

    level: Host
    """Of each gene, at the origin of the axes."""
    spread: float
    """The usual standard deviation of a gene."""
    telling: Host
    """The genes that the axes are among."""
    axes: Host  # (telling genes, axes)
    loadings: Host  # (axes, all genes)
    points: Host  # (samples or clusters, axes)

    def scores(self, differences: Host) -> Host:
        """Place differences from a mean on the axes. A missing one counts as 0."""
        return np.nan_to_num(differences[..., self.telling], posinf=0, neginf=0) @ self.axes


def _thinned(points: Host, most: int) -> Host:
    return points[np.random.default_rng(0).permutation(len(points))[:most]]


def _landmarks(points: Host) -> Host:
    """Return the middles of some small groups that lie far apart, so that each subtype has one."""
    if len(points) <= 2 * _LANDMARKS:
        return points
    squares = cdist(points, points, "sqeuclidean")
    middles = points[np.argsort(squares, axis=1, kind="stable")[:, :_AROUND_A_LANDMARK]].mean(axis=1)
    apart = cdist(middles, middles, "sqeuclidean")
    chosen = [int(apart.sum(axis=1).argmax())]
    while len(chosen) < _LANDMARKS:
        chosen.append(int(apart[chosen].min(axis=0).argmax()))
    return middles[chosen]


class _Matching(NamedTuple):
    own: Host
    reference: Host
    reach: float
    """The squared distance beyond which two points begin to count as unlike."""

    def mismatch(self, shift: Host) -> float:
        """Add the shares of both sides that have nothing like them in the other."""
        squares = cdist(self.own + shift, self.reference, "sqeuclidean")
        nearest = (squares.min(axis=1), squares.min(axis=0))
        return float(sum(np.mean(side / (side + self.reach)) for side in nearest))

    def refined(self, shift: Host) -> Host:
        """Move towards each point's nearest. Those with none near have little say."""
        for _ in range(_STEPS):
            moved = self.own + shift
            steps = self.reference[cdist(moved, self.reference, "sqeuclidean").argmin(axis=1)] - moved
            weights = (self.reach + np.square(steps).sum(axis=1)) ** -2.0
            shift = shift + weights @ steps / weights.sum()
        return shift


def _best_place(own: Host, reference: Host, expected: Host) -> Host:
    """Try the expected place, and each that puts a part of the cohort on a part of the reference."""
    own, reference = _thinned(own, _OWN_POINTS), _thinned(reference, _REFERENCE_POINTS)
    spacing = np.median(np.sort(cdist(own, own, "sqeuclidean"), axis=1)[:, min(1, len(own) - 1)])
    reach = float(spacing + max(own.var(axis=0).sum(), reference.var(axis=0).sum()) / 4)
    if not reach > 0:
        return expected
    matching = _Matching(own, reference, reach)
    starts = [theirs - ours for theirs in _landmarks(reference) for ours in _landmarks(own)]
    best = min(map(matching.refined, sorted(starts, key=matching.mismatch)[:_REFINED]), key=matching.mismatch)
    expected = matching.refined(expected)
    return best if matching.mismatch(best) < _CLEARLY * matching.mismatch(expected) else expected


def place_of(reference: Reference, means: Host, scores: Host) -> Host:
    """Return where on the axes a cohort's mean belongs. `scores` are its samples about that mean."""
    is_known = np.isfinite(means) & np.isfinite(reference.level)
    if not reference.axes.shape[1] or is_known.sum() < 2:
        return np.zeros(reference.axes.shape[1])
    own, theirs = means[is_known], reference.level[is_known]
    have_levels = [side.std() > reference.spread for side in (own, theirs)]
    if all(have_levels) and np.corrcoef(own, theirs)[0, 1] > _ALIKE:
        # What is peculiar to a platform's probes lies nearly all off the axes, so the levels tell the mix.
        line = np.polynomial.Polynomial.fit(theirs, own, 1)
        return reference.scores(means - line(reference.level))
    # Ratios to a cohort's own pool have lost that, so only the shape of the cohort can tell.
    expected = (
        np.zeros(reference.axes.shape[1]) if any(have_levels) else reference.scores(means - reference.level)
    )
    return _best_place(scores, reference.points, expected)


def offsets_to(reference: Reference, means: Host, place: Host) -> Host:
    """Return what moves each gene of a cohort with these means to its `place`."""
    return np.nan_to_num(reference.level + place @ reference.loadings - means)
