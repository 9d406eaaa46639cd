"""Many k-means runs that advance together: one matrix product serves all their centres."""

from typing import NamedTuple

import numpy as np

from gpucluster.stochastic.members import Draws, Member
from gpucluster_backends.protocol import FIXED_POINT, Array, Backend, Clusterings

_SEEDING_ITEMS = 1024
_STEPS_PER_CHECK = 4
_SETTLED = 0.002
"""A run is finished when a step moves at most this share of the items."""


class Lloyd(NamedTuple):
    max_iter: int
    spherical: bool
    """Keep centres at unit length, which makes the nearest centre the one of largest cosine."""


def first_centres(points: Array, members: tuple[Member, ...], draws: Draws) -> Array:
    """Choose each run's centres by greedy k-means++ on the host, among a sample of the items."""
    size = max(_SEEDING_ITEMS, 4 * max(member.k for member in members))
    pool = points[np.random.default_rng(draws.seed).permutation(len(points))[:size]]
    shifted = pool - pool.mean(axis=0, dtype=float)
    squared = -2 * (shifted @ shifted.T)
    norms = -squared.diagonal() / 2
    squared = np.maximum(squared + norms + norms[:, None], 0)
    chosen = []
    for member in members:
        rng = draws.generator(member)
        chosen.append(rng.integers(len(pool)))
        nearest = squared[chosen[-1]]
        for uniform in rng.random((member.k - 1, 2 + int(np.log(member.k)))):
            running = np.cumsum(nearest)
            trials = np.searchsorted(running, uniform * running[-1]).clip(max=len(pool) - 1)
            options = np.minimum(squared[trials], nearest)
            best = options.sum(axis=1).argmin()
            chosen.append(trials[best])
            nearest = options[best]
    return pool[chosen]


def kmeans_labelings(
    backend: Backend, points: Array, lloyd: Lloyd, draws: Draws, members: tuple[Member, ...]
) -> tuple[Array]:
    """Return (runs, items) labels for float32 `points` within [−1, 1]. Finished runs drop out."""
    xp, (n_items, n_features) = backend.xp, points.shape
    sizes, active = np.array([member.k for member in members]), np.arange(len(members))
    seen = backend.to_device(np.repeat(draws.features(members, n_features), sizes, axis=0))
    centres = backend.to_device(first_centres(points, members, draws)) * seen
    runs = Clusterings(
        backend.to_device(_offsets(sizes)),
        backend.to_device(draws.items(members, n_items)),
        xp.full((len(members), n_items), -1, np.int32),
        xp.zeros(centres.shape, np.int64),
        xp.zeros(len(centres), np.int64),
    )
    labelings = np.empty((len(members), n_items), np.min_scalar_type(-sizes.max()))
    for step in range(1, lloyd.max_iter + 1):
        if lloyd.spherical:
            centres /= xp.sqrt((centres * centres).sum(axis=1, keepdims=True)) + np.float32(1e-30)
        moves = backend.lloyd_step(backend.resident(points), centres, runs)
        counts = runs.counts[:, None]
        means = (runs.sums / (xp.maximum(counts, 1) * FIXED_POINT)).astype(np.float32)
        centres = xp.where(counts > 0, means * seen, centres)
        if step % _STEPS_PER_CHECK and step < lloyd.max_iter:
            continue
        done = (backend.to_host(moves) <= _SETTLED * n_items) | (step == lloyd.max_iter)
        if done.any():
            labelings[active[done]] = backend.to_host(
                runs.labels[backend.to_device(np.flatnonzero(done))].astype(labelings.dtype)
            )
            if done.all():
                break
            rows, owned = (
                backend.to_device(np.flatnonzero(kept)) for kept in (~done, np.repeat(~done, sizes))
            )
            sizes, active, centres, seen = sizes[~done], active[~done], centres[owned], seen[owned]
            runs = Clusterings(
                backend.to_device(_offsets(sizes)),
                runs.sampled[rows],
                runs.labels[rows],
                runs.sums[owned],
                runs.counts[owned],
            )
    return (labelings,)


def _offsets(sizes: Array) -> Array:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
