"""Many k-means runs that advance together: one matrix product serves all their centres."""

from typing import NamedTuple

import numpy as np

from gpucluster.stochastic.members import Draws, Member
from gpucluster_backends.arrays import Anywhere, Device, Host, squared_lengths
from gpucluster_backends.protocol import FIXED_POINT, Backend, Clusterings

_SEEDING_ITEMS = 1024
_STEPS_PER_CHECK = 4
_SETTLED = 0.002
"""A run is finished when a step moves at most this share of the items."""


class Lloyd(NamedTuple):
    max_iter: int
    spherical: bool
    """Keep centres at unit length, which makes the nearest centre the one of largest cosine."""


def first_centres(backend: Backend, points: Device, members: tuple[Member, ...], draws: Draws) -> Device:
    """Choose every run's centres by greedy k-means++ among a sample of the items, all runs in step."""
    xp, most = backend.xp, max(member.k for member in members)
    size, n_trials = max(_SEEDING_ITEMS, 4 * most), 2 + int(np.log(most))
    pool = points[backend.to_device(np.random.default_rng(draws.seed).permutation(len(points))[:size])]
    # On a grid of whole numbers every distance and running sum is exact, in any order.
    grid = pool.astype(np.float64) - pool[0]
    grid = xp.rint(grid * (2.0**12 / (abs(grid).max() + 1e-300)))
    norms = squared_lengths(grid)
    table = None
    if 32 * len(pool) ** 2 <= 2 * backend.tile_bytes:
        table = norms + norms[:, None] - 2 * (grid @ grid.T)

    def squared(items: Device) -> Device:
        return norms + norms[items][:, None] - 2 * (grid[items] @ grid.T) if table is None else table[items]

    def choose(some: tuple[Member, ...]) -> Device:
        uniforms = backend.to_device(
            np.array([draws.generator(member).random((most, n_trials)) for member in some])
        )
        runs, chosen = xp.arange(len(some)), xp.zeros((len(some), most), np.int64)
        chosen[:, 0] = (uniforms[:, 0, 0] * len(pool)).astype(np.int64)
        nearest = squared(chosen[:, 0])
        for place in range(1, most):
            running = xp.cumsum(nearest, axis=1)
            targets = uniforms[:, place] * running[:, -1:]
            trials = (running[:, None, :] < targets[:, :, None]).sum(axis=2)
            options = xp.minimum(
                squared(trials.ravel()).reshape(len(some), n_trials, -1), nearest[:, None, :]
            )
            best = options.sum(axis=2).argmin(axis=1)
            chosen[:, place], nearest = trials[runs, best], options[runs, best]
        return chosen

    chosen = xp.concatenate(
        [choose(members[part]) for part in backend.tiles(len(members), 32 * n_trials * len(pool))]
    )
    wanted = np.flatnonzero(np.arange(most) < np.array([member.k for member in members])[:, None])
    return pool[chosen.ravel()[backend.to_device(wanted)]]


def kmeans_labelings(
    backend: Backend, points: Anywhere, lloyd: Lloyd, draws: Draws, members: tuple[Member, ...]
) -> tuple[Host]:
    """Return (runs, items) labels for float32 `points` within [−1, 1]. Finished runs drop out."""
    xp, (n_items, n_features) = backend.xp, points.shape
    sizes, active = np.array([member.k for member in members]), np.arange(len(members))
    seen = backend.to_device(np.repeat(draws.features(members, n_features), sizes, axis=0))
    centres = first_centres(backend, backend.resident(points), members, draws) * seen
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


def _offsets(sizes: Host) -> Host:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
