"""Options that once undid each other in silence."""

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import kneighbors_graph

import gpucluster
from tests.data import blobs, expression_frame, first_record, same_clusters
from tests.optional import anndata

POINTS, TRUTH = blobs((60, 50, 40), apart=20)
GRAPH = {"connectivities": kneighbors_graph(POINTS, 14)}


def with_strays(rng):
    values = 2 ** rng.normal(8, 1, (150, 80))
    values[:3], values[3] = 0, 1e9
    return values


MATRICES = {
    "a placeholder": lambda rng: np.zeros((150, 1)),
    "a small panel": lambda rng: rng.poisson(1, (150, 3)).astype(float),
    "empty and far rows": with_strays,
    "other groups": lambda rng: rng.permutation(blobs((75, 75), 30)[0]),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.filterwarnings("ignore")
def test_obsp_means_that_graph_whatever_x_holds(name, rng):
    data = anndata.AnnData(MATRICES[name](rng), obsp=GRAPH)
    assert same_clusters(TRUTH, gpucluster.cluster(data, obsp="connectivities", stability=False).labels)


def test_batch_beside_a_graph_claims_no_correction():
    with pytest.warns(UserWarning, match="Corrected for no batch"):
        result = gpucluster.cluster(
            anndata.AnnData(POINTS, obsp=GRAPH), obsp="connectivities", batch=np.arange(150) % 2
        )
    assert not result.run["mixing"] and "batch" not in " ".join(result.run["preparation"]).lower()


def test_the_memory_limit_counts_all_markers(rng):
    values = rng.normal(size=(200, 20_000)).astype(np.float32)
    with pytest.raises(gpucluster.JobTooLargeError, match="n_markers"):
        gpucluster.cluster(values, n_clusters=20, n_markers=0, memory_limit="700MB")


@pytest.mark.parametrize("key", ["gpucluster", "mine"])
def test_our_own_columns_are_no_annotations_but_still_choose_a_subset(key):
    frame, truth = expression_frame()
    data = anndata.AnnData(frame, pd.DataFrame({"kind": truth.astype(str)}, frame.index))
    gpucluster.cluster(data, stability=False).annotate(data, key)
    assert [
        row["annotation"] for row in first_record(gpucluster.cluster(data, stability=False))["annotations"]
    ] == ["kind"]
    assert len(gpucluster.cluster(data, subset=f"{key}=0", stability=False).labels) == 16


def test_given_clusters_carry_their_names_in_every_table(tmp_path):
    frame, truth = expression_frame()
    (tmp_path / "sets.gmt").write_text("first\tna\t" + "\t".join(frame.columns[:10]))
    names = np.array(["3", "=b", "007"])
    made = gpucluster.cluster(
        frame, given=names[truth], gene_sets=tmp_path / "sets.gmt", out=tmp_path / "r", report=False
    )
    for result in (made, gpucluster.load(tmp_path / "r")):
        found = result.methods["given"]
        best = found.markers[found.markers["rank"] == 1]
        assert best["name"].tolist() == names[best["feature"].str[1:].astype(int) // 10].tolist()
        assert found.enrichment["name"][found.enrichment["p_value"].idxmin()] == "3"
        assert set(found.sibling_markers["name"]) | set(found.sibling_markers["sibling_name"]) == set(names)
        assert set(found.level_markers["name"][found.level_markers["level"] != found.level]) == {""}


def test_given_keeps_the_limit_of_stability():
    values, truth = blobs((600, 401))
    assert gpucluster.cluster(values, given=truth).stability.isna().all()


@pytest.mark.parametrize("kept", [0, 600])
def test_damaged_resamples_are_named(tmp_path, kept):
    gpucluster.cluster(
        expression_frame()[0], k_range=(2, 3), out=tmp_path / "r", report=False, stability=False
    )
    content = (path := tmp_path / "r" / "resamples-by-k.npz").read_bytes()
    path.write_bytes(content[:kept] + b"\xff" * 40 + content[kept + 40 :] if kept else b"")
    with pytest.raises(gpucluster.InputError, match="damaged"):
        gpucluster.load(tmp_path / "r")
