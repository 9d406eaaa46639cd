import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN, AgglomerativeClustering, KMeans
from sklearn.datasets import make_circles
from sklearn.decomposition import non_negative_factorization
from sklearn.metrics import adjusted_rand_score

from gpucluster import MacrostateClustering, StochasticClustering
from gpucluster.graph.spaces import DenseSpace
from gpucluster.stochastic import kmeans, nmf
from gpucluster.stochastic.members import Draws, Member
from tests.data import blobs

MEMBERS = tuple(Member(k, replicate) for k in (2, 5, 9) for replicate in range(2))


@pytest.mark.parametrize("draws", [Draws(0), Draws(0, 0.7, 0.6)])
def test_batched_kmeans_equals_scikit_learn_from_the_same_centres(run, rng, draws):
    points = DenseSpace(rng.normal(size=(300, 7))).single
    run.backend.tile_bytes = 1 << 14
    (found,) = run.stage("", kmeans.kmeans_labelings, points, kmeans.Lloyd(200, False), draws, MEMBERS)
    starts = np.split(
        run.backend.to_host(kmeans.first_centres(run.backend, run.backend.to_device(points), MEMBERS, draws)),
        np.cumsum([member.k for member in MEMBERS])[:-1],
    )
    for labels, start, items, features in zip(
        found, starts, draws.items(MEMBERS, 300), draws.features(MEMBERS, 7), strict=True
    ):
        assert (items.sum(), features.sum()) == (
            round(300 * draws.item_share),
            round(7 * draws.feature_share),
        )
        oracle = KMeans(len(start), init=start[:, features], n_init=1, tol=0).fit(points[items][:, features])
        np.testing.assert_array_equal(labels, oracle.predict(points[:, features]))


def test_spherical_kmeans_ends_with_each_item_at_its_centre_of_largest_cosine(run, rng):
    points = rng.normal(size=(300, 5)) + 0.7
    points = (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)
    for labels in run.stage("", kmeans.kmeans_labelings, points, kmeans.Lloyd(200, True), Draws(0), MEMBERS)[
        0
    ]:
        centres = [points[labels == cluster].mean(axis=0) for cluster in range(labels.max() + 1)]
        np.testing.assert_array_equal(cdist(points, centres, "cosine").argmin(axis=1), labels)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("loss", nmf.LOSSES)
@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
def test_batched_nmf_equals_scikit_learn_from_the_same_factors(run, rng, loss, is_sparse):
    values = rng.gamma(1, size=(20, 30)) * (rng.random((20, 30)) < 0.8)
    table, backend = nmf.FactorisedMatrix.of(sparse.csr_array(values) if is_sparse else values), run.backend
    start = rng.random((2, 3, 20), np.float32), rng.random((2, 3, 30), np.float32)
    w, h, learnt = (backend.to_device(array.copy()) for array in (*start, np.ones((2, 1, 20), bool)))
    backend.tile_bytes = 1 << 15
    for _ in range(25):
        getattr(nmf, f"{loss}_step")(backend, table, w, h, learnt)
    scaled = values * (table.values.sum() / values.sum())
    for at in range(2):
        given = {
            "W": start[1][at].T.astype(float),
            "H": start[0][at].astype(float),
            "init": "custom",
            "n_components": 3,
        }
        left, right, _ = non_negative_factorization(
            scaled.T, solver="mu", beta_loss=loss.replace("_", "-"), max_iter=25, tol=0, **given
        )
        np.testing.assert_allclose(backend.to_host(h[at].T @ w[at]), left @ right, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"ensemble": "kmeans"},
        {"ensemble": "kmeans", "metric": "cosine", "item_share": 0.8, "feature_share": 0.9},
        {"ensemble": "nmf", "item_share": 0.8, "feature_share": 0.9},
        {"ensemble": "nmf", "nmf_loss": "kullback_leibler"},
        {
            "ensemble": [KMeans(), AgglomerativeClustering(), DBSCAN(3.5), MacrostateClustering()],
            "item_share": 0.8,
        },
    ],
)
def test_each_ensemble_finds_blobs_and_the_cpu_labelings(backend, settings):
    values, truth = blobs(n_features=10)
    found, expected = (
        StochasticClustering(k_values=[3], n_runs=8, backend=name, **settings).fit(abs(values))
        for name in (backend, "cpu")
    )
    np.testing.assert_array_equal(found.labels_, truth)
    np.testing.assert_array_equal(found.labelings_, expected.labelings_)


def test_the_default_ensemble_follows_rings(backend):
    values, truth = make_circles(400, noise=0.03, factor=0.4, random_state=0)
    assert (
        adjusted_rand_score(truth, StochasticClustering(n_runs=2, backend=backend).fit_predict(values)) == 1
    )


def test_nmf_on_negative_data_names_the_cure():
    with pytest.raises(ValueError, match=r"non-negative.*ensemble='kmeans'"):
        StochasticClustering(ensemble="nmf").fit(blobs()[0])
