"""Power iteration x ← xP, and the clusters that form on its way to uniformity (chapters 5 and 7)."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from gpucluster.graph.partitions import dense_indicator, renumbered
from gpucluster.stochastic.consensus import Consensus
from gpucluster.structure.evidence import mode_partition
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend
from gpucluster_backends.reductions import mean_down

SPARE_VECTORS = 6
N_REPEATS = 5
_MOST_STEPS = 1000
_CUSTOM_STEPS = 50
_REDRAWINGS = 4
_MOST_DOUBT = 0.05
_ROUNDED_RESIDUAL = 1e-6
_AT_ONCE = 5
"""Steps between two transfers, after which the vector is rescaled."""


class Settled(NamedTuple):
    labels: Host
    trajectory: Host
    """For a single vector, x at every step; otherwise empty."""


def gap_cut(levels: Host, count: int) -> Host:
    """Sort the entries and cut them at the `count` − 1 widest gaps."""
    order = np.argsort(levels, kind="stable")
    starts = np.zeros(len(levels), int)
    starts[1 + np.argsort(-np.diff(levels[order]), kind="stable")[: count - 1]] = 1
    labels = np.empty_like(starts)
    labels[order] = np.cumsum(starts)
    return renumbered(labels)  # so that equal partitions have equal labels


def _deviations(
    backend: Backend, consensus: Consensus, start: Host, at_once: int
) -> Iterator[tuple[Host, float]]:
    """Yield x − mean(x) at unit length, and its true length: unscaled, it would sink below rounding."""
    xp, vector, length = backend.xp, backend.to_device(start - start.mean()), 1.0
    while True:
        steps = []
        for _ in range(at_once):
            vector = consensus.step(backend, vector)
            vector -= vector.mean()
            steps.append(vector)
        for row in backend.to_host(xp.concatenate(steps)).reshape(at_once, -1):
            norm = np.linalg.norm(row)
            yield row / (norm + 1e-300), length * norm
        vector, length = vector / (norm + 1e-300), length * norm


def _note_unsettled(backend: Backend, moved: int, doubt: float = 0.0) -> None:
    cause = f"its residual is {moved} items that still move"
    if doubt > _MOST_DOUBT:
        cause = "P mixes too slowly, or has no eigengap after this many values, so the clusters may be wrong"
    backend.findings.add_unconverged(f"The power iteration did not settle in {_MOST_STEPS} steps: {cause}.")


def follow_vector(backend: Backend, consensus: Consensus, start: Host, count: int, n_repeats: int) -> Settled:
    """The thesis's algorithm: cut after every step, until the same cut comes `n_repeats` times running."""
    labels, repeats, trajectory = gap_cut(start, count), 0, [start]
    for deviation, length in islice(
        _deviations(backend, consensus, start, min(n_repeats, _AT_ONCE)), _MOST_STEPS
    ):
        trajectory.append(start.mean() + length * deviation)
        before, labels = labels, gap_cut(deviation, count)
        repeats = repeats + 1 if np.array_equal(before, labels) else 1
        if repeats >= n_repeats:
            break
    else:
        _note_unsettled(backend, int((before != labels).sum()))
    return Settled(labels, np.array(trajectory))


class Combinations(NamedTuple):
    levels: Host
    doubt: float
    """About the sine of their angle to P's slowest eigenvectors, if that was measured; else 0."""


def _doubt(values: Host, squared_images: Host, count: int) -> float:
    """Set the residuals of the wanted combinations against the gap after them."""
    residual = np.sqrt(np.maximum(squared_images - values**2, 0))[: count - 1].max(initial=0)
    if residual < _ROUNDED_RESIDUAL or len(values) < count:
        return 0.0
    return float(residual / max(values[count - 2] - values[count - 1], 1e-300))


