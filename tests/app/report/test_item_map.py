import anndata
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import silhouette_score

import gpucluster
from tests.data import blobs

VALUES, TRUTH = blobs((150, 100, 50), 20, 14)


@pytest.mark.parametrize("metric", ["euclidean", "precomputed"])
def test_annotate_places_every_item_beyond_the_sample_too(monkeypatch, metric):
    monkeypatch.setattr("gpucluster.app.report.item_map.MOST_MAPPED", 120)
    data = anndata.AnnData(VALUES if metric == "euclidean" else cdist(VALUES, VALUES))
    gpucluster.cluster(data, metric=metric).annotate(data, "own")
    assert silhouette_score(data.obsm["X_own_map"], TRUTH) > 0.7


def test_a_loaded_result_gives_the_same_map_while_it_has_its_input(tmp_path):
    data = anndata.AnnData(VALUES)
    data.write_h5ad(tmp_path / "x.h5ad")
    gpucluster.cluster(tmp_path / "x.h5ad", out=tmp_path / "r", export="h5ad", report=False)
    gpucluster.load(tmp_path / "r").annotate(data)
    exported = anndata.read_h5ad(tmp_path / "r" / "clusters.h5ad")
    np.testing.assert_allclose(data.obsm["X_gpucluster_map"], exported.obsm["X_gpucluster_map"])
    (tmp_path / "x.h5ad").unlink()
    gpucluster.load(tmp_path / "r").annotate(data)
    assert list(data.obsm) == ["gpucluster_memberships"]


def test_items_outside_a_subset_have_no_place():
    data = anndata.AnnData(VALUES, obs={"kind": TRUTH.astype(str)})
    result = gpucluster.cluster(data[TRUTH < 2].copy())
    result.annotate(data, parent="kind")
    assert (np.isnan(data.obsm["X_gpucluster_map"]).any(axis=1) == (TRUTH == 2)).all()
    result.annotate(data, parent="kind", with_map=False)
    assert "X_gpucluster_map" not in data.obsm
