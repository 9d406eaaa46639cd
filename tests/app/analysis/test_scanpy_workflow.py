"""Inside scanpy's workflow: the user's own embedding, graph and map, and samples as the replicates."""

import base64
import itertools
import json
import re
import zlib

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.neighbors import kneighbors_graph

import gpucluster
from gpucluster.app.interpretation.samples import condition_p_value
from tests.data import cell_counts, counted_cells, first_record, same_clusters

KINDS = np.repeat([0, 1, 2], [140, 100, 60])


@pytest.fixture
def cells():
    """Its embedding and graphs are blind to the last kind, which X plainly has."""
    data = counted_cells(KINDS)
    scores = PCA(8, random_state=0).fit_transform(np.log1p(cell_counts(KINDS % 2).toarray()))
    data.obsm["X_own"], data.obsm["X_umap"] = scores, np.column_stack([np.arange(300.0), np.zeros(300)])
    data.obsp["distances"] = kneighbors_graph(scores, 15, mode="distance")
    data.obsp["connectivities"], data.layers["reversed"] = (
        kneighbors_graph(scores, 15),
        data.X[:, ::-1].sorted_indices(),
    )
    return data


def payload(folder):
    packed = re.search('data-packed="([^"]*)"', (folder / "report.html").read_text())[1]
    return json.loads(zlib.decompress(base64.b64decode(packed)))


@pytest.mark.slow
@pytest.mark.parametrize("where", ["memory", "file"])
@pytest.mark.parametrize(
    "options", [{"obsm": "X_own"}, {"obsp": "connectivities"}, {"obsp": "distances", "method": "all"}]
)
def test_clusters_come_from_the_users_part_and_markers_from_x(cells, tmp_path, options, where):
    cells.write_h5ad(tmp_path / "a.h5ad")
    result = gpucluster.cluster(cells if where == "memory" else tmp_path / "a.h5ad", **options)
    for found in result.methods.values():
        assert pd.crosstab(found.labels.to_numpy(), KINDS % 2).min(axis=1).sum() == 0
        assert found.labels[KINDS == 2].isin(found.labels[KINDS == 0]).all()
    assert len(result.markers) and result.markers["feature"].isin(cells.var_names).all()


@pytest.mark.slow
def test_an_embedding_with_a_layer_a_subset_no_x_and_new_cells(cells, backend):
    result = gpucluster.cluster(cells, obsm="X_own", backend=backend)
    layered = gpucluster.cluster(cells, obsm="X_own", layer="reversed", backend=backend)
    assert layered.markers["feature"][0] == f"g{399 - int(result.markers['feature'][0][1:])}"
    assert same_clusters(result.labels, layered.predict(cells)["cluster"])
    for options in ({"obsm": "X_own"}, {"obsp": "connectivities"}):
        assert len(gpucluster.cluster(cells, subset="kind=a,b", backend=backend, **options).labels) == 240
    cells.X = None
    assert gpucluster.cluster(cells, obsm="X_own").markers["feature"].str.startswith("X_own").all()


def test_a_wrong_graph_is_named(cells):
    with pytest.raises(gpucluster.InputError, match="It has: distances, connectivities"):
        gpucluster.cluster(cells, obsp="graph")
    with pytest.raises(gpucluster.InputError, match="another rule"):
        gpucluster.cluster(cells, obsp="distances", affinity="diffusion")


def test_the_map_is_the_users_and_has_every_gene_or_the_sets_first(cells, tmp_path, monkeypatch):
    gpucluster.cluster(cells, obsm="X_own", out=tmp_path / "a")
    found, detected = payload(tmp_path / "a"), cells.var_names[cells.X.sum(axis=0) > 0]
    np.testing.assert_allclose(found["x"], np.linspace(0, 1, 300), atol=1e-3)
    assert [gene["id"] for gene in found["genes"]] == detected.tolist()
    gene = found["genes"][5]
    assert [shade > "a" for shade in gene["shades"]] == (
        cells[:, gene["id"]].X.toarray().ravel() > 0
    ).tolist()
    page = (tmp_path / "a" / "report.html").read_text()
    assert "Most certain items" not in page and 'alt="Cluster profiles"' not in page
    monkeypatch.setattr("gpucluster.app.report.payload.MOST_BYTES", 5000)
    (tmp_path / "a.gmt").write_text("\t".join(["set", "-", *detected[-3:]]))
    gpucluster.cluster(cells, gene_sets=tmp_path / "a.gmt", out=tmp_path / "b")
    shown = {gene["id"] for gene in payload(tmp_path / "b")["genes"]}
    assert set(detected[-3:]) < shown and len(shown) < 100
    assert "room for" in (tmp_path / "b" / "report.html").read_text()


def test_the_permutation_test_against_all_ways_to_deal(rng):
    counts, classes = rng.integers(5, 60, (8, 3)), np.arange(8) < 4
    roots = np.arcsin(np.sqrt(counts / counts.sum(axis=1, keepdims=True)))
    apart = [
        np.square(roots[list(own)].mean(axis=0) - roots.mean(axis=0)).sum()
        for own in itertools.combinations(range(8), 4)
    ]
    assert condition_p_value(counts, pd.Series(classes)) == pytest.approx(
        np.mean(np.array(apart) >= apart[0] - 1e-12), abs=0.02
    )


@pytest.mark.slow
def test_conditions_are_tested_between_samples_or_not_at_all(rng, tmp_path):
    donors = np.repeat(range(12), 50)
    data = counted_cells((rng.random(600) < np.where(donors < 6, 0.2, 0.7)) * 1)
    data.obs = data.obs.assign(
        donor=[f"d{own}" for own in donors],
        ill=np.where(donors < 6, "no", "yes"),
        lot=np.where(donors % 2, "x", "y"),
    )
    assert np.isnan([row["p_value"] for row in first_record(gpucluster.cluster(data))["annotations"]]).all()
    result = gpucluster.cluster(data, sample="donor", out=tmp_path / "r")
    rows = {row["annotation"]: row for row in first_record(result)["annotations"]}
    assert rows["ill"]["n"] == 12 and 0.001 < rows["ill"]["p_value"] < 0.005 < 0.2 < rows["lot"]["p_value"]
    assert np.isnan([rows["kind"]["p_value"], rows["donor"]["p_value"]]).all()
    counts = pd.read_csv(tmp_path / "r" / "mixtures.tsv", sep="\t", index_col=0)
    np.testing.assert_array_equal(counts, pd.crosstab(data.obs["donor"].to_numpy(), result.labels.to_numpy()))
    assert "the mixtures of the 12 samples follow" in (tmp_path / "r" / "report.html").read_text()
    assert first_record(gpucluster.load(tmp_path / "r"))["annotations"] == first_record(result)["annotations"]
