"""The ways in which large input is read and prepared must not show in the result."""

import hashlib

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.decomposition import PCA

import gpucluster
from gpucluster.app.io.digest import Digest
from gpucluster.app.io.results.spreadsheet import write_tsv
from gpucluster.graph.spaces import DenseSpace
from gpucluster.preparation import gram, pipeline
from gpucluster.preparation.blocks import row_major
from gpucluster.preparation.matrix_summary import summarize_matrix
from gpucluster.preparation.pca import principal_components
from gpucluster_backends.cpu.backend import CpuBackend
from tests.data import blobs


def test_a_held_matrix_gives_what_streaming_gives(backend, monkeypatch):
    values = blobs((70, 50, 30), 600, 14)[0].astype(np.float32)
    options = {"preset": "expression", "n_features": 100, "n_components": 10, "backend": backend}
    verdicts, is_worth_holding = [], pipeline._is_worth_holding

    def first_only(*arguments):
        verdicts.append(is_worth_holding(*arguments) and not verdicts)
        return verdicts[-1]

    monkeypatch.setattr(pipeline, "_is_worth_holding", first_only)
    held, streamed = (gpucluster.cluster(given, **options) for given in (np.asfortranarray(values), values))
    assert verdicts == [True, False]
    assert held.labels.nunique() == 3
    pd.testing.assert_frame_equal(held.memberships, streamed.memberships)
    pd.testing.assert_frame_equal(held.markers, streamed.markers)
    pd.testing.assert_frame_equal(held.predict(values[::7]), streamed.predict(values[::7]))


def test_a_matrix_stored_by_columns_is_copied_whole(run, rng):
    values = rng.random((700, 300)).T
    copy = run.stage("copy", row_major, values)
    assert copy.flags.c_contiguous
    np.testing.assert_array_equal(copy, values)
    assert run.stage("copy", row_major, copy) is copy


@pytest.mark.parametrize("n_features", [255, 256, 530])
def test_components_from_several_strips_and_batches(run, rng, n_features):
    values = 1e4 + rng.normal(size=(900, 4)) * [9, 7, 5, 3] @ rng.normal(size=(4, n_features))
    values += rng.normal(size=values.shape)
    run.backend.tile_bytes = 1 << 19
    with run.backend.active():
        found = principal_components(run.backend, DenseSpace(values), 4)
    expected = PCA(4, svd_solver="full").fit(values)
    np.testing.assert_allclose(found.variances, expected.explained_variance_ * 899 / 900)
    np.testing.assert_allclose(abs(expected.components_ @ found.axes), np.eye(4), atol=1e-7)


@pytest.mark.parametrize("n_rows", [30, 3100])
def test_column_moments_with_and_without_the_kernel(rng, n_rows):
    rows, origin = rng.normal(50, 1, (n_rows, 1000)).astype(np.float32), rng.normal(50, 1, 1000)
    sums, squares, _ = CpuBackend(1).column_moments(rows, origin, None)
    np.testing.assert_allclose(sums, (rows - origin).sum(axis=0))
    np.testing.assert_allclose(squares, np.square(rows - origin).sum(axis=0))


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_one_odd_value_is_seen(run, rng, wrap, odd):
    values = rng.normal(size=(50, 200))
    run.backend.tile_bytes = 1 << 16
    assert not summarize_matrix(run, wrap(values.copy()), 0.5, [])[1].gaps.any()
    values[-1, -1] = odd
    assert np.flatnonzero(summarize_matrix(run, wrap(values), 0.5, [])[1].gaps).tolist() == [199]


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_items_that_a_glance_cannot_judge(run, rng, wrap):
    values = rng.normal(size=(6, 200))
    values[1], values[2, :150], values[3, :100], values[5] = 0, 0, np.nan, 0
    given = wrap(values)
    if sparse.issparse(given):
        given.data[given.indptr[4]] = 0  # a stored zero
    facts = summarize_matrix(run, given, 0.5, [])[1]
    assert np.flatnonzero(facts.constant).tolist() == [1, 5]
    assert facts.missing.tolist() == [0, 0, 0, 0.5, 0, 0]


def test_the_digest_is_that_of_the_files_in_a_row(tmp_path, rng):
    contents = {"a": rng.bytes(40_000_000), "b": b"", "c": b"end"}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    expected = hashlib.sha256(b"".join(contents.values())).hexdigest()
    assert Digest([tmp_path / name for name in contents]).found.result() == expected
    with pytest.raises(FileNotFoundError):
        Digest([tmp_path / "absent"]).found.result()


def test_tables_are_written_as_pandas_writes_them(tmp_path):
    table = pd.DataFrame(
        {
            "id": ["a", 'say "b"', "c\td", "", "Å\nz"],
            "count": [1, -1, 0, 10**12, 1],
            "share": [0.5, np.nan, 1e-12, 1 / 3, np.inf],
            "kind": ["x", None, "x\ty", "x", "z"],
            "flag": [True, False, True, True, False],
        }
    )
    for rows in (table, table[:0]):
        write_tsv(rows, tmp_path / "table.tsv", ["id"])
        expected = rows.to_csv(sep="\t", index=False, float_format="%.9g", lineterminator="\n")
        assert (tmp_path / "table.tsv").read_bytes() == expected.encode()


def test_components_saved_by_a_new_run_serve_its_resumption(tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", blobs((70, 50, 30), 60, 14)[0])
    options = {"out": tmp_path / "result", "n_components": 10, "report": False}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(pipeline, "scores_of", lambda *_: 1 / 0)
        gpucluster.cluster(tmp_path / "x.npy", **options)
    stages = gpucluster.cluster(tmp_path / "x.npy", resume=True, **options).run["stages"]
    assert [stage["backend"] for stage in stages if stage["stage"] == "principal components"] == [
        "checkpoint"
    ]


@pytest.mark.parametrize("gaps", [False, True])
def test_the_kernels_for_sparse_counts_give_what_dense_counts_give(rng, gaps):
    counts = rng.poisson(rng.lognormal(0, 0.4, (400, 1)) * rng.lognormal(-1, 2, 900)).astype(np.float64)
    if gaps:
        counts[rng.random(counts.shape) < 0.001] = np.nan
    sparse_way, dense_way = (
        gpucluster.Preparation(preset="expression", n_features=600).fit_transform(given)
        for given in (sparse.csr_array(counts), counts)
    )
    np.testing.assert_allclose(sparse_way.toarray(), dense_way, atol=1e-12)


def test_a_gram_matrix_on_a_grid_is_close_and_free_of_the_order_of_sums(run, rng, monkeypatch):
    monkeypatch.setattr(gram, "_ROUNDED_FROM", 0)
    values = rng.standard_t(3, (2048, 300)) * np.geomspace(1e-6, 1e6, 300)
    values[:, 7] = 0

    def found(rows):
        with run.backend.active():
            block, origin = run.backend.to_device(rows).__getitem__, run.backend.to_device(np.zeros(300))
            sums = run.backend.to_host(
                gram.gram_matrix(run.backend, block, len(rows), origin, slice(0, len(rows)))
            )
        assert sums[-1, -1] == len(rows)
        return sums[:-1, :-1]

    sizes = np.maximum(np.linalg.norm(values, axis=0), 1e-50)
    assert abs((found(values) - values.T @ values) / np.outer(sizes, sizes)).max() < 1e-3
    np.testing.assert_allclose(found(rng.permutation(values)), found(values), rtol=1e-12)
