"""P's leading eigenvalues, and the number of clusters that they show (chapter 4)."""

from typing import NamedTuple

import numpy as np

from gpucluster.spectrum.lanczos import Operator, largest_eigenpairs, note_unconverged
from gpucluster.stochastic.consensus import Consensus
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

_CLEAR = 3.0
"""The ratio of rates 1 − λ across a gap that splits a part. A ring or a chain has gaps, but none as wide."""


class Count(NamedTuple):
    n_clusters: int
    explanation: str


def leading_eigenvalues(backend: Backend, consensus: Consensus, count: int) -> tuple[Host]:
    """Return `count` eigenvalues of P, descending from 1."""
    constant = np.full((1, len(consensus)), len(consensus) ** -0.5)
    # Adding the identity makes the tolerance absolute, as a rule about gaps needs it.
    operator = Operator(len(consensus), lambda vectors: consensus.step(backend, vectors) + vectors, constant)
    pairs = largest_eigenpairs(
        backend, operator, count - 1, tolerance=1e-8 if len(consensus) < 2000 else 1e-3
    )
    note_unconverged(backend, pairs)
    return (np.concatenate([[1.0], np.minimum(pairs.values - 1, 1)]),)


def perron_cluster(eigenvalues: Host) -> Count:
    """Definition 4.6: k is the number of eigenvalues above the largest gap."""
    gaps = -np.diff(eigenvalues)
    if gaps.max(initial=0) < 1e-8:
        return Count(
            len(eigenvalues),
            f"At least {len(eigenvalues)} groups never meet; raise max_clusters to see them all.",
        )
    best, *others = 1 + np.argsort(-gaps, kind="stable")
    explanation = f"{best} cluster(s): the largest eigengap, {gaps[best - 1]:.2f}, follows eigenvalue {best}."
    if others:
        explanation += f" The runner-up was {others[0]}, with an eigengap of {gaps[others[0] - 1]:.2f}."
    return Count(int(best), explanation)


def unless_within_parts(count: Count, eigenvalues: Host, n_parts: int) -> Count:
    """Take the separate parts of S as the clusters, unless the walk also lingers in pieces of them."""
    if n_parts == 1:
        return count
    rates, found = 1 - eigenvalues, count.n_clusters
    if n_parts < found < len(rates) and rates[found] >= _CLEAR * rates[found - 1]:
        return count
    rival = f" The runner-up was {found}." if found > n_parts else ""
    return Count(n_parts, f"{n_parts} clusters: S falls into that many separate parts.{rival}")
