"""Run every kernel and method on a GPU and on the CPU, and compare."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from gpucluster.execution.run import Run
from gpucluster.graph.edges import components
from gpucluster.graph.neighbors import nearest_neighbors
from gpucluster.graph.partitions import adjusted_rand
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.weights import neighbor_graph
from gpucluster.potts.sampling import Chain, Model, SpinSystem, sample_chains
from gpucluster.stochastic.kmeans import Lloyd, kmeans_labelings
from gpucluster.stochastic.members import Draws, Member
from gpucluster_backends.protocol import Array, Sampler
from gpucluster_backends.selection import select_backend

N_ITEMS = 20_000


class Check(NamedTuple):
    name: str
    agreement: float
    """The share of equal entries, or for labels the adjusted Rand index."""
    passed: bool
    cpu_seconds: float
    gpu_seconds: float


def _timed(work: Callable[[str], Array], backend: str) -> tuple[Array, float]:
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

    def sweeps(sampler: Sampler, backend: str) -> Array:
        chains = [Chain(0.05 * (1 + at), at) for at in range(2 * effort)]
        tallies = sample_chains(run(backend), system, Model(sampler, 20, 1 / n_items, 4 * effort, 0), chains)
        return np.concatenate([part.ravel() for tally in tallies for part in tally])

    def kmeans(backend: str) -> Array:
        members = tuple(Member(4, replicate) for replicate in range(2 * effort))
        return run(backend).stage(
            "k-means", kmeans_labelings, space.single, Lloyd(20, False), Draws(0), members
        )[0]

    def fitted(estimator: Any, backend: str, **more: Any) -> Array:
        model = estimator(backend=backend, **more).fit(points)
        return model.labels_ if model.backend_ == backend.partition(":")[0] else np.arange(n_items)

    kernels: dict[str, tuple[Callable[[str], Array], float]] = {
        "neighbours": (lambda backend: nearest_neighbors(run(backend), space, 6).indices, 1),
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
    }
    for name, (work, needed) in kernels.items():
        (expected, cpu_seconds), (found, gpu_seconds) = _timed(work, "cpu"), _timed(work, device)
        if name.endswith("Clustering"):
            agreement = adjusted_rand(expected, found)
        else:
            agreement = float(np.mean(expected == found)) if expected.shape == found.shape else 0.0
        yield Check(name, agreement, agreement >= needed, cpu_seconds, gpu_seconds)
