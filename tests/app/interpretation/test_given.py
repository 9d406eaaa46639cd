"""Clusters from elsewhere: are they real, and which could be merged?"""

import numpy as np
import pandas as pd
import pytest

import gpucluster
from tests.data import expression_frame, first_record, public_file, public_matrix


@pytest.mark.slow
@pytest.mark.parametrize("n_features", [2, 40])
def test_one_gaussian_cut_in_four_is_a_continuum(backend, rng, n_features):
    values = rng.normal(size=(400, n_features))
    quarters = 2 * (values[:, 0] > 0) + (values[:, 1] > 0)
    result = gpucluster.cluster(values, given=quarters, stability=True, backend=backend)
    assert result.methods["given"].splits["p_value"].min() > 0.05
    assert "found no gap between them" in first_record(result)["explanation"]
    assert result.stability.max() < 0.5


def test_names_and_items_in_no_cluster_are_kept(command):
    frame, truth = expression_frame((40, 20, 20))
    names = np.array(["T10", "B", "=NK"], object)[truth]
    names[:20], names[-1] = "T2", None
    frame.assign(seurat=names).to_csv("x.csv")
    said = command("cluster", "x.csv", "--given", "seurat", "--out", "r").stdout
    assert said.startswith("3 separate groups, divided into 4 clusters")
    result = gpucluster.load("r")
    assert "none among clusters T2 and T10" in first_record(result)["explanation"]
    assert np.array([*result.methods["given"].names, None])[result.labels].tolist() == names.tolist()
    assert result.stability.round(1).tolist() == [1, 1, 0.5, 0.5]
    assert (result.predict(frame[40:79])["cluster"] == result.labels[40:79]).all()
    assert (
        "leave out --method"
        in command("cluster", "x.csv", "--given", "seurat", "--n-clusters", 2, code=1).stderr
    )
    assert "needs a column of clusters" in command("cluster", "x.csv", "--given", "g1", code=1).stderr


@pytest.mark.filterwarnings("ignore:The clusters follow")
@pytest.mark.slow
def test_b_cells_and_monocytes_are_apart():
    values, kinds = public_matrix("cells/pbmc3k")[0], pd.Series(np.load(public_file("cells/pbmc3k.npz"))["y"])
    found = gpucluster.cluster(values, given=kinds.to_numpy()).methods["given"]
    b_cell, monocyte = (found.levels.iloc[kinds.str.contains(name).argmax()] for name in ("^B", "CD14"))
    level = int((b_cell != monocyte).argmax())
    parent = b_cell.iloc[level - 1] if level else -1
    assert found.splits.query(f"level == {level} and parent == {parent}")["p_value"].item() < 0.01
