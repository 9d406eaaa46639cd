import itertools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from gpucluster import KernelKMeans, PottsClustering, normalized_cut
from tests.data import blobs, correlation_space, public

QUICK = {"n_sweeps": 40, "temperatures": 12}

# Short scans of tiny inputs are expected to say so.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


@pytest.mark.parametrize(
    "name", ["shapes/fcps-hepta", "shapes/fcps-chainlink", "shapes/fcps-atom", "papers/ruspini"]
)
def test_shapes(backend, name):
    values, truth = public(name)
    model = PottsClustering(backend=backend, **{} if backend == "cpu" else QUICK)
    assert adjusted_rand_score(truth, model.fit_predict(values)) >= 0.95


@pytest.mark.parametrize(
    ("name", "figure"), [("papers/cho_384", 0.46), ("expression/armstrong-2002-v2", 0.66)]
)
def test_the_papers_figures_at_the_best_temperature(name, figure):
    values, truth = public(name)
    model = PottsClustering(metric="correlation").fit(values if "cho" in name else correlation_space(values))
    assert max(adjusted_rand_score(truth, labels) for labels in model.labels_by_temperature_) >= figure


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", ["adaptive", "constant", 2.0, "inverse_chi2", "normal", "laplace"])
def test_geyser_density_integrates_to_one(backend, bandwidth):
    values = public("papers/geyser")[0] * [0.3, 4]
    model = PottsClustering(
        affinity="gaussian", bandwidth=bandwidth, backend=backend, n_sweeps=20, temperatures=6
    ).fit(values)
    x, y = np.linspace(-5, 50, 220), np.linspace(-15, 40, 220)
    density = np.exp(model.score_samples(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)))
    assert density.sum() * (x[1] - x[0]) * (y[1] - y[0]) == pytest.approx(1, abs=0.01)
    assert (np.ptp(model.bandwidths_[model.labels_ >= 0]) == 0) == (bandwidth in ("constant", 2.0))


@pytest.mark.parametrize("selection", ["auto", "lifetime", "stability", "peak"])
@pytest.mark.parametrize("affinity", ["gaussian", "shared_neighbors"])
@pytest.mark.parametrize("mutual", [False, True])
def test_graphs_and_rules(backend, selection, affinity, mutual):
    values, truth = blobs((40, 35, 30))
    model = PottsClustering(
        affinity=affinity, mutual=mutual, selection=selection, backend=backend, **QUICK
    ).fit(values)
    assert connected_components(model.couplings_)[0] == 1
    assert model.labels_by_temperature_.shape == (12, 105)
    assert abs(model.correlations_ - model.correlations_.T).max() == 0
    assert 1 / 20 <= model.correlations_.data.min() <= model.correlations_.data.max() <= 1
    if selection in ("stability", "peak"):
        np.testing.assert_array_equal(
            model.labels_, model.labels_by_temperature_[model.temperatures_ == model.temperature_][0]
        )
    if selection == "peak":  # it may cut deeper, but never across the true clusters
        assert all(len(set(truth[model.labels_ == cluster])) == 1 for cluster in range(model.n_clusters_))
    else:
        np.testing.assert_array_equal(model.labels_, truth)


def test_mutual_gaussian_couplings_follow_the_formula(rng):
    values = rng.normal(size=(60, 3))
    model = PottsClustering(n_neighbors=5, mutual=True, bandwidth=0.9, **QUICK).fit(values)
    distances, couplings = cdist(values, values), model.couplings_.toarray()
    listed = np.isin(distances.argsort().argsort(), range(1, 6))
    assert couplings[listed & listed.T].all()
    assert (couplings > 0).sum() == (listed & listed.T).sum() + 2 * (
        connected_components(listed & listed.T)[0] - 1
    )
    np.testing.assert_allclose(
        couplings[couplings > 0], np.exp(-(distances[couplings > 0] ** 2) / (2 * 0.9**2))
    )


