"""P's leading eigenvalues, and the number of clusters that they show (chapter 4)."""

from typing import NamedTuple

import numpy as np

from gpucluster.spectrum.lanczos import Operator, largest_eigenpairs, warn_unconverged
from gpucluster.stochastic.consensus import Consensus
from gpucluster_backends.protocol import Array, Backend


class Count(NamedTuple):
    n_clusters: int
    explanation: str


def leading_eigenvalues(backend: Backend, consensus: Consensus, count: int) -> tuple[Array]:
    """Return `count` eigenvalues of P, descending from 1."""
    constant = np.full((1, len(consensus)), len(consensus) ** -0.5)
    # Adding the identity makes the tolerance absolute, as a rule about gaps needs it.
    operator = Operator(len(consensus), lambda vectors: consensus.step(backend, vectors) + vectors, constant)
    pairs = largest_eigenpairs(
        backend, operator, count - 1, tolerance=1e-8 if len(consensus) < 2000 else 1e-3
    )
    warn_unconverged(pairs)
    return (np.concatenate([[1.0], np.minimum(pairs.values - 1, 1)]),)


def perron_cluster(eigenvalues: Array, *, weighted: bool = False) -> Count:
    """Definition 4.6: k is the number of eigenvalues above the largest gap.

    Runs at small k keep the first eigenvalues apart whatever the data. Where structure is known to
    be present, the `weighted` rule makes up for that: it counts the gap after k eigenvalues k times.
    """
    gaps = -np.diff(eigenvalues)
    if gaps.max(initial=0) < 1e-8:
        return Count(
            len(eigenvalues),
            f"At least {len(eigenvalues)} groups never meet; raise max_clusters to see them all.",
        )
    counts = np.arange(1, len(eigenvalues))
    scores = gaps * counts * (counts > 1) if weighted and len(gaps) > 1 else gaps
    best, *others = counts[np.argsort(-scores, kind="stable")]
    explanation = (
        f"{best} cluster(s): the largest gap{' for its place' * weighted}, {gaps[best - 1]:.2f}, follows "
        f"eigenvalue {best}."
    )
    if others:
        explanation += f" The runner-up was {others[0]}, with a gap of {gaps[others[0] - 1]:.2f}."
    return Count(int(best), explanation)
