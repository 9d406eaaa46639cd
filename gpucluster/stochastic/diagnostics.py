"""How well a partition fits the consensus."""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.partitions import dense_indicator, indicator
from gpucluster.stochastic.consensus import Consensus
from gpucluster_backends.arrays import Host
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend


class Agreement(NamedTuple):
    arrivals: Host
    """(items, clusters): the probability that one step of P leads into each cluster."""
    by_item: Host
    """Mean of S_ij / √(S_ii S_jj) over the others in the item's cluster: the share of runs that join them."""


def agreement(backend: Backend, consensus: Consensus, labels: Host) -> Agreement:
    xp, own, diagonal = backend.xp, backend.to_device(labels), consensus.diagonal()
    members = dense_indicator(backend, own)
    arrivals = backend.to_host(consensus.step(backend, members))
    # A given S may have no diagonal to measure against; its largest entry then stands for "always".
    units = np.sqrt(diagonal) if diagonal.all() else np.full(len(labels), np.sqrt(consensus.matrix.max()))
    sums = consensus.times(backend, members / backend.to_device(units[:, None]))
    with_own = backend.to_host(sums[xp.arange(len(labels)), own]) / units - diagonal / units**2
    others = np.bincount(labels)[labels] - 1
    return Agreement(arrivals, np.where(others > 0, with_own / np.maximum(others, 1), 1))


def uncoupling(backend: Backend, consensus: Consensus, labels: Host, scaled: bool) -> float:
    """Return the share of S, or of P, that lies outside the partition's diagonal blocks (section 3.2.3)."""
    weights = consensus.scale if scaled and consensus.scale is not None else np.ones(len(consensus))
    members = indicator(labels).multiply(weights[:, None]).tocsr()
    if consensus.factored:
        within = np.square((members.T @ consensus.matrix).data).sum()
    else:
        within = members.multiply(consensus.matrix @ members).sum()
    return float(
        max(0, 1 - within / (weights @ backend.to_host(consensus.times(backend, backend.to_device(weights)))))
    )


def stochastic_complement(consensus: Consensus, inside: Host) -> Host:
    """Return P_ii + P_i* (I − P_i)⁻¹ P_*i for the items marked `inside` (equation 2.1)."""
    require_memory(
        40 * len(consensus) ** 2,
        f"A stochastic complement among {len(consensus):,} items",
        "Fit a sample of the items.",
    )
    own, rest = np.flatnonzero(inside), np.flatnonzero(~inside)
    across = consensus.block(rest, own, scaled=True)
    # The shift lets closed classes among the rest, which never lead here, drop out.
    staying = (1 + 1e-13) * np.eye(len(rest)) - consensus.block(rest, rest, scaled=True)
    return consensus.block(own, own, scaled=True) + across.T @ np.linalg.solve(staying, across)
