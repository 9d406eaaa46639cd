import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from benchmarks.workloads import pyramid
from gpucluster import MacrostateClustering
from gpucluster.macrostate import solutions
from gpucluster.macrostate.refinement import refine
from gpucluster.macrostate.simplex import first_solution, made_feasible, uncertainty
from tests.data import PUBLIC, blobs, correlation_space, public

EXPRESSION = sorted(path.name.removesuffix(".tsv.gz") for path in PUBLIC.glob("expression/*.gz"))


def assert_fuzzy_partition(memberships, labels, count):
    inside = labels >= 0
    assert memberships.min() >= 0
    np.testing.assert_allclose(memberships.sum(axis=1), inside, atol=1e-12)
    np.testing.assert_array_equal(memberships.argmax(axis=1)[inside], labels[inside])
    assert np.unique(labels[inside]).tolist() == list(range(count))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPRESSION)
def test_forced_counts_on_microarrays(backend, name):
    values = correlation_space(public(f"expression/{name}")[0])
    for affinity in ("auto", "neighbors", "diffusion") if backend == "cpu" else ("auto",):
        for count in range(2, 9):
            model = MacrostateClustering(n_clusters=count, affinity=affinity, backend=backend).fit(values)
            assert_fuzzy_partition(model.memberships_, model.labels_, count)


@pytest.mark.parametrize("seed", range(25))
def test_refinement_is_feasible_and_lowers_uncertainty_on_any_modes(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 9)
    vectors = np.linalg.qr(np.column_stack([np.ones(40), rng.standard_t(3, (40, count - 1))]))[0] * 40**0.5
    vectors[:, 0] = 1
    first, memberships = first_solution(vectors), refine(vectors).memberships
    assert_fuzzy_partition(memberships, memberships.argmax(axis=1), count)
    np.testing.assert_allclose(vectors @ (vectors.T @ memberships) / 40, memberships, atol=1e-6)
    start = made_feasible(vectors, first)
    if len(set((vectors @ start.T).argmax(axis=1))) == count:
        assert uncertainty(memberships.T @ vectors / 40) <= uncertainty(start) + 1e-6


@pytest.mark.parametrize("affinity", ["auto", "neighbors", "diffusion"])
def test_every_backend_gives_the_cpu_answer(backend, affinity):
    values = blobs((150, 130, 110), 18, 6 if affinity == "diffusion" else 4)[0]
    expected, found = (
        MacrostateClustering(affinity=affinity, n_clusters=3, backend=name).fit(values)
        for name in ("cpu", backend)
    )
    assert found.backend_ == backend
    assert 0.5 < expected.memberships_.max(axis=1).mean() < 1
    np.testing.assert_array_equal(found.labels_, expected.labels_)
    np.testing.assert_allclose(found.memberships_, expected.memberships_, atol=1e-6)


def nested():
    """Two distant pairs of touching squares."""
    grid = np.stack(np.meshgrid(range(7), range(7)), -1).reshape(-1, 2)
    points = np.vstack([grid + np.array(corner) for corner in [(0, 0), (8.6, 0), (0, 60), (8.6, 60)]])
    return points + np.random.default_rng(0).uniform(-0.03, 0.03, points.shape), np.repeat(np.arange(4), 49)


