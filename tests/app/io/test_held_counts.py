"""Sparse counts are read once, and held in four bytes an entry."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import gpucluster
from gpucluster.app.interpretation import ranks
from gpucluster.app.io.reading import read_table
from gpucluster.app.io.sources import stored
from gpucluster.app.io.table import ReadOptions
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.cpu.held_counts import HeldCounts
from tests.optional import anndata, h5py

KINDS = np.arange(330) % 3
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.exp(RNG.normal(-1.5, 1.5, 300) + RNG.normal(0, 1, (3, 300)))[KINDS]).astype(
    np.float32
)
COUNTS[[5, 200]] = 0


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(stored, "_NARROWED_FROM", 0)
    monkeypatch.setattr(stored, "_PIECE", 2000)
    monkeypatch.setattr(stored, "_GLANCE", 100)
    monkeypatch.setattr(ranks, "_RANKED_EXACTLY", 0)
    monkeypatch.setattr("gpucluster.preparation.scores.ONLY_SCORES_FROM", 100)
    monkeypatch.setattr("gpucluster.preparation.scores.GRAM_SIDE", 300)


def written(path, counts):
    anndata.AnnData(sparse.csr_matrix(counts)).write_h5ad(path)
    return path


def held(path):
    source = read_table(path, ReadOptions(held_up_to=1e9)).values
    with np.errstate(invalid="ignore"):
        return stored.in_memory_if_narrow(CpuBackend(2), source, 1e9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(rows=st.lists(st.integers(0, len(COUNTS) - 1), min_size=1, max_size=60))
def test_any_rows_of_any_choice(rows):
    matrix = sparse.csr_array(COUNTS)
    narrow = (part.astype(np.uint16) for part in (matrix.data, matrix.indices))
    layout = {"begins": matrix.indptr[:-1], "lengths": np.diff(matrix.indptr), "width": 300}
    source = HeldCounts(*narrow, **layout, dtype=matrix.dtype)
    np.testing.assert_array_equal(source[np.array(rows)].toarray(), COUNTS[rows])
    np.testing.assert_array_equal(source.with_rows(np.array(rows))[:].toarray(), COUNTS[rows])


def test_a_job_reads_each_entry_once_and_gives_what_floats_give(tmp_path, backend, monkeypatch):
    reads, read = Counter(), stored.StoredCsr.read
    monkeypatch.setattr(
        stored.StoredCsr, "read", lambda own, rows: reads.update(rows.tolist()) or read(own, rows)
    )
    with pytest.warns(UserWarning, match="2 item"):
        found = gpucluster.cluster(written(tmp_path / "x.h5ad", COUNTS), backend=backend)
        expected = gpucluster.cluster(anndata.read_h5ad(tmp_path / "x.h5ad"), backend="cpu")
    assert reads == Counter(range(len(COUNTS)))
    assert found.labels.equals(expected.labels) and found.labels.nunique() == 4
    pd.testing.assert_frame_equal(found.memberships, expected.memberships)
    pd.testing.assert_frame_equal(found.markers, expected.markers)


@pytest.mark.parametrize("late_value", [0.5, -1, 65536, np.nan, np.inf])
def test_a_late_value_that_is_no_narrow_count_is_kept(tmp_path, late_value):
    values = COUNTS.copy()
    values[-3, 7] = late_value
    np.testing.assert_array_equal(held(written(tmp_path / "x.h5ad", values)).toarray(), values)


def test_columns_out_of_order_or_named_twice(tmp_path):
    path = written(tmp_path / "x.h5ad", COUNTS)
    with h5py.File(path, "r+") as file:
        columns = file["X/indices"][:]
        columns[[0, 1, 5000]] = columns[[1, 0, 5001]]
        file["X/indices"][:] = columns
        expected = sparse.csr_array((file["X/data"][:], columns, file["X/indptr"][:]), COUNTS.shape).toarray()
    found = held(path)
    assert found.held_bytes == 4 * len(columns) and found.size == len(columns) - 1
    np.testing.assert_array_equal(found[:].toarray(), expected)


@pytest.mark.filterwarnings("ignore:2 item")
def test_counts_stay_on_disk_beyond_a_quarter_of_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(stored.StoredCsr, "narrowed", None)
    limit = f"{15 * np.count_nonzero(COUNTS) // 1000}kB"
    assert gpucluster.cluster(written(tmp_path / "x.h5ad", COUNTS), memory_limit=limit).labels.nunique() == 4
