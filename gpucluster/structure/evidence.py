"""How strongly the slow modes speak for m clusters.

Two things must both hold: a gap after m eigenvalues, and a partition whose indicators lie in the
span of those modes, as they do when the clusters meet only at bottlenecks. docs/quality.md gives
the measurements behind the constants.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gpucluster.graph.partitions import indicator
from gpucluster.spectrum.modes import Modes
from gpucluster_backends.arrays import Host, HostMatrix

MOST_CLUSTERS = 40
"""Modes for one look at a graph. The default rule looks again, so for it this is no ceiling."""

STRUCTURELESS = 17.0
"""Evidence that Gaussian and uniform clouds seldom reach."""

_ONE_LINK = 0.1
"""Divided by n, about the rate at which one edge drains a graph. Slower rates are all alike."""
_SLACK = 0.02
"""Added to the share that the modes miss, so that a perfect fit does not count without limit."""
_SMALL = 10
"""Clusters of about this many items are one neighbourhood, and look crisp by chance."""
_POLISHES = 15
_MOST_TRIED = 12
"""Partitions are made for every count up to this, and for this many more by falling gap."""
_BAND = 8
RIVAL = 3.0
"""Candidates with less evidence than the best, by more than this factor, need not be listed."""


class Candidate(NamedTuple):
    n_clusters: int
    gap: float
    evidence: float
    labels: Host
    ends_a_band: bool
    """Whether the gap is far wider than the spacing above it, as when clusters overlap in many dimensions."""


def gap_ratios(rates: Host) -> Host:
    """Return γ_m / γ_{m−1} at index m; infinite after the last zero, and 1 where it is undefined."""
    below = np.concatenate([[0.0], rates[:-1]])
    return np.divide(rates, below, out=np.where(rates > 0, np.inf, 1.0), where=below > 0)


def beyond_a_line(gap: Host | float, count: Host | int) -> Any:
    """Compare the gap after `count` modes with a line's, which is the widest that any one shape has."""
    return gap * ((count - 1) / count) ** 2


def _members(labels: Host, count: int) -> HostMatrix:
    """Return the clusters × states indicator; a small one is dense, which is quicker to make."""
    if len(labels) * count**2 > 1e7:
        return indicator(labels, count).T
    return (labels == np.arange(count)[:, None]).astype(float)


def mode_partition(vectors: Host, shares: Host) -> Host:
    """Split states by their direction in the space of the modes, starting from its corners."""
    count = vectors.shape[1]
    corners = linalg.qr(vectors.T, mode="r", pivoting=True)[1][:count]
    labels = np.linalg.solve(vectors[corners].T, vectors.T).argmax(axis=0)
    directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    weighted = directions * shares[:, None]
    for _ in range(_POLISHES):
        centres = _members(labels, count) @ weighted
        moved = (directions @ (centres.T / np.linalg.norm(centres, axis=1))).argmax(axis=1)
        if np.array_equal(moved, labels) or not np.bincount(moved, minlength=count).all():
            break
        labels = moved
    return labels


def _ends_a_band(rates: Host, count: int) -> bool:
    """Tell whether the gap is twice as wide as the next eight spacings together."""
    above = rates[count : count + _BAND + 1]
    return bool(len(above) > _BAND and rates[count] - rates[count - 1] > 2 * np.ptp(above))


def _strengths(rates: Host, counts: Host, n_items: int) -> Host:
    floored = np.log(rates + _ONE_LINK / n_items)
    # By Weyl's law a cloud without clusters keeps (m − 1) log(γ_m / γ_{m−1}) near 2 / dimension.
    return (counts - 1) * (floored[counts] - floored[counts - 1]) / (1 + _SMALL * counts / n_items) ** 2


def most_evidence(rates: Host, n_items: int) -> float:
    """Bound the evidence for any number of clusters by the rates alone, as if the modes fitted exactly."""
    return float(_strengths(rates, np.arange(2, len(rates)), n_items).max() / _SLACK)


def candidates(
    modes: Modes, masses: Host, n_items: int, fewest: int = 2, narrowest: float = 0.0
) -> list[Candidate]:
    """Rank the numbers of clusters by their evidence, best first.

    Of those whose gap is less than `narrowest` times a line's, only the strongest is looked at.
    """
    shares, gaps = masses / masses.sum(), gap_ratios(modes.rates)
    counts = np.arange(max(2, fewest), len(modes.rates))
    strengths = _strengths(modes.rates, counts, n_items)
    found: list[Candidate] = []
    for tried, at in enumerate(np.argsort(-strengths, kind="stable")):
        if len(found) > 1 and strengths[at] / _SLACK < found[0].evidence / RIVAL:
            break
        if found and beyond_a_line(gaps[counts[at]], counts[at]) < narrowest:
            continue
        if tried >= _MOST_TRIED and counts[at] > _MOST_TRIED:
            continue
        vectors = modes.vectors[:, : counts[at]]
        labels = mode_partition(vectors, shares)
        captured = np.square(_members(labels, counts[at]) @ (vectors * shares[:, None])).sum()
        evidence = strengths[at] / (1 - captured + _SLACK)
        found.append(
            Candidate(
                int(counts[at]),
                float(gaps[counts[at]]),
                float(evidence),
                labels,
                _ends_a_band(modes.rates, counts[at]),
            )
        )
        found.sort(key=lambda candidate: -candidate.evidence)
    return found


def most_clusters(n_items: int, limit: int = MOST_CLUSTERS) -> int:
    """Return the largest number of clusters worth looking for: four items each, on average."""
    return min(limit, max(2, n_items // 4))
