"""Thin shapes, at which one size of neighbourhood errs both ways.

It spans strands that run side by side, and it takes any stretch of a long band for a part of its own.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from gpucluster.graph.edges import Edges, components, matrix_components
from gpucluster.graph.partitions import indicator, renumbered, without_small
from gpucluster.graph.search import nearest_items
from gpucluster.graph.spaces import Space
from gpucluster.spectrum.modes import Chain, slow_modes
from gpucluster.structure import constants
from gpucluster_backends.arrays import Csr, Host, densified, row_sums
from gpucluster_backends.protocol import Backend


def find_filaments(backend: Backend, space: Space, n_neighbors: int) -> Host | None:
    """Return the parts that a third as many mutual neighbours link, if those run alongside each other."""
    items, few = np.arange(len(space), dtype=np.int32), -(-n_neighbors // 3)
    near = nearest_items(backend, space, space, n_neighbors, items).indices
    first, second = np.repeat(items, few), near[:, :few].ravel()
    links = Edges(len(items), first, second, second).where((near[second, :few] == first[:, None]).any(axis=1))
    parts = without_small(components(backend, links), 2 * n_neighbors)
    if parts.max() < 1 or (parts < 0).mean() > 0.5:
        return None
    beside = ((parts[near] != parts[:, None]) & (parts[near] >= 0)).any(axis=1)
    shares = np.bincount(parts + 1, beside)[1:] / np.bincount(parts + 1)[1:]
    return parts if shares.min() > constants.ALONGSIDE else None


def _waist(backend: Backend, flows: Csr) -> float:
    """Return the flow across the middle of a part's slowest mode."""
    if flows.shape[0] < 4:
        return np.inf
    chain = Chain(flows, np.maximum(row_sums(flows), 1e-300))
    mode = slow_modes(backend, chain, renumbered(matrix_components(backend, flows, 0.0)), 2, 1e-2).vectors[
        :, 1
    ]
    side = mode > np.median(mode)
    return float(side @ (flows @ ~side)) or np.inf


def joined_without_bottleneck(backend: Backend, flows: Csr, labels: Host) -> Host:
    """Join the parts between which nearly as much flows as through their own middles."""
    members = [np.flatnonzero(labels == part) for part in range(labels.max() + 1)]
    waists = np.array([_waist(backend, flows[states][:, states]) for states in members])
    between = densified(indicator(labels).T @ flows @ indicator(labels))
    return renumbered(
        connected_components(between > constants.NARROWER * np.sqrt(np.outer(waists, waists)))[1][labels]
    )
