"""What the bare jobs on cells and on arrays share."""

import os
from concurrent.futures import ThreadPoolExecutor

import kernels
import numpy as np

THREADS = os.cpu_count()
N_GENES, N_COMPONENTS, N_NEIGHBORS = 2000, 50, 15
OWN_GENES, OWN_WIDTH, FEWEST_FOR_KRYLOV = 500, 16, 100
_POOL = ThreadPoolExecutor(THREADS)
_KRYLOV_STEPS = 5
_CELL, _PROBES, _PROBED_FROM = 400, 8, 32768


def each(function, parts):
    return list(_POOL.map(function, parts))


def blocks(items, size):
    return [items[at : at + size] for at in range(0, len(items), size)]


def load_compiler():
    """The first kernel to run pays for Numba's start."""
    items, lists = np.zeros(1, np.int32), np.zeros((1, 1), np.int32)
    kernels.select(np.zeros((1, 1), np.float32), items, items, np.zeros((1, 1), np.float32), lists)


def _orthonormal(block, basis):
    for _ in range(2):
        block = block - basis @ (basis.T @ block)
        exact = block.astype(float)
        block = block @ np.linalg.inv(np.linalg.cholesky(exact.T @ exact)).T.astype(np.float32)
    return block


def leading_axes(covariance_times, size, width):
    """Rayleigh-Ritz in a block Krylov space."""
    block = np.linalg.qr(np.random.default_rng(0).standard_normal((size, width), np.float32))[0]
    basis = block
    images = [covariance_times(np.ascontiguousarray(block))]
    while len(images) < _KRYLOV_STEPS:
        block = _orthonormal(images[-1], basis)
        basis = np.hstack([basis, block])
        images.append(covariance_times(block))
    rotation = np.linalg.eigh(basis.T @ np.hstack(images))[1]
    return basis @ rotation[:, ::-1][:, :width]


def members_of(labels, count=0):
    order = np.argsort(labels, kind="stable").astype(np.int32)
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _nearest_centres(points, centres):
    halves = (centres**2).sum(axis=1) / 2
    return np.concatenate(each(lambda rows: (rows @ centres.T - halves).argmax(axis=1), blocks(points, 2048)))


def _cells(points):
    """Return the items of each cell, and the cells that it probes."""
    n_items = len(points)
    if n_items < _PROBED_FROM:
        cells = blocks(np.arange(n_items, dtype=np.int32), _CELL)
        return cells, [np.roll(np.arange(len(cells)), -cell) for cell in range(len(cells))]
    sample = points[np.random.default_rng(0).permutation(n_items)[: n_items // 16]]
    centres = sample[: n_items // _CELL]
    for _ in range(6):
        members = (_nearest_centres(sample, centres) == np.arange(len(centres))[:, None]).astype(np.float32)
        centres = members @ sample / members.sum(axis=1, keepdims=True).clip(1)
        centres = centres[members.any(axis=1)]
    closeness = (centres**2).sum(axis=1) / 2 - centres @ centres.T
    return members_of(_nearest_centres(points, centres), len(centres)), np.argsort(closeness)[:, :_PROBES]


def _neighbors(points):
    distances = np.full((len(points), N_NEIGHBORS), np.inf, np.float32)
    indices = np.zeros(distances.shape, np.int32)
    cells, probed = _cells(points)
    # With one more coordinate, a product is |y|²/2 − x·y, which orders the y as their distances do.
    halves = (points**2).sum(axis=1, keepdims=True) / 2
    targets = [np.ascontiguousarray(np.hstack([-points[cell], halves[cell]]).T) for cell in cells]

    def search(at):
        queries = np.hstack([points[cells[at]], np.ones((len(cells[at]), 1), np.float32)])
        for other in probed[at]:
            kernels.select(queries @ targets[other], cells[at], cells[other], distances, indices)

    each(search, range(len(cells)))
    return indices


def _louvain(indices):
    count = len(indices)
    labels = np.arange(count)
    first, second = labels.astype(np.int32).repeat(indices.shape[1]), indices.ravel()
    weights = np.ones(indices.size, np.float32)
    while True:
        starts, columns, weights = kernels.grouped_edges(first, second, weights, count)
        kept, moved = np.unique(kernels.local_moves(starts, columns, weights, 1.0), return_inverse=True)
        if len(kept) == count:
            return labels
        count = len(kept)
        moved = moved.astype(np.int32)
        labels = moved[labels]
        first, second = moved.repeat(np.diff(starts)), moved[columns]


def find_clusters(points, clock):
    indices = _neighbors(points)
    clock.end("neighbours")
    labels = _louvain(indices)
    clock.end("clusters")
    return labels


def mid_ranks(histogram, n_items):
    return ((histogram.cumsum(axis=1) - histogram / 2) / n_items).astype(np.float32)
