"""No long run is wasted, misled by its file, or let past its memory."""

import os
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import gpucluster
from gpucluster.app import pipeline
from gpucluster.app.io.sources.chunked import DaskRows
from gpucluster.preparation import scores
from gpucluster_backends import host
from gpucluster_backends.matrices import RowSource
from tests.data import cell_counts, counted_cells, expression_frame, same_clusters
from tests.optional import anndata, dask, distributed

KINDS = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [160, 100, 60]))
TIGHT = "40kB"

pytestmark = [pytest.mark.usefixtures("command"), pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(host, "_LEAST_LIMIT", 0)


def test_threads_memory_and_workers_change_no_bit_of_the_scores(monkeypatch):
    counted_cells(np.resize(KINDS, 5400), n_genes=300).write_h5ad("x.h5ad")
    found, scores_of = [], scores.scores_of
    monkeypatch.setattr(
        "gpucluster.preparation.pipeline.scores_of", lambda *given: found.append(scores_of(*given)) or 1 / 0
    )
    client = distributed.Client(processes=False, n_workers=3, threads_per_worker=1, dashboard_address=None)
    for options in ({"n_jobs": 1}, {"n_jobs": 64, "memory_limit": TIGHT}):
        with pytest.raises(ZeroDivisionError):
            gpucluster.cluster("x.h5ad", backend="cpu", **options)
    with client, joblib.parallel_config(backend="dask"), pytest.raises(ZeroDivisionError):
        gpucluster.cluster("x.h5ad", backend="cpu")
    assert len({own.tobytes() for own, _ in found}) == 1


def test_a_checkpoint_resumes_though_the_scores_round_otherwise(monkeypatch, backend):
    counted_cells(KINDS).write_h5ad("x.h5ad")
    options, scores_of = {"out": "r", "n_components": 20, "report": False}, scores.scores_of
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            "gpucluster.preparation.pipeline.scores_of",
            lambda *given: [part * (1 + 1e-15) for part in scores_of(*given)],
        )
        patch.setattr(pipeline, "describe_clusters", lambda *_: 1 / 0)
        gpucluster.cluster("x.h5ad", backend="cpu", **options)
    result = gpucluster.cluster("x.h5ad", resume=True, backend=backend, **options)
    stages = [*result.run["stages"], *result.run["methods"]["macrostate"]["stages"]]
    taken_up = {own["stage"] for own in stages if own["backend"] == "checkpoint"}
    assert ("neighbours" in taken_up) == (backend == "cpu")  # a device searches in another way
    assert "principal components" in taken_up
    assert same_clusters(KINDS, result.labels)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"n_components": 30}, {"batch": True}])
def test_copies_are_one_item_at_every_step(rng, options):
    truth = np.repeat([0, 1, 2], 30)
    copies = rng.permutation(np.repeat(range(90), 23))
    counts = cell_counts(truth, n_genes=2500).toarray().astype(float)
    if options.get("batch"):
        counts[::2, :300] *= 3
        options = {"batch": copies % 2, "n_components": 30}
    assert same_clusters(truth[copies], gpucluster.cluster(counts[copies], **options).labels)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x.npy", "x.h5ad", "x.zarr"])
def test_a_streamed_file_that_is_saved_again_stops_the_run(monkeypatch, name):
    values, described = cell_counts(KINDS).toarray(), pipeline.describe_clusters
    np.save("x.npy", values)
    anndata.AnnData(values).write_h5ad("x.h5ad", compression="gzip")
    anndata.AnnData(values).write_zarr("x.zarr")

    def after_saving(*given):
        for file in (Path(name), *Path(name).rglob("*")):
            os.utime(file, ns=(0, file.stat().st_mtime_ns + 10**9))
        return described(*given)

    monkeypatch.setattr(pipeline, "describe_clusters", after_saving)
    gpucluster.cluster(name, report=False)  # held in memory, so nothing depends on the file any more
    with pytest.raises(OSError, match="must not change during a run"):
        gpucluster.cluster(name, memory_limit=TIGHT, out="r")
    assert not Path("r").exists()


def without_a_chunk(data, part):
    data.write_zarr("x.zarr", chunks=None if sparse.issparse(data.X) else (9, 20))
    max(file for file in Path("x.zarr", part).rglob("[0-9]*") if file.is_file()).unlink()
    return "x.zarr"


