"""The k-means runs of an ensemble, from their seeding to their labels."""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.lloyd import advance_runs, offsets_of, start_runs
from gpucluster.stochastic.members import Draws, Member
from gpucluster_backends.arrays import Anywhere, Device, Host, squared_lengths
from gpucluster_backends.protocol import Backend, Clusterings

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
    n_items, n_features = points.shape
    points = backend.resident(points)
    sizes = np.array([member.k for member in members])
    seen = backend.to_device(np.repeat(draws.features(members, n_features), sizes, axis=0))

    def constrain(means: Device) -> Device:
        centres = means.astype(np.float32) * seen
        if lloyd.spherical:
            centres /= backend.xp.sqrt((centres * centres).sum(axis=1, keepdims=True)) + np.float32(1e-30)
        return centres

    centres = constrain(first_centres(backend, points, members, draws))
    runs = start_runs(backend, centres, sizes, backend.to_device(draws.items(members, n_items)))
    labelings = np.empty((len(members), n_items), np.min_scalar_type(-sizes.max()))
    active = np.arange(len(members))
    for steps_left in range(lloyd.max_iter, 0, -_STEPS_PER_CHECK):
        n_steps = min(steps_left, _STEPS_PER_CHECK)
        centres, moves = advance_runs(backend, points, centres, runs, n_steps, constrain)
        done = (backend.to_host(moves) <= _SETTLED * n_items) | (n_steps == steps_left)
        if not done.any():
            continue
        finished = runs.labels[backend.to_device(np.flatnonzero(done))]
        labelings[active[done]] = backend.to_host(finished.astype(labelings.dtype))
        if done.all():
            break
        rows = backend.to_device(np.flatnonzero(~done))
        owned = backend.to_device(np.flatnonzero(np.repeat(~done, sizes)))
        sizes, active = sizes[~done], active[~done]
        centres, seen = centres[owned], seen[owned]
        offsets = offsets_of(backend, sizes)
        runs = Clusterings(
            offsets, runs.sampled[rows], runs.labels[rows], runs.sums[owned], runs.counts[owned]
        )
    return (labelings,)
