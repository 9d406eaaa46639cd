"""The table of bad input in docs/api.md, for every estimator on every backend."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import kneighbors_graph

import gpucluster
from gpucluster import MacrostateClustering, PottsClustering, Preparation, StochasticClustering
from gpucluster.spectrum import filtering, lanczos, modes
from gpucluster.stochastic import perron
from gpucluster_backends import host
from tests.data import blobs

VALUES, TRUTH = blobs()

# Short scans of tiny inputs are expected to say so.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def test_duplicates_share_a_label(make):
    rows = np.r_[:120, :20, [7] * 60]
    np.testing.assert_array_equal(make().fit_predict(VALUES[rows]), TRUTH[rows])
    np.testing.assert_array_equal(
        make(metric="precomputed").fit_predict(cdist(VALUES[rows], VALUES[rows])), TRUTH[rows]
    )


def test_nothing_but_duplicates(make):
    assert make().fit_predict(np.ones((30, 4))).tolist() == [0] * 30
    assert (
        make().fit_predict(np.repeat(np.eye(3), [30, 20, 10], axis=0)).tolist()
        == [0] * 30 + [1] * 20 + [2] * 10
    )


def test_tied_distances(make):
    grid = np.stack(np.meshgrid(range(7), range(7)), axis=-1).reshape(-1, 2)
    assert make().fit_predict(np.vstack([grid, grid + 30])).tolist() == [0] * 49 + [1] * 49
    assert make().fit(np.eye(30)).n_clusters_ == 1


@pytest.mark.slow
@pytest.mark.parametrize("n_features", [5, 40])
def test_scale_and_shift_change_nothing(make, n_features):
    values = blobs(n_features=n_features, apart=6)[0]
    expected = make().fit_predict(values)
    assert expected.max() == 2
    for changed in (values * 1e-8, values * 1e8, values + 1e6):
        np.testing.assert_array_equal(make().fit_predict(changed), expected)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [100, 1e9])
@pytest.mark.parametrize("n_features", [5, 40])
def test_a_lone_far_item_is_an_outlier_and_changes_nothing(make, distance, n_features):
    values, truth = blobs(n_features=n_features, apart=20)
    model = make().fit(np.vstack([np.full(n_features, distance), values]))
    assert model.labels_.tolist() == [-1, *truth]
    np.testing.assert_allclose(model.memberships_, [[0] * 3, *make().fit(values).memberships_], atol=1e-6)


def test_components_of_a_given_graph_are_clusters(make):
    similarities = sparse.block_diag([np.ones((size, size)) for size in (12, 10, 3, 1)])
    for given in (similarities, similarities.toarray()):
        assert make(affinity="precomputed").fit_predict(given).tolist() == [0] * 12 + [1] * 10 + [2] * 3 + [
            -1
        ]


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array, pd.DataFrame])
def test_nan_and_infinity_are_counted_and_located(make, wrap):
    values = VALUES.copy()
    values[4, 2], values[9, 0], values[50, 1] = np.nan, np.inf, np.nan
    with pytest.raises(ValueError, match=r"3 NaN or infinite.*row 4, column 2"):
        make().fit(wrap(values))


def test_a_text_column_is_named(make):
    with pytest.raises(ValueError, match="Column 'gene' is not numeric"):
        make().fit(pd.DataFrame({"x": [1, 2, 3], "gene": ["a", "b", "c"]}))


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_constant_items_under_correlation(make, wrap):
    values, truth = blobs(n_features=12, apart=15)
    with pytest.warns(UserWarning, match="2 item.*constant") as caught:
        model = make(metric="correlation").fit(wrap(np.vstack([values, np.full(12, 0.1), np.zeros(12)])))
    assert sum(warning.category is not ConvergenceWarning for warning in caught) == 1
    assert model.labels_.tolist() == [*truth, -1, -1]
    assert not model.memberships_[-2:].any()


def test_too_few_items(make):
    for n_items in (0, 1):
        with pytest.raises(ValueError, match=f"{n_items} sample"):
            make().fit(VALUES[:n_items])
    with pytest.raises(ValueError, match="n_clusters=121 is more than the 120 items"):
        make(n_clusters=121).fit(VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("n_items", [2, 3, 5, 9])
def test_fewer_items_than_neighbours(make, n_items):
    assert make(n_neighbors=50).fit(VALUES[:n_items]).n_clusters_ == 1
    for count in {1, 2, n_items}:
        assert make(n_clusters=count).fit(VALUES[:n_items]).n_clusters_ == count


@pytest.mark.parametrize("setting", ["metric", "affinity"])
@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_bad_precomputed_matrices(make, setting, wrap):
    good = cdist(VALUES, VALUES)
    for message, matrix in {
        "not square": good[:5],
        "not symmetric": np.triu(good),
        "negative": good - 1,
    }.items():
        with pytest.raises(ValueError, match=message):
            make(**{setting: "precomputed"}).fit(wrap(matrix))


@pytest.mark.parametrize(
    ("estimator", "modules"), [(MacrostateClustering, (modes, filtering)), (StochasticClustering, (perron,))]
)
def test_an_unconverged_eigensolver_warns_with_its_residual(backend, rng, monkeypatch, estimator, modules):
    def hurried(backend, operator, count, *limits, **more):
        return lanczos.largest_eigenpairs(backend, operator, count, 1e-12, restarts=1)

    for module in modules:
        monkeypatch.setattr(module, "largest_eigenpairs", hurried)
    similarities = rng.random((400, 400))
    with pytest.warns(ConvergenceWarning, match=r"residual is \d"):
        estimator(affinity="precomputed", backend=backend).fit(similarities + similarities.T)


@pytest.mark.parametrize(
    ("estimator", "cure"),
    [
        (functools.partial(MacrostateClustering, affinity="diffusion"), "affinity='neighbors'"),
        (functools.partial(MacrostateClustering, n_neighbors=9000), "n_neighbors"),
        (functools.partial(PottsClustering, n_chains=5000), "n_chains"),
        (functools.partial(StochasticClustering, n_runs=10**5), "n_runs"),
    ],
)
def test_a_job_that_cannot_fit_is_refused(backend, rng, monkeypatch, estimator, cure):
    monkeypatch.setattr(host, "memory_limit", lambda: 10**9)
    with pytest.raises(MemoryError, match=rf"needs about [\d.]+ GB.*{cure}"):
        estimator(backend=backend).fit(rng.normal(size=(12_000, 30)))


def test_every_setting_is_checked_by_name(make):
    for name in set(make().get_params()) - {"verbose", "random_state"}:
        with pytest.raises(ValueError, match=name):
            make(**{name: "nonsense"}).fit(VALUES)


def test_masked_cells_are_missing(make):
    masked = np.ma.array(VALUES, mask=np.zeros(VALUES.shape))
    masked[4, 2] = np.ma.masked
    with pytest.raises(ValueError, match=r"1 NaN or infinite.*row 4, column 2"):
        make().fit(masked)
    np.testing.assert_array_equal(
        Preparation().fit_transform(masked), Preparation().fit_transform(masked.filled(np.nan))
    )


def test_a_distance_that_is_negative_by_rounding_is_zero(make):
    np.testing.assert_array_equal(
        make(metric="precomputed").fit_predict(cdist(VALUES, VALUES) - 2e-16), TRUTH
    )


@pytest.mark.parametrize(("setting", "mode"), [("metric", "distance"), ("affinity", "connectivity")])
def test_lists_of_neighbours_are_taken_as_scikit_learn_takes_them(make, setting, mode):
    np.testing.assert_array_equal(
        make(**{setting: "precomputed"}).fit_predict(kneighbors_graph(VALUES, 12, mode=mode)), TRUTH
    )


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_numpys_remarks_on_rs_missing_value_stay_inside(backend, rng, n_jobs):
    values = rng.normal(size=(200, 40))
    values.view("u8")[3, 4] = 0x7FF00000000007A2  # R's NA, a signalling NaN
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error", RuntimeWarning)
        result = gpucluster.cluster(values, preset="genes", backend=backend, n_jobs=n_jobs)
        gpucluster.Preparation(preset="genes", backend=backend).fit(values)
    assert "Filled 1 missing" in " ".join(result.run["preparation"])
    assert result.run["warnings"] == []


def test_a_librarys_error_is_not_blamed_on_the_user(command, monkeypatch):
    np.save("x.npy", np.eye(9))
    monkeypatch.setattr("gpucluster.app.pipeline.run_record", lambda *_: np.ones(2) + np.ones(3))
    with pytest.raises(ValueError, match="broadcast") as caught:
        command("cluster", "x.npy")
    assert "fault in gpucluster" in caught.value.__notes__[0]
