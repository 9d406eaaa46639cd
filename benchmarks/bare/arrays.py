"""The bare job on a dense npy file of logs, which it reads where it lies."""

import mmap

import kernels
import numpy as np
import steps
from steps import blocks, each


def _moments(values):
    """Return each gene's mean, and one over its spread."""
    origin = values[0].copy()

    def of_block(rows):
        sums = np.zeros((2, len(origin)), np.float32)
        kernels.dense_moments(rows, origin, *sums)
        return sums.astype(float)

    offsets, squares = sum(each(of_block, blocks(values, 256))) / len(values)
    return (origin + offsets).astype(np.float32), ((squares - offsets**2) ** -0.5).astype(np.float32)


def _prepared(values, means, gains):
    genes = np.sort(np.argsort(gains)[: steps.N_GENES])

    def of_block(block):
        rows = block.take(genes, axis=1) - means[genes]
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
        return rows

    return each(of_block, blocks(values, 256))


def _marker_sums(values, means, gains, members):
    sample = np.ascontiguousarray(values[:: max(1, len(values) // 500)])
    histogram = np.zeros((len(means), kernels.BINS), np.float32)
    shares = blocks(range(len(means)), -(-len(means) // steps.THREADS))
    each(lambda own: kernels.dense_histogram(sample, means, gains, own.start, own.stop, histogram), shares)
    ranks = steps.mid_ranks(histogram, len(sample))
    return each(lambda rows: kernels.dense_marker_sums(values, rows, means, gains, ranks), members)


def _own_components(values, rows, sums):
    variances = sums[1] / len(rows) - (sums[0] / len(rows)) ** 2
    genes = np.sort(np.argpartition(-variances, steps.OWN_GENES)[: steps.OWN_GENES])
    own = values[rows[:, None], genes]
    own = (own - own.mean(axis=0)) * variances[genes] ** -0.5
    if len(rows) <= steps.FEWEST_FOR_KRYLOV:
        return np.linalg.eigh(own @ own.T)
    return steps.leading_axes(lambda axes: own.T @ (own @ axes), steps.OWN_GENES, steps.OWN_WIDTH)


def cluster(path, clock):
    mapped = np.load(path, mmap_mode="r")
    mapped._mmap.madvise(mmap.MADV_WILLNEED)
    values = np.asarray(mapped)
    means, gains = _moments(values)
    clock.end("reading")
    prepared = _prepared(values, means, gains)
    clock.end("preparation")

    def covariance_times(axes):
        return sum(each(lambda rows: rows.T @ (rows @ axes), prepared))

    axes = steps.leading_axes(covariance_times, steps.N_GENES, kernels.WIDTH)[:, : steps.N_COMPONENTS]
    clock.end("principal components")
    points = np.vstack(each(lambda rows: rows @ axes, prepared))
    clock.end("scores")
    labels = steps.find_clusters(points, clock)
    members = steps.members_of(labels)
    sums = _marker_sums(values, means, gains, members)
    clock.end("markers")
    each(lambda pair: _own_components(values, *pair), zip(members, sums, strict=True))
    clock.end("second look")
    return labels
