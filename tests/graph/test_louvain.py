import itertools

import numpy as np
import pytest
from scipy import sparse

from gpucluster.graph.louvain import PenalizedGraph, run_louvain
from gpucluster_backends.arrays import entry_rows, fetch, take_rows, transposed
from gpucluster_backends.cpu.small_moves import best_moves_by_table
from gpucluster_backends.protocol import Moves


def random_graph(rng, n_items, density):
    upper = np.triu(rng.integers(1, 4, (n_items, n_items)) * (rng.random((n_items, n_items)) < density))
    return sparse.csr_array((upper + upper.T).astype(float))


@pytest.mark.parametrize("heat", [0, 0.2])
def test_kernels_move_as_the_dense_table_does(run, rng, heat):
    graph, labels, backend = (
        random_graph(rng, 400, 0.02),
        rng.integers(90, size=400, dtype=np.int32),
        run.backend,
    )
    state = (graph, labels, graph.sum(axis=1), np.bincount(labels, graph.sum(axis=1)))
    moves = Moves(1 / graph.sum(), heat, 2**63 + 5, 1)
    expected = best_moves_by_table(*state, moves)
    assert 50 < (expected != labels).sum() < 250
    np.testing.assert_array_equal(
        backend.to_host(backend.best_moves(*map(backend.to_device, state), moves)), expected
    )


def test_warm_moves_follow_the_boltzmann_distribution():
    graph, labels = sparse.csr_array([[0, 2.0, 1], [2, 0, 0], [1, 0, 0]]), np.arange(3, dtype=np.int32)
    choices = [
        max(
            best_moves_by_table(graph, labels, np.ones(3), np.ones(3), Moves(0, 1, key, half))[0]
            for half in (0, 1)
        )
        for key in range(4000)
    ]
    np.testing.assert_allclose(
        np.bincount(choices) / 4000, np.exp([0, 2, 1]) / np.exp([0, 2, 1]).sum(), atol=0.025
    )


@pytest.mark.parametrize("seed", range(3))
def test_condensing_reaches_the_enumerated_optimum(run, seed):
    weights = random_graph(np.random.default_rng(seed), 7, 0.5)
    graph = PenalizedGraph(weights, weights.sum(axis=1), 1 / weights.sum())
    best = max(graph.persistence(np.array([0, *labels])) for labels in itertools.product(range(4), repeat=6))
    start = run.backend.xp.arange(7, dtype=np.int32)
    found = [
        fetch(run_louvain(run.backend, graph, start, np.random.default_rng(chain), (0.3, 0.1)))
        for chain in range(8)
    ]
    assert max(map(graph.persistence, found)) == pytest.approx(best)


@pytest.mark.parametrize("density", [0.02, 0.6])
def test_sparse_primitives_match_scipy(run, rng, density):
    backend, graph = run.backend, random_graph(rng, 150, density)
    graph.data = rng.random(graph.nnz)
    own, dense, vectors = backend.to_device(graph), graph.toarray(), rng.random((150, 3))
    labels, rows = rng.integers(9, size=150, dtype=np.int32), np.sort(rng.permutation(150)[:40])
    members, on = np.eye(9)[labels], backend.to_device
    factors = vectors[:, 0].copy()
    checks = [
        (
            backend.scaled_product(own, on(vectors), on(factors), on(factors)),
            factors[:, None] * dense * factors @ vectors,
        ),
        (backend.contract(own, on(labels), 9).toarray(), members.T @ dense @ members),
        (backend.totals(on(labels), on(factors), 10), np.append(factors @ members, 0)),
        (backend.sparse_columns(own, rows).toarray(), dense[:, rows]),
        (take_rows(own, rows).toarray(), dense[rows]),
        (take_rows(own, slice(7, 30)).toarray(), dense[7:30]),
        (transposed(own).toarray(), dense.T),
        (entry_rows(own), graph.tocoo().row),
    ]
    for found, expected in checks:
        np.testing.assert_allclose(fetch(found), expected)
    entries, pulls = (
        fetch(backend.strongest_entries(own, on(factors))),
        (dense - np.diag(dense.diagonal())) * factors,
    )
    np.testing.assert_array_equal(
        np.where(entries < 0, -1, graph.indices[entries]),
        np.where(pulls.any(axis=1), pulls.argmax(axis=1), -1),
    )