@pytest.mark.parametrize("limit", [None, TIGHT])
@pytest.mark.parametrize("part", ["X/data", "X/indices", "X/indptr", "obs/_index", "X"])
def test_a_store_that_lacks_a_chunk_is_refused(part, limit):
    data = anndata.AnnData(expression_frame()[0].rename_axis(None)) if part == "X" else counted_cells(KINDS)
    with pytest.raises(ValueError, match=f"incomplete: {part} lacks 1 chunk"):
        gpucluster.cluster(without_a_chunk(data, part), memory_limit=limit)


def test_a_chunk_that_may_be_zeros_draws_a_warning():
    with pytest.warns(UserWarning, match="this copy is incomplete"):
        gpucluster.read(without_a_chunk(anndata.AnnData(cell_counts(KINDS).toarray()), "X"))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_matrix])
def test_dask_chunks_of_whole_columns_are_read_in_bands(small_limits, wrap):
    values = dask.array.random.default_rng(0).random((2000, 3000), np.float32, chunks=(-1, 100))
    expected = values[[3, 700, 1999]].compute()
    tracemalloc.start()
    with host.limited_memory(20_000_000):
        found = DaskRows(values.map_blocks(wrap))[np.array([3, 700, 1999])]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    np.testing.assert_array_equal(sparse.csr_array(found).toarray(), expected)


def test_a_dask_array_of_unknown_length_is_named():
    values = dask.array.ones((60, 20), chunks=20)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        gpucluster.cluster(values[values.sum(axis=1) > 0])


@pytest.mark.slow
def test_a_job_past_its_limit_is_refused_before_it_reads(small_limits, monkeypatch):
    monkeypatch.setattr(RowSource, "__getitem__", lambda *_: pytest.fail("the matrix was read"))
    for at in range(6):
        anndata.AnnData(sparse.csc_matrix(np.ones((5000, 100), np.float32))).write_h5ad(f"{at}.h5ad")
    anndata.AnnData(sparse.random(400, 200_000, 0.02, "csr", np.float32, 0)).write_h5ad("wide.h5ad")
    for source in ([f"{at}.h5ad" for at in range(6)], "wide.h5ad"):
        with pytest.raises(MemoryError, match="This job needs about"):
            gpucluster.cluster(source, memory_limit="40MB")


def test_the_tables_of_many_clusters_count(small_limits):
    data, options = counted_cells(KINDS, n_genes=6000), {"memory_limit": "90MB", "n_jobs": 1, "report": False}
    gpucluster.cluster(data, given=KINDS, **options)
    with pytest.raises(MemoryError, match="with its 150 clusters"):
        gpucluster.cluster(data, given=np.arange(320) % 150, **options)


@pytest.mark.slow
def test_options_for_columns_leave_input_on_disk(monkeypatch):
    data = counted_cells(KINDS)
    data.write_h5ad("x.h5ad")
    data.T.write_h5ad("turned.h5ad")
    frame, seen, prepared = data.to_df(), [], pipeline.prepare_data
    monkeypatch.setattr(
        pipeline, "prepare_data", lambda *given: seen.append(given[2].source.table.values) or prepared(*given)
    )
    expected = gpucluster.cluster(frame.drop(columns="g1")).memberships.to_numpy()
    cases = [
        ("x.h5ad", "g1"),
        (anndata.read_h5ad("x.h5ad", backed="r"), "g1"),
        (dask.array.from_array(frame.to_numpy(), 90), "2"),
    ]
    for source, name in cases:
        found = gpucluster.cluster(
            source, drop_column=name, memory_limit=TIGHT, out="r", force=True, report=False
        )
        np.testing.assert_allclose(found.memberships, expected, atol=1e-5)
    found = gpucluster.cluster("turned.h5ad", items="columns", columns="c0-1*", memory_limit=TIGHT)
    pd.testing.assert_series_equal(found.labels, gpucluster.cluster(frame.filter(like="c0-1", axis=0)).labels)
    assert [isinstance(own, RowSource) for own in seen] == [False, True, True, True, True, False]


def test_n_jobs_holds_for_every_step(monkeypatch):
    counts = []
    limits = host._limits()._replace(cores=5)
    monkeypatch.setattr(host, "_limits", lambda: limits)
    monkeypatch.setattr(
        "gpucluster_backends.cpu.backend.Workers.__init__",
        lambda self, count: counts.append(count) or vars(self).update(count=count, _pool=None, _busy=False),
    )
    frame = expression_frame()[0]
    result = gpucluster.cluster(
        frame + np.outer(np.arange(36) % 2, np.arange(60) % 5), batch=np.arange(36) % 2, n_jobs=1, out="r"
    )
    result.predict(frame, n_jobs=1)
    assert set(counts) == {1}
