"""Run every kernel and method on a GPU and on the CPU, and compare."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.estimator.transformer import Preparation
from gpucluster.execution.run import Run
from gpucluster.functions import neighbors as functions
from gpucluster.functions.distances import pairwise_distances
from gpucluster.functions.macrostates import rate_matrix
from gpucluster.graph.edges import components
from gpucluster.graph.louvain import PenalizedGraph, run_louvain
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.partitions import adjusted_rand
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.weights import neighbor_graph
from gpucluster.macrostate.estimator import MacrostateClustering
from gpucluster.potts.estimator import PottsClustering
from gpucluster.potts.sampling import ChainKey, Model, SpinSystem, sample_chains
from gpucluster.spectrum.lanczos import Operator, largest_eigenpairs
from gpucluster.stochastic.estimator import StochasticClustering
from gpucluster.stochastic.kmeans import Lloyd, kmeans_labelings
from gpucluster.stochastic.members import Draws, Member
from gpucluster.structure.microstates import microstates
from gpucluster_backends.application import ApplicationBackend
from gpucluster_backends.arrays import Host, HostMatrix, densified, fetch
from gpucluster_backends.protocol import Chebyshev, Curves, Sampler
from gpucluster_backends.selection import select_backend

N_ITEMS = 20_000
_ALL_PAIRS_OF = 3000


class Check(NamedTuple):
    name: str
    agreement: float
    """The share of equal entries, or for labels the adjusted Rand index."""
    passed: bool
    cpu_seconds: float
    gpu_seconds: float


def _timed(work: Callable[[str], Host], backend: str) -> tuple[Host, float]:
    work(backend)  # compiles
    started = time.perf_counter()
    return work(backend), time.perf_counter() - started


def parity_checks(device: str, n_items: int) -> Iterator[Check]:
    """Yield the checks as they finish. Integer results must be equal; float32 ones may differ at ties."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n_items, 24)) + 3 * rng.normal(size=(4, 24))[np.arange(n_items) % 4]
    space, effort = DenseSpace(points), max(1, n_items // 2000)
    graph = neighbor_graph(Run(select_backend("cpu")), space, 6)
    system = SpinSystem.of(graph.edges.weighted(graph.jaccard()), by_item=True)

    def run(backend: str) -> Run:
        return Run(select_backend(backend), setting=backend)

    def sweeps(sampler: Sampler, backend: str) -> Host:
        chains = [ChainKey(0.05 * (1 + at), at) for at in range(2 * effort)]
        tallies = sample_chains(run(backend), system, Model(sampler, 20, 1 / n_items, 4 * effort, 0), chains)
        return np.concatenate([fetch(part).ravel() for tally in tallies for part in tally])

    def kmeans(backend: str) -> Host:
        members = tuple(Member(4, replicate) for replicate in range(2 * effort))
        return run(backend).stage(
            "k-means", kmeans_labelings, space.single, Lloyd(20, False), Draws(0), members
        )[0]

    def fitted(estimator: Any, backend: str, given: HostMatrix = points, **more: Any) -> Host:
        model = estimator(backend=backend, **more).fit(given)
        return model.labels_ if model.backend_ == backend.partition(":")[0] else np.arange(n_items)

    counts = sparse.csr_array(rng.poisson(np.exp(points / 3)) * (points > 0), dtype=float)
    overlaps = graph.edges.weighted(np.rint(1000 * graph.jaccard())).matrix()

    def listed(space: DenseSpace, search: str, backend: str) -> Host:
        return fetch(nearest_neighbors(run(backend), space, 6, search).indices)

    def lumps(backend: ApplicationBackend) -> Host:
        return microstates(backend, overlaps, None, n_items // 10).of_item

    def moves(backend: ApplicationBackend) -> Host:
        magnet = PenalizedGraph(overlaps, overlaps.sum(axis=1), 1 / overlaps.sum())
        start = backend.xp.arange(n_items, dtype=np.int32)
        return backend.to_host(run_louvain(backend, magnet, start, np.random.default_rng(0), (0.2, 0.1)))

    def eigenvalues(backend: ApplicationBackend) -> Host:
        operator = Operator(n_items, lambda vectors: backend.product(backend.resident(overlaps), vectors))
        return np.round(largest_eigenpairs(backend, operator, 3).values, 2)

    def in_float32(backend: ApplicationBackend) -> Host:
        """The products of the components of counts, and of the filter for large eigenproblems."""
        matrix = backend.to_device((overlaps / overlaps.sum(axis=1).max()).astype(np.float32))
        product = backend.single_product(matrix, backend.to_device(space.single))
        filtered = backend.filtered_residuals(
            matrix, backend.to_device(points), Chebyshev(0.1, 2.0, points[:5])
        )
        return np.concatenate([backend.to_host(product), backend.to_host(filtered)])

    def passes(backend: ApplicationBackend) -> Host:
        """Use the kernels that the components, the second look and the markers pass over the input with."""
        rows = backend.to_device(counts)[np.arange(n_items)[::-1]]
        groups = backend.to_device((np.arange(n_items) % 2).astype(np.int32))
        places = backend.to_device(np.where(np.arange(48) % 24 < 8, np.arange(48) % 24, -1).astype(np.int32))
        own = backend.own_columns(rows, groups, places.reshape(2, 24), 8).toarray()
        products = backend.group_products(rows, groups, backend.to_device(points[:2]))
        sums = backend.xp.zeros((2, 8, 2))
        backend.add_moments(own, groups, backend.xp.full(n_items, 1.0), sums)
        factors = backend.xp.full(n_items, 0.5)
        curves = Curves(backend.to_device(points[:2, :8].copy()), factors, backend.xp.full(8, 2.0))
        logs, beside = backend.logs_beside_curves(backend.to_device(counts), factors, np.arange(8), curves)
        results = (own, products, sums, logs.toarray(), beside)
        return np.concatenate([backend.to_host(found).ravel().round(6) for found in results])

    def staged(work: Callable[[ApplicationBackend], Host], backend: str) -> Host:
        return run(backend).stage("check", work)

    def rates(backend: str) -> Host:
        found = rate_matrix(points[:_ALL_PAIRS_OF], affinity="diffusion", backend=backend).matrix
        return densified(found).astype(np.float32)

    def queried(backend: str) -> Host:
        rows, queries = np.split(points, [n_items * 9 // 10])
        found = functions.nearest_neighbors(rows, 6, queries=queries, search="approximate", backend=backend)
        return found.indices

    def manhattan(backend: str) -> Host:
        parts = (own[: n_items // 10] for own in (points, counts))
        return np.concatenate([pairwise_distances(own, metric="manhattan", backend=backend) for own in parts])

    def prepared(backend: str) -> Host:
        return (
            Preparation(preset="expression", n_components=3, backend=backend).fit_transform(counts).round(5)
        )

    kernels: dict[str, tuple[Callable[[str], Host], float]] = {
        "distances and the papers' rates": (rates, 0.9999),
        "neighbours": (partial(listed, space, "exact"), 1),
        "neighbours in few dimensions": (partial(listed, DenseSpace(points[:, :3].copy()), "exact"), 1),
        "neighbours by probing": (partial(listed, space, "approximate"), 0.9999),
        "neighbours of queries": (queried, 0.9999),
        "Manhattan distances": (manhattan, 1),
        "lumping": (partial(staged, lumps), 1),
        "moves": (partial(staged, moves), 1),
        "Lanczos": (partial(staged, eigenvalues), 1),
        "sparse products in float32": (partial(staged, in_float32), 0.9999),
        "preparation of sparse counts": (prepared, 0.999),
        "passes over counts": (partial(staged, passes), 0.999),
        "shared neighbours": (lambda backend: neighbor_graph(run(backend), space, 6).shared, 1),
        "components": (
            lambda backend: run(backend).stage("components", components, graph.edges.where(graph.mutual)),
            1,
        ),
        **{f"Potts {sampler.name.lower()}": (partial(sweeps, sampler), 1) for sampler in Sampler},
        "k-means": (kmeans, 0.99),
        "MacrostateClustering": (partial(fitted, MacrostateClustering), 0.999),
        "PottsClustering": (
            partial(fitted, PottsClustering, n_sweeps=10 * effort, temperatures=6 + effort),
            0.999,
        ),
        "StochasticClustering": (partial(fitted, StochasticClustering, n_runs=1), 0.999),
        "sparse input, MacrostateClustering": (partial(fitted, MacrostateClustering, given=counts), 0.999),
        "NMF, StochasticClustering": (
            partial(fitted, StochasticClustering, given=counts, ensemble="nmf", k_values=[4], n_runs=4),
            0.99,
        ),
    }
    for name, (work, needed) in kernels.items():
        (expected, cpu_seconds), (found, gpu_seconds) = _timed(work, "cpu"), _timed(work, device)
        if name.endswith("Clustering"):
            agreement = adjusted_rand(expected, found)
        else:
            agreement = float(np.mean(expected == found)) if expected.shape == found.shape else 0.0
        yield Check(name, agreement, agreement >= needed, cpu_seconds, gpu_seconds)
