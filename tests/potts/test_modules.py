"""Small tight groups of genes in a background."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpucluster
from gpucluster import PottsClustering
from gpucluster.structure import valleys
from tests.data import blobs, gene_modules, public_file

FRAME, TRUTH = gene_modules()

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def module_overlaps(labels):
    """Each module's best Jaccard overlap with a cluster."""
    shared = pd.crosstab(TRUTH, np.asarray(labels))
    unions = shared.sum(axis=1).to_numpy()[:, None] + shared.sum().to_numpy() - shared
    return (shared / unions).drop(index=-1, columns=-1).max(axis=1)


@pytest.mark.slow
def test_modules_are_found_at_any_level_by_chains_on_the_backend(backend, tmp_path):
    result = gpucluster.cluster(FRAME, preset="genes", method="potts", backend=backend, out=tmp_path / "r")
    assert module_overlaps(result.labels).min() > 0.5
    assert (result.labels[TRUTH >= 0] >= 0).mean() > 0.8 > 0.5 > (result.labels[TRUTH < 0] >= 0).mean()
    assert result.labels.equals(
        gpucluster.cluster(FRAME, preset="genes", method="potts", backend="cpu").labels
    )
    stages = result.run["methods"]["potts"]["stages"]
    assert {own["backend"] for own in stages if own["stage"] == "sweeps"} == {backend}
    logs = np.log2(1 + FRAME)
    scores = logs.sub(logs.mean(axis=1), axis=0).div(logs.std(axis=1, ddof=0), axis=0)
    profiles = pd.read_csv(tmp_path / "r" / "profiles.tsv", sep="\t", index_col="cluster")
    np.testing.assert_allclose(profiles, scores.groupby(result.labels).mean().drop(index=-1), atol=1e-5)


def test_modules_get_their_levels_without_the_cost_of_valleys():
    def measures_valleys(method):
        with mock.patch.object(valleys, "separation_of", wraps=valleys.separation_of) as measure:
            result = gpucluster.cluster(FRAME, preset="genes", method=method, stability=False)
        assert result.levels.shape[1] > 1
        return measure.called

    assert measures_valleys("macrostate")
    assert not measures_valleys("potts")


@pytest.mark.parametrize("n_conditions", [4, 3000])
def test_any_number_of_conditions_is_kept(n_conditions):
    frame = gene_modules(n_conditions=n_conditions, n_background=60)[0]
    found = gpucluster.cluster(frame, preset="genes", method="potts").methods["potts"]
    assert found.profiles.shape[1] == n_conditions


def test_a_module_larger_than_a_neighbourhood_keeps_its_fainter_genes(rng):
    truth = np.repeat([0, 1, -1], [90, 60, 600])
    shared = rng.normal(size=(3, 200))[truth] * (truth >= 0)[:, None]
    values = shared * rng.uniform(0.6, 1.5, (len(truth), 1)) + rng.normal(size=shared.shape)
    found = gpucluster.cluster(values, preset="genes", method="potts").methods["potts"]
    assert found.splits["p_value"].isna().tolist() == [True] * max(1, len(found.splits))
    labels = found.labels.to_numpy()
    for module in (0, 1):
        own = labels == np.median(labels[truth == module])
        assert (own & (truth == module)).sum() > 0.95 * (own | (truth == module)).sum()


def test_lifetime_finds_the_modules_of_real_genes():
    values = np.load(public_file("modules/ecoli_precise.npz"))["X"]
    labels = gpucluster.cluster(values, preset="genes", method="potts", set={"selection": "lifetime"}).labels
    assert labels.max() > 50
    assert (labels == 0).mean() < 0.1


def test_default_memberships_come_from_chains_over_the_items(backend):
    values, truth = blobs((150, 120), 2, 3.2)
    model = PottsClustering(backend=backend).fit(values)
    assert ("sweeps", backend) in [(own["stage"], own["backend"]) for own in model.stages_]
    from_border, certainty = abs(values[:, 0] - values[:, 1]), model.memberships_.max(axis=1)
    assert model.n_clusters_ == truth.max() + 1
    assert certainty[from_border < 0.5].mean() < 0.95 < certainty[from_border > 3].min()