def test_the_scan_runs_from_frozen_to_melted_and_is_finer_where_it_changes():
    model = PottsClustering().fit(blobs(apart=4)[0])
    largest, steps = model.cluster_sizes_[:, 0], np.diff(np.log(model.temperatures_))
    assert (largest[0], largest[-1]) == (120, 0)
    change = abs(np.diff(model.cluster_sizes_, axis=0)).sum(axis=1)
    assert steps[change.argmax()] < 0.5 * min(steps[0], steps[-1])


def test_chains_that_disagree_warn(backend):
    couplings = np.ones((60, 60))  # between its two spinodals, a large q keeps whichever phase it starts in
    with pytest.warns(ConvergenceWarning, match="ordered and a random start disagree"):
        PottsClustering(
            affinity="precomputed", n_states=200, temperatures=[5.0], n_sweeps=20, backend=backend
        ).fit(couplings)


def test_known_labels_join_and_part_clusters(backend):
    values, truth = blobs()
    known = np.full(120, None)
    known[[0, 100]], known[50], known[51] = "a", "b", "c"
    labels = PottsClustering(backend=backend, **QUICK).fit_predict(values, known_labels=known)
    assert len(set(labels[truth != 1])) == 1
    assert len({labels[0], labels[50], labels[51]}) == len(set(labels)) == 3


def test_penalty_breaks_up_one_large_domain(backend):
    values = np.random.default_rng(0).random((100, 2))
    settings = {
        "affinity": "gaussian",
        "temperatures": [1.3],
        "n_sweeps": 60,
        "selection": "lifetime",
        "backend": backend,
    }
    plain, penalized = (
        PottsClustering(sampler="penalized_wolff", penalty=penalty, **settings).fit(values)
        for penalty in (0, 0.2)
    )
    assert penalized.cluster_sizes_[0, 0] < plain.cluster_sizes_[0, 0] / 2


@pytest.mark.parametrize("weighted", [False, True])
def test_kernel_kmeans_reaches_the_enumerated_optimum(backend, weighted):
    values = blobs((7, 5), 2, 2.5)[0]
    kernel = np.exp(-cdist(values, values, "sqeuclidean") / 6)

    def merit(labels):
        members = np.eye(2)[list(labels)]
        shares = members.mean(axis=0)
        compactness = np.diag(members.T @ kernel @ members) / members.sum(axis=0) ** 2
        return shares**2 @ (compactness - 1) if weighted else shares @ compactness

    model = KernelKMeans(affinity="precomputed", weighted=weighted, backend=backend).fit(kernel)
    best = max(merit(labels) for labels in itertools.product(range(2), repeat=12) if 0 < sum(labels) < 12)
    assert model.objective_ == pytest.approx(merit(model.labels_)) == pytest.approx(best)


def test_kernel_kmeans_on_a_neighbour_graph(backend):
    values, truth = blobs(apart=6)
    assert adjusted_rand_score(truth, KernelKMeans(n_clusters=3, backend=backend).fit_predict(values)) > 0.97


def test_normalized_cut_is_the_sum_over_pairs_of_equation_26(rng):
    weights, labels = rng.random((20, 20)), rng.integers(4, size=20)
    weights += weights.T
    volumes = [weights[labels == cluster].sum() for cluster in range(4)]
    pairs = itertools.combinations(range(4), 2)
    expected = sum(
        (1 / volumes[a] + 1 / volumes[b]) * weights[labels == a][:, labels == b].sum() for a, b in pairs
    )
    assert normalized_cut(weights, labels) == pytest.approx(expected)
    assert normalized_cut(weights, np.array(list("abcd"))[labels]) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_touching_clusters_in_separate_groups_are_not_joined(seed):
    rng, truth = np.random.default_rng(seed), np.arange(1800) % 18
    centres = np.column_stack([4.6 * (truth % 3) + 18 * (truth // 6), 4.6 * (truth // 3 % 2)])
    values = centres + rng.normal(size=(1800, 2))
    for selection in ("auto", "lifetime"):
        labels = PottsClustering(random_state=seed, selection=selection).fit_predict(values)
        assert adjusted_rand_score(truth, labels) > 0.9
