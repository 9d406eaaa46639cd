"""Sums of ranks, exact and from tables, against SciPy's ranks."""

import numpy as np
import pytest
from scipy import sparse, stats

import gpucluster
from gpucluster.app.interpretation import exact_ranks, ranks
from gpucluster_backends.arrays import largest_places


@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
@pytest.mark.parametrize("n_groups", [1, 4, 37])
def test_exact_ranks_with_ties_signs_and_gaps(run, rng, monkeypatch, wrap, n_groups):
    monkeypatch.setattr(ranks, "most_columns", lambda count: 5)
    values = rng.normal(size=(90, 12)).round(1) * (rng.random((90, 12)) < 0.6)
    values[rng.random(values.shape) < 0.05] = np.nan
    groups = rng.permutation(90) % n_groups
    with run.backend.active():
        found = ranks.exact_sums(run.backend, run.backend.to_device(wrap(values)), groups)
    is_known = ~np.isnan(values)
    expected = (stats.rankdata(values, axis=0, nan_policy="omit") - 0.5) / is_known.sum(axis=0)
    if wrap is sparse.csr_array:
        expected -= np.nanmax(np.where(values == 0, expected, np.nan), axis=0)
    members, expected = np.arange(n_groups)[:, None] == groups, np.nan_to_num(expected)
    np.testing.assert_allclose(found.ranks, members @ expected, atol=1e-12)
    np.testing.assert_allclose(found.rank_squares, members @ expected**2, atol=1e-12)
    np.testing.assert_array_equal(found.detected, members * 1 @ (is_known & (values != 0)))


@pytest.mark.parametrize("n_groups", [1, 2, 255, 256, 10**6])
def test_a_sort_key_has_room_for_the_most_columns(n_groups):
    assert 0 < exact_ranks.most_columns(n_groups) << 33 + n_groups.bit_length() < 2**63


@pytest.mark.slow
def test_ranks_of_shallow_counts_from_common_bins_are_close_to_exact(backend, rng, monkeypatch):
    kinds = np.arange(600) % 2
    rates = np.exp(rng.normal(-1, 1.8, 200) + rng.normal(0, 0.4, (2, 200)))
    counts = sparse.csr_array(rng.poisson(rng.lognormal(0, 0.4, (600, 1)) * rates[kinds]).astype(np.float32))
    options = {"given": kinds, "n_markers": 0, "backend": backend}
    exact = gpucluster.cluster(counts, **options).markers.set_index(["cluster", "feature"])
    monkeypatch.setattr(ranks, "_RANKED_EXACTLY", 0)
    monkeypatch.setattr(ranks, "_rank_table", None)
    binned = gpucluster.cluster(counts, **options).markers.set_index(["cluster", "feature"]).loc[exact.index]
    np.testing.assert_allclose(binned["auc"], exact["auc"], atol=0.01)
    np.testing.assert_allclose(
        binned[["mean_inside", "share_inside"]], exact[["mean_inside", "share_inside"]]
    )


@pytest.mark.parametrize("count", [1, 7, 49, 50, 80])
def test_largest_places_are_those_of_a_stable_sort(rng, count):
    scores = np.where(rng.random(50) < 0.2, -np.inf, rng.integers(0, 6, 50))
    expected = np.sort(np.argsort(-scores, kind="stable")[:count])
    np.testing.assert_array_equal(largest_places(scores, count), expected)
