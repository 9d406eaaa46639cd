"""A result says no more than the data shows: of stability, annotations, names, poor cells and new items."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpucluster
from gpucluster.app.interpretation.associations import associations
from gpucluster.app.interpretation.enrichment import suggested_names
from tests.data import blobs, cell_counts, counted_cells, expression_frame, first_record, same_clusters

KINDS = np.repeat([0, 1, 2], [160, 140, 120])


@pytest.mark.parametrize("method", ["macrostate", "potts", "stochastic"])
@pytest.mark.parametrize("n_clusters", [None, 3])
def test_a_cohort_has_its_stability_with_any_method_and_count(method, n_clusters):
    result = gpucluster.cluster(blobs(n_features=30, apart=14)[0], method=method, n_clusters=n_clusters)
    assert len(result.stability) == 3 and (result.stability > 0.95).all()


@pytest.mark.slow
def test_stability_is_low_for_forced_slices_and_optional(rng):
    assert gpucluster.cluster(rng.normal(size=(150, 10)), n_clusters=4).stability.mean() < 0.6
    values = blobs((600, 401))[0]
    assert gpucluster.cluster(values).stability.isna().all()
    assert (gpucluster.cluster(values, stability=True).stability > 0.95).all()
    assert gpucluster.cluster(values[1:]).stability.notna().all()
    assert gpucluster.cluster(values[1:], stability=False).stability.isna().all()


def test_an_annotation_known_for_a_few_does_not_lead(rng):
    labels, weeks = np.repeat([0, 1, 2], 30), pd.Series(np.nan, range(90))
    weeks[[0, 1, 30, 31, 60, 61]] = [1.5, 2, 3, 4, 5, 9]
    subtype = pd.Series(pd.Categorical(np.where(rng.random(90) < 0.55, labels, rng.integers(0, 3, 90))))
    first, second = associations({"weeks": weeks, "subtype": subtype}, labels)
    assert (first["annotation"], first["n"], second["n"]) == ("subtype", 90, 6)
    assert second["strength"] > first["strength"]


def test_a_name_rests_on_all_significant_markers_and_never_on_one(tmp_path, rng):
    truth = np.repeat([0, 1], [60, 50])
    values = rng.normal(size=(110, 900))
    values[truth == 0, :80] += np.repeat([4, 1.2], [70, 10])
    (tmp_path / "a.gmt").write_text("\t".join(["faint", "-", *(f"g{at}" for at in range(70, 80))]))
    result = gpucluster.cluster(pd.DataFrame(values).add_prefix("g"), gene_sets=tmp_path / "a.gmt")
    assert first_record(result)["suggested_names"] == ["faint", None]
    one = pd.DataFrame({"cluster": [0], "gene_set": ["a"], "overlap": [1], "p_adjusted": [1e-3]})
    assert suggested_names(one, 1) == [None]


def test_empty_droplets_are_set_aside(rng):
    cells = cell_counts(KINDS)
    empty = rng.poisson(np.outer(rng.uniform(1, 20, 2000), cells.sum(axis=0) / cells.sum()))
    with pytest.warns(UserWarning, match="empty droplets"):
        labels = gpucluster.cluster(sparse.vstack([cells, sparse.csr_array(empty)], "csr")).labels
    assert same_clusters(KINDS, labels[:420]) and (labels[420:] == -1).all()


def test_small_cells_of_a_filtered_matrix_are_kept(rng):
    counts = cell_counts(KINDS).toarray().astype(int)
    depths = np.where(KINDS == 2, 60 / counts.sum(axis=1), 1)
    counts = rng.binomial(counts, depths[:, None]) * np.where(KINDS == 2, 1, 5)[:, None]
    assert (gpucluster.cluster(sparse.csr_array(counts), stability=False).labels >= 0).all()


def test_damaged_cells_are_told_by_their_mitochondrial_share(backend, rng):
    adata = counted_cells(np.append(KINDS, [3] * 40))
    counts = adata.X.toarray()
    counts[:, :10] = rng.poisson(np.where(np.arange(460) < 420, 0.004, 0.1) * counts.sum(axis=1), (10, 460)).T
    adata.X, adata.var_names = (
        sparse.csr_array(counts),
        [f"mt-{at}" if at < 10 else f"g{at}" for at in range(400)],
    )
    result = gpucluster.cluster(adata, backend=backend, stability=False)
    (doubt,) = (own for own in first_record(result)["doubts"] if own["kind"] == "mitochondrial")
    share = np.median((counts[:, :10].sum(axis=1) / counts.sum(axis=1))[420:])
    assert doubt["cluster"] == 3 and f"{share:.0%} of its counts" in doubt["note"]


def test_kinds_with_markers_may_differ_in_depth_without_a_warning(rng):
    counts = cell_counts(KINDS).toarray().astype(int)
    result = gpucluster.cluster(sparse.csr_array(rng.binomial(counts, np.array([1, 0.4, 0.15])[KINDS, None])))
    (depth,) = first_record(result)["annotations"]
    assert depth["strength"] > 0.5 and not result.run["warnings"]


@pytest.mark.parametrize("dense", [False, True])
def test_a_kind_that_the_fit_never_saw_is_refused(backend, tmp_path, dense):
    """It is like the first kind, but for twelve genes that no fitted cell uses much."""
    fitted, truth = counted_cells(KINDS), np.repeat([0, 1, 2, 0], 60)
    new = counted_cells(truth, seed=1).to_df()
    silent = np.argsort(fitted.X.sum(axis=0))[:12]
    new.iloc[180:, silent] += np.random.default_rng(0).poisson(12, (60, 12))
    gpucluster.cluster(fitted, out=tmp_path / "out", report=False, stability=False)
    given = new if dense else new.astype(pd.SparseDtype(float, 0))
    with pytest.warns(UserWarning, match="of 240 items get -1"):
        found = gpucluster.load(tmp_path / "out").predict(given, backend=backend)
    assert (found["cluster"][180:] == -1).all() and (found["cluster"][:180] == truth[:180]).mean() > 0.97


def test_a_kind_in_features_that_the_fit_dropped_is_counted_as_unseen(rng):
    frame, truth = expression_frame((60, 50, 40))
    quiet = pd.DataFrame(rng.normal(0, 0.1, (150, 20)), frame.index).add_prefix("q")
    result = gpucluster.cluster(frame.join(quiet), n_features=60, stability=False)
    new = expression_frame((60, 50, 40), seed=1)[0].join(quiet)
    assert same_clusters(truth, result.predict(new)["cluster"])
    new.loc[truth == 2, quiet.columns] += 1
    with pytest.warns(UserWarning, match="are of a kind that the fit did not see"):
        found = result.predict(new)
    assert (found["cluster"][truth == 2] == -1).all() and found.attrs["n_unseen"] > 35


@pytest.mark.parametrize("is_raw", [False, True])
def test_log_ratios_are_aligned_to_a_fit_on_intensities(backend, rng, is_raw):
    truth, levels, effects = np.repeat(range(3), 40), rng.normal(9, 2, 300), rng.normal(0, 0.7, (3, 300))
    first, second = (
        pd.DataFrame(effects[truth] + rng.normal(size=(120, 300))).add_prefix("G") for _ in range(2)
    )
    result = gpucluster.cluster(2 ** (levels + first) if is_raw else levels + first, preset="expression")
    with pytest.warns(UserWarning, match="another platform"):
        found = result.predict(0.3 * (second - second.mean()), batch=True, backend=backend)
    assert (found["cluster"].to_numpy() == result.labels.to_numpy()).mean() > 0.97


@pytest.mark.filterwarnings("ignore:.* items get -1")
def test_a_recorded_base_of_the_logs_is_used():
    def logged(seed, base):
        adata = counted_cells(KINDS, seed=seed)
        adata.X, adata.uns["log1p"] = adata.X.log1p() / np.log(base), {"base": base}
        return adata

    result = gpucluster.cluster(logged(0, 2), stability=False)
    with pytest.warns(UserWarning, match="logs to base 10"):
        found = result.predict(logged(1, 10))["cluster"]
    assert found.equals(result.predict(logged(1, 2))["cluster"]) and (found >= 0).mean() > 0.97


def test_given_clusters_are_predicted_by_their_names():
    values, truth = blobs()
    names = np.array(["lung", "colon", "skin"])[truth]
    assert gpucluster.cluster(values, given=names).predict(values)["name"].tolist() == names.tolist()
