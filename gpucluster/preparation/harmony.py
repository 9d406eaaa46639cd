"""Align the batches within each of many soft clusters, after Korsunsky and others (2019).

The rounds are learnt from a sample, and then repeated on all items a block at a time.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster_backends.arrays import Device, Host, directions_of, squared_lengths
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import mean_down

_PER_CLUSTER, _MOST_CLUSTERS = 30, 100
FEWEST_ITEMS = 5 * _PER_CLUSTER
_SOFTNESS = 0.1
"""The paper's σ."""
_DIVERSITY = 2.0
"""The paper's θ."""
_RIDGE = 0.2
"""As a share of the items that a batch would have in a cluster if all were mixed."""
_ROUNDS, _STEPS, _FIRST_STEPS = 8, 4, 10
_LEARNT_FROM, _OF_EACH_BATCH = 8000, 300


class _Round(NamedTuple):
    centres: Device  # (features, clusters)
    favours: Device  # (batches, clusters)
    shifts: Device  # (batches, clusters, features)


def _closeness(backend: Backend, directions: Device, centres: Device) -> Device:
    closeness = backend.product(directions, centres * (2 / _SOFTNESS))
    return backend.xp.exp(closeness, out=closeness)


def _shares(weights: Device) -> Device:
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _learnt(backend: Backend, points: Device, batches: Host) -> list[_Round]:
    """`batches` ascend."""
    xp, sizes = backend.xp, np.bincount(batches)
    spans = [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]
    own, usual = backend.to_device(batches), backend.to_device(sizes[:, None] / len(batches))
    members = (xp.arange(len(sizes))[:, None] == own).astype(np.float64)
    seeds = np.random.default_rng(0).permutation(len(batches))[
        : min(_MOST_CLUSTERS, len(batches) // _PER_CLUSTER)
    ]
    directions = directions_of(points)
    centres, corrected = directions[backend.to_device(seeds)].T, xp.empty(points.shape, np.float64)
    favours, rounds = xp.full((len(sizes), len(seeds)), 1.0), list[_Round]()
    for turn in range(_ROUNDS):
        for _ in range(_STEPS if turn else _FIRST_STEPS):
            shares = _shares(_closeness(backend, directions, centres) * favours[own])
            observed = members @ shares
            expected = usual * observed.sum(axis=0)
            learnt = centres, favours
            # A third of the way at a time: all items move at once, and would overshoot.
            favours = favours ** (2 / 3) * ((2 * expected + 1) / (observed + expected + 1)) ** (
                _DIVERSITY / 3
            )
            centres = directions_of(shares.T @ directions).T
        sums = xp.concatenate([(shares[span].T @ points[span])[None] for span in spans])
        trust = 1 / (observed + _RIDGE * expected + 1e-9)
        # The ridge regression on the batches, with a free intercept, in closed form.
        rest = 1 - observed * trust
        means = (sums * rest[:, :, None]).sum(axis=0) / ((observed * rest).sum(axis=0) + 1e-300)[:, None]
        residuals = sums - observed[:, :, None] * means
        # A few items lie off their cluster's mean by chance, and moving them onto it would erase their kind.
        spreads = shares.T @ squared_lengths(points) / (observed.sum(axis=0) + 1e-300) - squared_lengths(
            means
        )
        by_chance = (members @ (shares * shares)) * spreads
        trust *= xp.maximum(1 - by_chance / ((residuals * residuals).sum(axis=2) + 1e-300), 0.0)
        rounds.append(_Round(*learnt, residuals * trust[:, :, None]))
        for batch, span in enumerate(spans):
            corrected[span] = points[span] - shares[span] @ rounds[-1].shifts[batch]
        directions = directions_of(corrected)
    return rounds


def harmonised(backend: Backend, points: Device, batches: Host) -> Device:
    """Return the points with their batches aligned. Too few to fill five soft clusters stay as they are."""
    batches = np.unique(batches, return_inverse=True)[1]
    if len(batches) < FEWEST_ITEMS or points.shape[1] < 2 or not batches.any():
        return points
    mean = mean_down(points)
    seen = sample_with_every_cluster(batches, _LEARNT_FROM, _OF_EACH_BATCH)
    seen = seen[np.argsort(batches[seen], kind="stable")]
    rounds = _learnt(backend, points[backend.to_device(seen)] - mean, batches[seen])
    result = backend.xp.empty(points.shape, np.float64)

    def correct(items: Host) -> None:
        batch, rows = int(batches[items[0]]), backend.to_device(items)
        corrected = given = points[rows] - mean
        for centres, favours, shifts in rounds:
            closeness = _closeness(backend, directions_of(corrected), centres)
            weighted = closeness @ (favours[batch][:, None] * shifts[batch])
            corrected = given - weighted / (closeness @ favours[batch])[:, None]
        result[rows] = corrected + mean

    by_batch = np.split(np.argsort(batches, kind="stable"), np.cumsum(np.bincount(batches))[:-1])
    backend.each(
        correct,
        [items[part] for items in by_batch for part in backend.tiles(len(items), 80 * _MOST_CLUSTERS)],
    )
    return result
