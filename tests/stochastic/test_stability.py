"""Which clusters would come back with other samples."""

import numpy as np
import pandas as pd
import pytest

import gpucluster
from gpucluster import MacrostateClustering, StochasticClustering
from tests.data import correlation_space, expression_frame, public


def overlaps_with_refits(values, labels, n_fits=10):
    """Each cluster's mean best Jaccard overlap with independent fits on four fifths of the items."""
    found = []
    for seed in range(n_fits):
        rows = np.random.default_rng(100 + seed).permutation(len(values))[: len(values) * 4 // 5]
        shared = pd.crosstab(labels[rows], MacrostateClustering().fit_predict(values[rows]))
        unions = shared.sum(axis=1).to_numpy()[:, None] + shared.sum().to_numpy() - shared
        found.append((shared / unions).max(axis=1))
    return pd.concat(found, axis=1).mean(axis=1).drop(-1, errors="ignore")


def with_a_continuum(rng):
    """One group apart, and a plane of items that any cut divides as well as another."""
    places = np.vstack([rng.normal(size=(200, 3)) * [1, 1, 0], rng.normal(size=(40, 3)) * 0.1 + [0, 0, 6]])
    return places @ rng.normal(size=(3, 80)) + rng.normal(0, 0.7, (240, 80))


def test_a_group_apart_is_stable_and_cuts_of_a_continuum_are_not(backend, rng):
    values = with_a_continuum(rng)
    model = StochasticClustering(backend=backend).fit(values)
    apart = np.arange(model.n_clusters_) == model.labels_[-1]
    assert model.stability_[apart] > 0.95 > 0.85 > model.stability_[~apart].mean()
    places = {own["stage"]: own["backend"] for own in model.stages_}
    assert [places[name] for name in ("resamples", "scaling", "iteration")] == [backend] * 3
    np.testing.assert_array_equal(model.labels_, StochasticClustering(backend="cpu").fit_predict(values))


@pytest.mark.slow
def test_on_average_it_is_what_independent_fits_show(rng):
    names, errors = ("armstrong-2002-v2", "golub-1999-v2", "garber-2001", "west-2001"), []
    for values in (
        with_a_continuum(rng),
        *(correlation_space(public(f"expression/{name}")[0]) for name in names),
    ):
        model = StochasticClustering().fit(values)
        errors += list(abs(model.stability_ - overlaps_with_refits(values, model.labels_)))
    assert np.mean(errors) < 0.1


@pytest.mark.parametrize("method", ["stochastic", "all"])
def test_it_reaches_the_terminal_and_the_folder(command, method):
    expression_frame()[0].to_csv("x.csv")
    said = command("cluster", "x.csv", "--method", method, "--out", "r", "--no-report").stdout
    assert said.partition("\n\n")[2].splitlines()[1].startswith("  Stability of each")
    assert "each a separate group" in said and "evidence" not in said
    assert "ARI" not in said
    assert gpucluster.load("r").stability.min() > 0.9
    assert pd.read_csv("r/summary.tsv", sep="\t")["stability"].min() > 0.9


def test_without_resamples_it_is_unknown():
    frame = expression_frame()[0]
    assert gpucluster.cluster(frame, stability=False).stability.isna().tolist() == [True] * 3
    assert np.isnan(StochasticClustering(ensemble="kmeans", k_values=[3]).fit(frame).stability_).all()
