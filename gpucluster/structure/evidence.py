"""How strongly the slow modes speak for m clusters.

Two things must both hold: a gap after m eigenvalues, and a partition whose indicators lie in the
span of those modes, as they do when the clusters meet only at bottlenecks. docs/rules.md gives
the measurements behind the constants.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpucluster.graph.partitions import indicator
from gpucluster.spectrum.modes import Modes
from gpucluster.structure import constants
from gpucluster_backends.arrays import Host, HostMatrix


class Candidate(NamedTuple):
    n_clusters: int
    gap: float
    evidence: float
    labels: Host


def gap_ratios(rates: Host) -> Host:
    """Return γ_m / γ_{m−1} at index m; infinite after the last zero, and 1 where it is undefined."""
    below = np.concatenate([[0.0], rates[:-1]])
    return np.divide(rates, below, out=np.where(rates > 0, np.inf, 1.0), where=below > 0)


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
    for _ in range(constants.MOST_ROUNDS):
        centres = _members(labels, count) @ weighted
        moved = (directions @ (centres.T / np.linalg.norm(centres, axis=1))).argmax(axis=1)
        if np.array_equal(moved, labels) or not np.bincount(moved, minlength=count).all():
            break
        labels = moved
    return labels


def _strengths(rates: Host, counts: Host, n_items: int) -> Host:
    floored = np.log(rates + constants.ONE_LINK / n_items)
    # By Weyl's law a cloud without clusters keeps (m − 1) log(γ_m / γ_{m−1}) near 2 / dimension.
    return (
        (counts - 1)
        * (floored[counts] - floored[counts - 1])
        / (1 + constants.ONE_NEIGHBORHOOD * counts / n_items) ** 2
    )


def most_evidence(rates: Host, n_items: int) -> float:
    """Bound the evidence for any number of clusters by the rates alone, as if the modes fitted exactly."""
    return float(_strengths(rates, np.arange(2, len(rates)), n_items).max() / constants.SLACK)


def candidates(modes: Modes, masses: Host, n_items: int, fewest: int = 2) -> list[Candidate]:
    """Rank the numbers of clusters by their evidence, best first, down to the last rival."""
    shares, gaps = masses / masses.sum(), gap_ratios(modes.rates)
    counts = np.arange(max(2, fewest), len(modes.rates))
    strengths = _strengths(modes.rates, counts, n_items)
    found: list[Candidate] = []
    for tried, at in enumerate(np.argsort(-strengths, kind="stable")):
        if len(found) > 1 and strengths[at] / constants.SLACK < found[0].evidence / constants.RIVAL:
            break
        if tried >= constants.MOST_TRIED and counts[at] > constants.MOST_TRIED:
            continue
        vectors = modes.vectors[:, : counts[at]]
        labels = mode_partition(vectors, shares)
        captured = np.square(_members(labels, counts[at]) @ (vectors * shares[:, None])).sum()
        evidence = strengths[at] / (1 - captured + constants.SLACK)
        found.append(Candidate(int(counts[at]), float(gaps[counts[at]]), float(evidence), labels))
        found.sort(key=lambda candidate: -candidate.evidence)
    return found


def most_clusters(n_items: int, limit: int = constants.MOST_CLUSTERS) -> int:
    """Return the largest number of clusters worth looking for: four items each, on average."""
    return min(limit, max(2, n_items // 4))
