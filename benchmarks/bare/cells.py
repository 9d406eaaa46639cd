"""The bare job on sparse counts in an uncompressed h5ad file. They are never made dense."""

import os
from typing import NamedTuple

import kernels
import numpy as np
import steps
from steps import blocks, each

_DEPTHS = 32
"""Classes of sequencing depth, each with its own mean."""
_BUFFER = 400_000


class Counts(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    counts: np.ndarray
    factors: np.ndarray


def _chunks(dataset):
    """Return rows of (first entry, byte in the file), and one more for the end."""
    chunks = []
    if dataset.chunks is None:
        chunks.append((0, dataset.id.get_offset()))
    else:
        dataset.id.chunk_iter(lambda chunk: chunks.append((chunk.chunk_offset[0], chunk.byte_offset)))
    return np.array([*sorted(chunks), (len(dataset), 0)])


def _read_entries(descriptor, chunks, low, high, buffer):
    firsts = chunks[:, 0]
    for chunk in range(np.searchsorted(firsts, low, "right") - 1, np.searchsorted(firsts, high)):
        start, stop = max(low, firsts[chunk]), min(high, firsts[chunk + 1])
        os.preadv(
            descriptor, [buffer[start - low : stop - low]], chunks[chunk, 1] + 4 * (start - firsts[chunk])
        )
    return buffer[: high - low]


def _read(path):
    """One pass through small buffers, into three bytes an entry."""
    import h5py

    with h5py.File(path) as file:
        starts = file["X/indptr"][:].astype(np.int64)
        width = int(file["X"].attrs["shape"][1])
        chunks = [_chunks(file["X/indices"]), _chunks(file["X/data"])]
    columns, counts = np.empty(starts[-1], np.uint16), np.empty(starts[-1], np.uint8)
    totals = np.empty(len(starts) - 1, np.float32)
    descriptor = os.open(path, os.O_RDONLY)

    def read_rows(rows):
        buffers = np.empty(_BUFFER, np.int32), np.empty(_BUFFER, np.float32)
        for part in blocks(rows, 128):
            low, high = starts[part.start], starts[part.stop]
            wide = [_read_entries(descriptor, chunks[at], low, high, buffers[at]) for at in (0, 1)]
            narrow = columns[low:high], counts[low:high], totals[part.start : part.stop]
            kernels.narrow(starts[part.start : part.stop + 1], *wide, *narrow)

    each(read_rows, blocks(range(len(totals)), 8192))
    return Counts(starts, columns, counts, np.median(totals) / totals), width


def _places(genes, width):
    places = np.full(width, -1, np.int16)
    places[genes] = np.arange(len(genes))
    return places


def _variable_genes(matrix, width):
    def moments(rows):
        sums = np.zeros((width, 2), np.float32)
        kernels.gene_moments(*matrix, rows, sums)
        return sums.astype(float)

    seen = np.sort(np.random.default_rng(0).permutation(len(matrix.factors))[:50_000])
    means, squares = sum(each(moments, blocks(seen, 4096))).T / len(seen)
    order, variances = np.argsort(means), squares - means**2
    trend = np.concatenate([np.full(len(own), np.median(variances[own])) for own in blocks(order, 100)])
    return np.sort(order[np.argsort(trend - variances[order])[: steps.N_GENES]])


class Prepared:
    """Blocks of logs, each less the mean of its class of depth, and of length 1."""

    def __init__(self, matrix, width):
        places, factors = _places(_variable_genes(matrix, width), width), matrix.factors
        parts = blocks(np.arange(len(factors)), 1024)
        edges = np.quantile(factors[:5000], np.arange(1, _DEPTHS) / _DEPTHS)
        self.logs = each(lambda rows: kernels.keep_genes(*matrix, rows, places, True), parts)
        self.depths = [np.searchsorted(edges, factors[rows]) for rows in parts]
        self.sample = range(0, len(parts), max(1, round(len(factors) / 30_000)))
        self.members = {at: np.eye(_DEPTHS, dtype=np.float32)[self.depths[at]] for at in self.sample}
        flipped = each(lambda at: kernels.transposed(*self.logs[at], steps.N_GENES), self.sample)
        self.flipped = dict(zip(self.sample, flipped, strict=True))
        sums = sum(each(lambda at: kernels.times(*self.flipped[at], self.members[at]), self.sample))
        self.curves = np.ascontiguousarray((sums / sum(own.sum(axis=0) for own in self.members.values())).T)
        self.lengths = each(self._lengths, range(len(parts)))

    def _lengths(self, at):
        squares = (self.curves**2).sum(axis=1)
        return kernels.residual_lengths(*self.logs[at], self.curves, squares, self.depths[at])[:, None]

    def scores(self, at, axes):
        return (kernels.times(*self.logs[at], axes) - (self.curves @ axes)[self.depths[at]]) / self.lengths[
            at
        ]

    def covariance_times(self, axes):
        def of_block(at):
            scores = self.scores(at, axes) / self.lengths[at]
            return kernels.times(*self.flipped[at], scores) - self.curves.T @ (self.members[at].T @ scores)

        return sum(each(of_block, self.sample))


def _marker_sums(matrix, width, members):
    found = each(lambda rows: kernels.sparse_marker_sums(*matrix, rows, width), members)
    sums, histograms = zip(*found, strict=True)
    ranks = np.ascontiguousarray(steps.mid_ranks(sum(histograms).T, len(matrix.factors)).T)
    each(lambda own: np.einsum("bg,bg->g", own.astype(np.float32), ranks), histograms)
    return sums


def _own_components(matrix, rows, sums):
    if len(rows) <= steps.FEWEST_FOR_KRYLOV:
        return None
    depths = 1 / matrix.factors[rows, None]
    means = sums[:, 2] / depths.sum()
    variances = (sums[:, 3] - sums[:, 2] * means) / (len(rows) - 1)
    genes = np.argsort(np.where(variances > 1e-6, (means - variances) / (means + 1), np.inf))[
        : steps.OWN_GENES
    ]
    own = kernels.keep_genes(*matrix, rows, _places(genes, len(sums)), False)
    flipped = kernels.transposed(*own, len(genes))
    means, gains = means[genes], variances[genes, None].clip(1e-6) ** -0.5

    def covariance_times(axes):
        scores = kernels.times(*own, axes * gains) / depths - means @ (axes * gains)
        return (kernels.times(*flipped, scores) - means[:, None] * (depths.T @ scores)) * gains / len(rows)

    return steps.leading_axes(covariance_times, len(genes), steps.OWN_WIDTH)


def cluster(path, clock):
    matrix, width = _read(path)
    clock.end("reading")
    prepared = Prepared(matrix, width)
    clock.end("preparation")
    axes = np.ascontiguousarray(steps.leading_axes(prepared.covariance_times, steps.N_GENES, kernels.WIDTH))
    clock.end("principal components")
    scores = each(lambda at: prepared.scores(at, axes)[:, : steps.N_COMPONENTS], range(len(prepared.logs)))
    clock.end("scores")
    labels = steps.find_clusters(np.vstack(scores), clock)
    members = steps.members_of(labels)
    sums = _marker_sums(matrix, width, members)
    clock.end("markers")
    each(lambda pair: _own_components(matrix, *pair), zip(members, sums, strict=True))
    clock.end("second look")
    return labels
