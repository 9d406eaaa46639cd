"""A matrix that stays on disk gives what it gives in memory."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import gpucluster
from gpucluster.app.interpretation import ranks
from gpucluster.app.io.formats import hdf5
from gpucluster.app.io.reading import read_table
from gpucluster.app.io.table import ReadOptions
from gpucluster.app.subclusters.reading import OwnRows
from gpucluster_backends.arrays import densified, fetch
from gpucluster_backends.matrices import RowSource
from tests.data import counted_cells, with_a_hidden_kind
from tests.optional import anndata, dask, h5py

KINDS = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [160, 100, 60]))
DATA = counted_cells(KINDS)
DATA.X = sparse.csr_matrix(DATA.X)
DENSE = anndata.AnnData(DATA.X.toarray(), DATA.obs, DATA.var)
TIGHT = "40kB"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:anndata", "ignore::UserWarning:zarr")


def write_10x(path):
    with h5py.File(path, "w") as file:
        group = file.create_group("matrix")
        for name in ("data", "indices", "indptr"):
            group.create_dataset(name, data=getattr(DATA.X, name).astype(np.int32), compression="gzip")
        group["shape"], group["barcodes"] = DATA.shape[::-1], DATA.obs_names.to_numpy("S")
        group["features/id"] = group["features/name"] = DATA.var_names.to_numpy("S")
        group["features/feature_type"] = np.full(DATA.n_vars, b"Gene Expression")


WRITERS = {
    "plain.h5ad": DATA.write_h5ad,
    "packed.h5ad": lambda path: DATA.write_h5ad(path, compression="gzip"),
    "dense.h5ad": DENSE.write_h5ad,
    "sparse.zarr": DATA.write_zarr,
    "dense.zarr": DENSE.write_zarr,
    "10x.h5": write_10x,
    "dense.npy": lambda path: np.save(path, DENSE.X),
    "integers.npy": lambda path: np.save(path, DENSE.X.astype(">i2")),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("stored")
    for name, write in WRITERS.items():
        write(made / name)
    return made


@pytest.fixture
def never_whole(monkeypatch):
    """Take the ways of large data, and list how many rows each read of a source takes."""
    monkeypatch.setattr("gpucluster.preparation.scores.ONLY_SCORES_FROM", 100)
    monkeypatch.setattr(ranks, "_RANKED_EXACTLY", 0)
    monkeypatch.setattr(ranks, "_SAMPLED", 0)
    monkeypatch.setattr(ranks, "_FEWEST_SAMPLED", 100)
    reads, read = [], RowSource.__getitem__

    def counted(source, rows):
        block = read(source, rows)
        reads.append(block.shape[0])
        return block

    monkeypatch.setattr(RowSource, "__getitem__", counted)
    return reads


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(rows=st.lists(st.integers(0, len(KINDS) - 1), max_size=200))
def test_any_rows_in_any_order(folder, name, rows):
    table = read_table(folder / name, ReadOptions(held_up_to=0))
    source = table.values.T if name == "10x.h5" else table.values
    assert isinstance(source, RowSource)
    np.testing.assert_array_equal(densified(source[np.array(rows, int)]), DENSE.X[rows])


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_the_result_is_that_of_a_run_in_memory(folder, name, never_whole):
    side = "columns" if name == "10x.h5" else "rows"
    held = gpucluster.cluster(folder / name, items=side)
    assert not never_whole
    streamed = gpucluster.cluster(folder / name, items=side, memory_limit=TIGHT)
    assert never_whole
    assert streamed.labels.tolist() == held.labels.tolist() == KINDS.tolist()
    pd.testing.assert_frame_equal(streamed.markers, held.markers)
    if (folder / name).is_file():
        assert streamed.run["input"]["sha256"] == hashlib.sha256((folder / name).read_bytes()).hexdigest()


@pytest.mark.slow
def test_a_streamed_job_on_each_backend_with_its_report_and_export(folder, backend, never_whole, tmp_path):
    options = {"memory_limit": TIGHT, "backend": backend, "out": tmp_path / "r", "export": "h5ad"}
    assert gpucluster.cluster(folder / "plain.h5ad", **options).labels.tolist() == KINDS.tolist()
    assert (anndata.read_h5ad(tmp_path / "r" / "clusters.h5ad").X != DATA.X).nnz == 0
    part = gpucluster.cluster(folder / "plain.h5ad", memory_limit=TIGHT, backend=backend, subset="kind=a,c")
    assert part.labels.tolist() == (KINDS[KINDS != 1] // 2).tolist()


def test_backed_and_dask_input(folder, never_whole):
    backed = anndata.read_h5ad(folder / "plain.h5ad", backed="r")
    for data in (backed, dask.array.from_array(DENSE.X, (70, 150))):
        never_whole.clear()
        assert gpucluster.cluster(data, memory_limit=TIGHT).labels.tolist() == KINDS.tolist()
        assert len(never_whole) > 3


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.array, sparse.csr_array])
def test_the_second_look_reads_a_file_in_few_passes_however_many_clusters(
    tmp_path, monkeypatch, backend, wrap
):
    truth = np.arange(600) % 6
    rates = np.exp(np.random.default_rng(0).normal(-1, 1, (6, 300)))
    anndata.AnnData(wrap(np.random.default_rng(1).poisson(rates[truth]).astype(np.float32))).write_h5ad(
        tmp_path / "x.h5ad"
    )
    monkeypatch.setattr("gpucluster.app.subclusters.rounds._BATCH_ENTRIES", 1)
    monkeypatch.setattr(
        "gpucluster_backends.cuda.backend.CudaBackend.keeps", lambda _, own: not isinstance(own, RowSource)
    )
    passes, waves, read, of = [], [], OwnRows._read, OwnRows.of

    def compared(reader, backend, wave):
        alone = read(reader, backend, wave, lambda items, rows: densified(fetch(rows)))
        rows = of(reader, backend, wave)
        waves.append(np.array_equal(np.vstack([densified(fetch(own)) for own in rows]), np.vstack(alone)))
        return rows

    monkeypatch.setattr(OwnRows, "_read", lambda *given: passes.append(given[2]) or read(*given))
    monkeypatch.setattr(OwnRows, "of", compared)
    assert (
        gpucluster.cluster(tmp_path / "x.h5ad", memory_limit=TIGHT, backend=backend).labels.tolist()
        == truth.tolist()
    )
    assert passes == ([(0, 1, 2, 3, 4, 5)] if wrap is sparse.csr_array else [(0, 1, 2), (3, 4, 5)])
    assert waves == [True] * 6


def test_gaps_infinity_and_the_second_look(tmp_path, never_whole):
    values = with_a_hidden_kind()[0].to_numpy().copy()
    values[3, :150], values[9, 199], values[11, 198] = np.nan, np.inf, np.nan
    np.save(tmp_path / "x.npy", values)
    held, streamed = (
        gpucluster.cluster(tmp_path / "x.npy", n_features=40, memory_limit=limit) for limit in (None, TIGHT)
    )
    assert (held.labels.max(), held.labels.iloc[3]) == (2, -1)
    pd.testing.assert_frame_equal(held.memberships, streamed.memberships)


@pytest.mark.parametrize("limit", [(), ("--memory-limit", TIGHT)])
def test_several_files_are_joined_by_feature_id(command, never_whole, limit):
    DATA[:100].copy().write_h5ad("a.h5ad")
    DATA[100:250, ::-1].copy().write_h5ad("b.h5ad")
    DATA[250:, 5:].to_df().to_csv("c.csv")
    said = command("cluster", "a.h5ad", "b.h5ad", "c.csv", "--out", "r", "--no-report", *limit).stderr
    assert "395 features that every file has" in said
    result = gpucluster.load("r")
    assert result.labels.to_dict() == dict(zip(DATA.obs_names, KINDS, strict=True))
    assert "file" in pd.read_csv("r/annotations.tsv", sep="\t")["annotation"].tolist()
    command("run", "r/job.yaml", "--out", "again")
    assert Path("again/labels.tsv").read_bytes() == Path("r/labels.tsv").read_bytes()
    DATA[:50].to_df().add_prefix("other").to_csv("d.csv")
    assert "share only 0 features" in command("cluster", "a.h5ad", "d.csv", code=1).stderr
    assert "more than once" in command("cluster", "a.h5ad", "a.h5ad", code=1).stderr


def test_a_damaged_or_changed_file_is_named(tmp_path):
    DATA.write_h5ad(path := tmp_path / "x.h5ad")
    source = read_table(path, ReadOptions(held_up_to=0)).values
    with h5py.File(path, "r+") as file:
        file["X/indices"][5] = 10**6
    with pytest.raises(ValueError, match="names a column that it does not have"):
        gpucluster.cluster(path, memory_limit=TIGHT)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(OSError, match="must not change during a run"):
        source[:10]
    with pytest.raises(ValueError, match="such as 4GB"):
        gpucluster.cluster(path, memory_limit="plenty")


def test_obs_and_var_are_as_anndata_reads_them(tmp_path):
    obs = pd.DataFrame(
        {
            "kind": pd.Categorical(["b", None, "a"], ["b", "a"], ordered=True),
            "dose": pd.Categorical([1, 2, 1]),
            "note": ["ä", "", "x y"],
            "depth": [1.5, np.nan, 3.0],
            "kept": [True, False, True],
            "count": pd.array([1, None, 3], "Int64"),
        },
        pd.Index(["c1", "c2", "c3"], name="barcode"),
    )
    anndata.AnnData(np.eye(3), obs).write_h5ad(tmp_path / "x.h5ad")
    with h5py.File(tmp_path / "x.h5ad") as file:
        for side in ("obs", "var"):
            expected = anndata.io.read_elem(file[side])
            pd.testing.assert_frame_equal(hdf5._frame(file[side]), expected, check_column_type=False)


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i2"])
@pytest.mark.parametrize("order", "CF")
def test_an_npy_file_that_threads_read_in_pieces_is_whole(tmp_path, rng, monkeypatch, dtype, order):
    monkeypatch.setattr("gpucluster.app.io.sources.datasets._PIECE", 700)
    values = rng.poisson(9, (101, 37)).astype(dtype, order=order)
    np.save(tmp_path / "x.npy", values)
    np.testing.assert_array_equal(gpucluster.read(tmp_path / "x.npy"), values)


@pytest.mark.parametrize("compression", [None, "gzip"])
@pytest.mark.parametrize("wrap", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_an_h5ad_file_that_threads_read_in_pieces_is_whole(tmp_path, rng, monkeypatch, wrap, compression):
    monkeypatch.setattr("gpucluster.app.io.sources.datasets._PIECE", 700)
    values = rng.poisson(0.7, (301, 137)).astype(np.float32)
    stored = wrap(values)
    if sparse.issparse(stored):
        stored.indices, stored.indptr = stored.indices.astype(np.int64), stored.indptr.astype(np.int64)
    anndata.AnnData(stored).write_h5ad(tmp_path / "x.h5ad", compression=compression)
    np.testing.assert_array_equal(densified(read_table(tmp_path / "x.h5ad", ReadOptions()).values), values)
