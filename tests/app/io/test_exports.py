"""An export keeps all that its inputs held, or is refused before the clustering."""

import gzip
import shutil
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpucluster
from gpucluster.app import pipeline
from gpucluster_backends.arrays import densified
from tests.data import counted_cells
from tests.optional import anndata, h5py

KINDS = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [70, 50, 30]))

pytestmark = [pytest.mark.usefixtures("command"), pytest.mark.filterwarnings("ignore::UserWarning")]


def rich(seed=0):
    data = counted_cells(KINDS, seed, n_genes=120)
    data.X = sparse.csr_matrix(data.X)
    data.raw = data.copy()
    data.layers["twice"], data.obsm["X_umap"] = 2 * data.X, np.arange(300.0).reshape(150, 2)
    data.obsp["links"], data.varm["loadings"] = sparse.eye(150, format="csr"), np.full((120, 2), seed)
    data.var["mean"], data.uns["study"] = data.X.mean(axis=0).A1, {"seed": seed}
    return data


def exported(source, **options):
    result = gpucluster.cluster(source, export="h5ad", out="out", force=True, report=False, **options)
    return anndata.read_h5ad("out/clusters.h5ad"), result


def assert_equal(found, expected):
    np.testing.assert_array_equal(densified(found), densified(expected))


def stored_as(form, data):
    data.write_h5ad("x.h5ad")
    data.write_zarr("x.zarr")
    Path("x.h5ad.gz").write_bytes(gzip.compress(Path("x.h5ad").read_bytes()))
    shutil.make_archive("x", "zip", "x.zarr")
    return {"object": data, "backed": anndata.read_h5ad("x.h5ad", backed="r")}.get(form, form)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["object", "backed", "x.h5ad", "x.h5ad.gz", "x.zarr", "x.zip"])
def test_a_subset_with_repeated_ids_keeps_the_whole_input(form):
    data = rich()
    data.obs_names = [f"c{at % 100}" for at in range(150)]
    found, result = exported(stored_as(form, data), subset="kind=a,b", drop_column="g7")
    assert_equal(found.X, data.X)
    assert_equal(found.raw.X, data.raw.X)
    for part, key in {"layers": "twice", "obsm": "X_umap", "obsp": "links", "varm": "loadings"}.items():
        assert_equal(getattr(found, part)[key], getattr(data, part)[key])
    assert (found.uns["study"], list(found.obs_names)) == ({"seed": 0}, list(data.obs_names))
    assert found.obs["gpucluster"].cat.codes.tolist() == np.where(KINDS < 2, KINDS, -1).tolist()
    assert len(result.labels) == 120
    assert "gpucluster" not in data.obs


def test_several_files_keep_their_layers_and_their_other_features():
    first, second = rich(0), rich(1)
    for data in (first, second):
        del data.varm["loadings"]
    second.var_names = [*second.var_names[:-1], "extra"]
    first.write_h5ad("a.h5ad")
    second.write_zarr("b.zarr")
    found, result = exported(["a.h5ad", "b.zarr"])
    for rows, data in ((slice(150), first), (slice(150, 300), second)):
        assert_equal(found[rows, data.var_names].layers["twice"], data.layers["twice"])
        assert_equal(found[rows].obsm["X_umap"], data.obsm["X_umap"])
        assert_equal(found.raw[rows, data.raw.var_names].X, data.raw.X)
    assert_equal(found.var["mean (b.zarr)"][second.var_names].to_numpy(), second.var["mean"].to_numpy())
    assert (found.uns["study (b.zarr)"], found.obsp["links"].nnz) == ({"seed": 1}, 300)
    assert found.obs["gpucluster"].cat.codes.tolist() == result.labels.tolist()


def test_what_cannot_be_kept_is_refused_before_the_clustering(monkeypatch):
    monkeypatch.setattr(pipeline, "_analyse", lambda *_: pytest.fail("the clustering began"))
    rich().write_h5ad("a.h5ad")
    counted_cells(KINDS, 1, n_genes=120).write_h5ad("b.h5ad")
    with pytest.raises(ValueError, match=r"Not every input has layers\['twice'\]"):
        exported(["a.h5ad", "b.h5ad"])
    data = rich()
    data.uns["model"] = object()
    with pytest.raises(ValueError, match="cannot be stored as h5ad"):
        exported(data)


def test_a_table_keeps_what_was_set_aside_and_loom_its_layers():
    frame = rich().to_df().assign(fov=np.arange(150) // 50)
    pd.concat([frame, pd.DataFrame([["x", "y"]] * 150, frame.index, ["note", "note"])], axis=1).to_csv(
        "x.csv"
    )
    found = exported("x.csv")[0]
    assert (list(found.var_names), list(found.obs)[:2]) == (list(frame), ["note", "note (2)"])
    with h5py.File("x.loom", "w") as file:
        file["matrix"], file["layers/spliced"] = frame.T, 2 * frame.T
        file["row_attrs/Gene"], file["col_attrs/CellID"] = (
            frame.columns.to_numpy("S"),
            frame.index.to_numpy("S"),
        )
    found = exported("x.loom", items="columns", drop_column=frame.index[3])[0]
    assert_equal(found.layers["spliced"], 2 * frame)
    assert np.flatnonzero(found.obs["gpucluster"].isna()).tolist() == [3]


def test_transposing_keeps_raw():
    data = rich()
    assert_equal(exported(data, items="columns")[0].uns["raw"]["X"], data.raw.X.T)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["x.zarr", ["0.npy", "1.npy"]])
def test_large_input_is_exported_in_blocks(source, rng):
    values = rng.random((600, 8000), np.float32)
    anndata.AnnData(values).write_zarr("x.zarr")
    for at, part in enumerate(np.split(values, 2)):
        np.save(f"{at}.npy", part)
    options = {"n_features": 50, "second_look": False, "report": False, "memory_limit": "1MB"}
    result = gpucluster.cluster(source, export="h5ad", **options)
    with mock.patch("gpucluster.app.io.results.hdf5_writing._BLOCK", 1 << 16):
        tracemalloc.start()
        result.write("out")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert_equal(anndata.read_h5ad("out/clusters.h5ad").X, values)


@pytest.mark.slow
def test_the_disk_must_hold_the_zeros_of_a_cdt_file():
    data = counted_cells(KINDS, n_genes=4000)
    data.X = sparse.csr_array(data.X.toarray() // 30)
    gpucluster.cluster(data, export="cdt", out="out", report=False)
    size = Path("out/clusters.cdt").stat().st_size
    with (
        mock.patch("shutil.disk_usage", lambda path: mock.Mock(free=size)),
        pytest.raises(ValueError, match="too full"),
    ):
        gpucluster.cluster(data, export="cdt", out="other", report=False)
    with mock.patch("shutil.disk_usage", lambda path: mock.Mock(free=1.5 * size)):
        gpucluster.cluster(data, export="cdt", out="other", report=False)
