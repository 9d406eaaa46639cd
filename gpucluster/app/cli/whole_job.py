"""Run a whole job on generated cells, on a GPU and on the CPU, and compare the results and the times."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.cli.parity import Check
from gpucluster.app.pipeline import cluster
from gpucluster.app.result import Result
from gpucluster.graph.partitions import adjusted_rand
from gpucluster_backends.arrays import Csr, Host
from gpucluster_backends.matrices import RowSource

_KINDS = 6
_ROWS_AT_ONCE = 2000


class _InBlocks(RowSource):
    """A matrix that is read as one on disk is."""

    is_sparse = True

    def __init__(self, matrix: Csr) -> None:
        self._matrix, self.shape, self.dtype, self.size = matrix, matrix.shape, matrix.dtype, matrix.nnz

    def read(self, rows: Host) -> Csr:
        return self._matrix[rows]


def generate_counts(n_cells: int, n_genes: int) -> Csr:
    """Return counts of a few plain kinds of cell, and a rare one that differs from the first in 20 genes."""
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(-1, 1.2, n_genes) + rng.normal(0, 0.5, (_KINDS + 1, n_genes)))
    rates[-1] = rates[0]
    rates[-1, :20] += 4
    kinds = np.where(np.arange(n_cells) < 30, _KINDS, np.arange(n_cells) % _KINDS)
    blocks = [
        sparse.csr_array(rng.poisson(rng.lognormal(0, 0.3, (len(own), 1)) * rates[own]), dtype=np.float32)
        for own in np.split(kinds, range(_ROWS_AT_ONCE, n_cells, _ROWS_AT_ONCE))
    ]
    return sparse.vstack(blocks, format="csr")


def _timed(counts: Csr | RowSource, backend: str) -> tuple[Result, float]:
    started = time.perf_counter()
    result = cluster(counts, backend=backend, require_gpu=backend != "cpu", stability=False)
    return result, time.perf_counter() - started


def _seconds_by_stage(result: Result) -> pd.Series:
    stages = pd.DataFrame([*result.run["stages"], *result.run["methods"]["macrostate"]["stages"]])
    return stages.groupby(stages["stage"].str.partition(":")[0], sort=False)["seconds"].sum()


def job_checks(device: str, n_cells: int, stages: dict[str, pd.Series]) -> Iterator[Check]:
    """Yield the checks as they finish. `stages` gets the seconds of each stage, on the CPU and the GPU."""
    counts = generate_counts(n_cells, min(2500, n_cells))
    for backend in ("cpu", device):
        _timed(counts, backend)  # compiles
    for name, given in (("whole job", counts), ("whole job, streamed", _InBlocks(counts))):
        (expected, cpu_seconds), (found, gpu_seconds) = _timed(given, "cpu"), _timed(given, device)
        agreement = adjusted_rand(expected.labels.to_numpy(), found.labels.to_numpy())
        if agreement == 1:
            markers = [
                set(zip(own["cluster"], own["feature"], strict=True))
                for own in (expected.markers, found.markers)
            ]
            agreement = len(markers[0] & markers[1]) / max(1, len(markers[0] | markers[1]))
        yield Check(f"{name}: labels and markers", agreement, agreement >= 0.99, cpu_seconds, gpu_seconds)
        stages.setdefault("CPU", _seconds_by_stage(expected))
        stages.setdefault("GPU", _seconds_by_stage(found))