def slowest_combinations(
    backend: Backend, consensus: Consensus, start: Host, count: int, n_steps: int, *, measured: bool = False
) -> Iterator[Combinations]:
    """Iterate the columns of `start`, and after every `n_steps` yield their `count` slowest combinations.

    The first is the constant vector.
    """
    block, n_items = backend.to_device(start), len(start)
    while True:
        block -= mean_down(block)
        for _ in range(n_steps):
            # A trace of the identity keeps the block's rank where P has less, and moves no eigenvector.
            before, block = block, consensus.step(backend, block)
            block += 0.05 * before
        before, block = before - mean_down(before), block - mean_down(block)
        products = [before.T @ before, before.T @ block] + ([block.T @ block] if measured else [])
        gram, projected, *squared = backend.to_host(backend.xp.concatenate(products)).reshape(
            len(products), start.shape[1], -1
        )
        spread, axes = np.linalg.eigh(gram)
        kept = spread > 1e-13 * spread[-1]
        whitening = axes[:, kept] / np.sqrt(spread[kept])
        values, turn = np.linalg.eigh(whitening.T @ projected @ whitening)
        rotation = whitening @ turn[:, ::-1]
        doubt = (
            _doubt(values[::-1], ((squared[0] @ rotation) * rotation).sum(axis=0), count) if measured else 0.0
        )
        block = before @ backend.to_device(np.pad(rotation, ((0, 0), (0, (~kept).sum()))))
        slowest = backend.to_host(block[:, : min(count - 1, kept.sum())]) * n_items**0.5
        yield Combinations(np.column_stack([np.ones(n_items), slowest]), doubt)


def draw_start(seed: int, shape: int | tuple[int, int]) -> Host:
    """Return a random probability vector, or several as columns."""
    start = np.random.default_rng(seed).random(shape)
    return start / start.sum(axis=0)


def settle_block(
    backend: Backend, consensus: Consensus, start: Host, count: int, n_repeats: int, checked: bool = False
) -> tuple[Host, Host]:
    """Iterate the columns of `start` together, and split the items by the levels of all of them.

    One vector can put two clusters at one level. The block's `count` − 1 slowest combinations
    cannot, and the iteration ends when `n_repeats` steps leave their partition as it was. Return the
    labels, and those combinations after the constant vector.

    A partition may also stand still because P mixes slowly. If `checked`, the combinations must converge too.
    """
    labels, n_items, moved = np.full(len(start), -1), len(start), 0
    rounds = slowest_combinations(backend, consensus, start.copy(), count, n_repeats, measured=checked)
    for levels, doubt in islice(rounds, max(2, _MOST_STEPS // n_repeats)):
        previous, labels = labels, renumbered(mode_partition(levels, np.ones(n_items)))
        if (moved := int((previous != labels).sum())) <= n_items // 10_000 and doubt <= _MOST_DOUBT:
            break
    else:
        _note_unsettled(backend, moved, doubt)
    return labels, levels


def follow_block(backend: Backend, consensus: Consensus, start: Host, count: int, n_repeats: int) -> Settled:
    labels, _ = settle_block(backend, consensus, start, count, n_repeats)
    return Settled(labels, np.empty((0, len(start))))


def follow_clusters(backend: Backend, consensus: Consensus, start: Host) -> Host:
    """Step from every cluster at once, and give each item to the cluster that sends it the most.

    This is repeated while items move, short of halving any cluster: their number has been decided.
    """
    labels, sizes = start, np.bincount(start)
    for _ in range(_REDRAWINGS):
        flows = consensus.step(backend, dense_indicator(backend, backend.to_device(labels)))
        before, moved = labels, backend.to_host(flows.argmax(axis=1))
        is_halved = 2 * np.bincount(start[moved == start], minlength=len(sizes)) < sizes
        if np.array_equal(labels := np.where(is_halved[start], start, moved), before):
            break
    return labels


def custom_cluster(
    backend: Backend, consensus: Consensus, item: int, count: int, sizes: tuple[int, int], places: Host
) -> Host:
    """Start with all probability on the input row `item`, and return its first cluster of a fitting size.

    If no cut ever fits, the first step's order is cut at its widest gap within `sizes`.
    """
    rows, start = np.flatnonzero(places >= 0), np.zeros(len(consensus))
    start[places[item]], own, first = 1, np.searchsorted(rows, item), None
    for deviation, _ in islice(_deviations(backend, consensus, start, _AT_ONCE), _CUSTOM_STEPS):
        levels = deviation[places[rows]]
        distances = abs(levels - levels[own])
        distances[own] = -1
        order, labels = np.argsort(distances, kind="stable"), gap_cut(levels, count)
        members = order[labels[order] == labels[own]]
        if sizes[0] <= len(members) <= sizes[1]:
            return rows[members]
        first = first or (order, np.diff(np.maximum(distances[order], 0), append=np.inf))
    assert first is not None
    return rows[first[0][: sizes[0] + first[1][sizes[0] - 1 : sizes[1]].argmax()]]