def test_every_acceptable_count_is_kept(backend):
    values, truth = nested()
    model = MacrostateClustering(affinity="diffusion", backend=backend).fit(values)
    assert list(model.solutions_) == [2, 4]
    assert adjusted_rand_score(truth // 2, model.solutions_[2].labels) == 1
    np.testing.assert_array_equal(model.solutions_[4].labels, model.labels_)


def linked_cliques(links, sizes):
    """Similarities of 1 within groups, and `links[a][b]` between all items of groups a and b."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    return (np.array(links) + np.eye(len(sizes)))[groups][:, groups], groups


TWO_PAIRS = [[0, 0.01, 1e-5, 1e-5], [0.01, 0, 1e-5, 1e-5], [1e-5, 1e-5, 0, 0.01], [1e-5, 1e-5, 0.01, 0]]


def test_the_papers_rules_by_name_and_recursion(backend):
    similarities, groups = linked_cliques(TWO_PAIRS, [13, 12, 11, 10])

    def fit(**settings):
        return MacrostateClustering(affinity="precomputed", backend=backend, **settings).fit(similarities)

    assert fit(selection="smallest").labels_.tolist() == (groups // 2).tolist()
    assert fit(selection="largest").labels_.tolist() == groups.tolist()
    deep = fit(selection="smallest", max_depth=None)
    assert deep.hierarchy_.tolist() == [(groups // 2).tolist(), groups.tolist()]
    assert_fuzzy_partition(deep.memberships_, deep.labels_, 4)
    assert fit(min_gap=1e6).n_clusters_ == 1


def test_transition_matrix_is_the_flow_between_clusters(backend):
    similarities, groups = linked_cliques(TWO_PAIRS, [13, 12, 11, 10])
    model = MacrostateClustering(affinity="precomputed", n_clusters=4, backend=backend).fit(
        sparse.csr_array(similarities)
    )
    flows, members = similarities - np.eye(46), np.eye(4)[groups]
    expected = members.T @ (flows - np.diag(flows.sum(axis=1))) @ members / flows.sum()
    np.testing.assert_allclose(model.transition_matrix_, expected, atol=1e-9)


def test_partial_clustering_drops_only_the_uncertain_cluster(backend):
    values, truth = blobs((100, 90, 80), 3, 4.6, seed=1)

    def fit(**settings):
        return MacrostateClustering(
            affinity="neighbors", selection="largest", min_gap=2, backend=backend, **settings
        ).fit(values)

    whole = fit()
    limit = np.sort(whole.certainties_)[:2].mean()
    assert (whole.n_clusters_, fit(min_certainty=limit).n_clusters_) == (3, 1)
    partial = fit(min_certainty=limit, partial=True)
    np.testing.assert_array_equal(partial.labels_ < 0, whole.labels_ == whole.certainties_.argmin())
    assert_fuzzy_partition(partial.memberships_, partial.labels_, 2)
    assert adjusted_rand_score(truth, whole.labels_) > 0.9


@pytest.mark.parametrize("affinity", ["neighbors", "diffusion"])
def test_weights_count_as_copies(backend, rng, affinity):
    values, weights = blobs(apart=4)[0], rng.integers(4, size=120)
    model = MacrostateClustering(affinity=affinity, n_clusters=3, backend=backend)
    weighted = model.fit(values, sample_weight=weights).memberships_
    repeated = model.fit(np.repeat(values, weights, axis=0)).predict_proba(values)
    np.testing.assert_allclose(np.sort(weighted), np.sort(repeated), atol=1e-6)
    assert abs(np.sort(weighted) - np.sort(model.fit(values).memberships_)).max() > 0.01


@pytest.mark.parametrize("weights", [[1, 2], [-1] * 120, [0] * 120, [np.nan] * 120])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        MacrostateClustering().fit(blobs()[0], sample_weight=weights)


def test_precomputed_distances_give_the_answer_of_the_points(backend):
    values = blobs(apart=5)[0]
    model = MacrostateClustering(backend=backend)
    expected = model.fit(values).memberships_
    np.testing.assert_allclose(
        model.set_params(metric="precomputed").fit(cdist(values, values)).memberships_, expected, atol=1e-6
    )


def test_a_large_graph_is_lumped_and_still_right(backend):
    values, truth = pyramid(12_000)
    model = MacrostateClustering(backend=backend).fit(values)
    assert "lumping" in [stage["stage"] for stage in model.stages_]
    assert adjusted_rand_score(truth, model.labels_) > 0.99
    assert_fuzzy_partition(model.memberships_, model.labels_, 10)


def test_the_linear_programs_are_bounded_by_a_count_that_grows_with_the_clusters_alone(rng):
    values = rng.lognormal(0, 2, (500, 4))
    for count, most in ((12, 60), (60, 10 * 60)):
        model = MacrostateClustering(n_clusters=count).fit(values)
        assert model.n_lp_iterations_ <= most
        assert_fuzzy_partition(model.memberships_, model.labels_, count)


def test_other_solutions_are_solved_only_when_asked_for(monkeypatch):
    solved, solve = [], solutions.solve
    monkeypatch.setattr(
        solutions, "solve", lambda *arguments: solved.append(arguments[-1]) or solve(*arguments)
    )
    model = MacrostateClustering(affinity="diffusion").fit(nested()[0])
    assert solved == [4]
    assert list(pickle.loads(pickle.dumps(model)).solutions_) == [2, 4]
