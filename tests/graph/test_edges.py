import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from gpucluster.graph.edges import Edges, components, matrix_components
from gpucluster.graph.partitions import renumbered
from gpucluster.graph.spaces import DenseSpace
from gpucluster.graph.spanning import bridges
from gpucluster.graph.weights import neighbor_graph


@pytest.mark.parametrize("n_edges", [0, 150, 300, 2000])
def test_components_match_scipy_and_are_named_by_their_smallest_item(run, rng, n_edges):
    edges = Edges(400, *rng.integers(400, size=(2, n_edges), dtype=np.int32), np.ones(n_edges))
    labels = connected_components(edges.matrix())[1]
    expected = np.unique(labels, return_index=True)[1][labels]
    run.backend.tile_bytes = 1 << 19
    np.testing.assert_array_equal(run.stage("", components, edges), expected)
    for matrix in (edges.matrix(), edges.matrix().toarray()):
        np.testing.assert_array_equal(run.stage("", matrix_components, matrix, 0.5), expected)


def test_components_of_a_graph_large_enough_for_the_cpu_kernel(run, rng):
    edges = Edges(50_000, *rng.integers(50_000, size=(2, 30_000), dtype=np.int32), np.ones(30_000))
    labels = connected_components(edges.matrix())[1]
    np.testing.assert_array_equal(
        run.stage("", components, edges), np.unique(labels, return_index=True)[1][labels]
    )


@pytest.mark.parametrize("n_items", [60, 400])
def test_shared_and_mutual_neighbours_match_sets(run, rng, n_items):
    graph = neighbor_graph(run, DenseSpace(rng.normal(size=(n_items, 3))), 6)
    lists = [{item, *listed} for item, listed in enumerate(graph.neighbors.indices.tolist())]
    pairs = list(zip(graph.edges.first.tolist(), graph.edges.second.tolist(), strict=True))
    assert sorted(map(sorted, pairs)) == sorted(
        map(list, {tuple(sorted((a, b))) for a in range(n_items) for b in lists[a] - {a}})
    )
    assert graph.mutual.tolist() == [a in lists[b] and b in lists[a] for a, b in pairs]
    np.testing.assert_allclose(
        graph.jaccard(), [len(lists[a] & lists[b]) / len(lists[a] | lists[b]) for a, b in pairs]
    )


def test_bridges_between_single_items_are_the_minimum_spanning_tree(run, rng):
    points = rng.normal(size=(50, 4))
    found = bridges(run, DenseSpace(points), Edges.of_matrix(np.zeros((50, 50))), np.arange(50))
    assert found.values.sum() == pytest.approx(minimum_spanning_tree(cdist(points, points)).sum())


def test_bridges_connect_thousands_of_components(run, rng):
    space = DenseSpace(rng.normal(size=(3000, 2)) + 50 * rng.integers(5, size=(3000, 1)))
    edges = neighbor_graph(run, space, 1).edges
    parts = renumbered(run.stage("", components, edges))
    found = bridges(run, space, edges, parts)
    assert len(found.first) == parts.max() > 600
    assert connected_components(edges.joined(found).matrix())[0] == 1
