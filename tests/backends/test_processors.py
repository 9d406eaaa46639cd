"""One seed gives one answer, whichever instructions NumPy and BLAS use."""

import os
import platform
import subprocess
import sys

import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__

from gpucluster_backends import host
from tests.data import ROOT

SCAN = """
from gpucluster import PottsClustering
from tests.data import blobs
model = PottsClustering(backend="cpu", n_sweeps=20, temperatures=8).fit(blobs((150, 100, 80, 70), 20, 6)[0])
print(model.temperatures_.round(6), model.cluster_sizes_)
print(model.size_variances_.round(6), model.labels_.tolist())
"""
WHOLE_NUMBERS = """
import numpy as np
from gpucluster import MacrostateClustering
rng = np.random.default_rng(0)
centres = rng.normal(0, 1.5, size=(6, 8))
X = np.rint(centres[rng.integers(6, size=1500)] + rng.normal(size=(1500, 8)))
print(MacrostateClustering(backend="cpu").fit(X).labels_.tolist())
"""


@pytest.mark.slow
@pytest.mark.parametrize("program", [SCAN, WHOLE_NUMBERS], ids=["a scan", "tied distances"])
def test_a_fit_is_the_same_without_vector_instructions(program):
    plain = {"NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    if platform.machine() == "x86_64":
        plain["OPENBLAS_CORETYPE"] = "Nehalem"
    found = [
        subprocess.run(
            [sys.executable, "-c", program], cwd=ROOT, env=os.environ | more, capture_output=True, check=True
        ).stdout
        for more in ({}, plain)
    ]
    assert found[0] == found[1] != b""


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slice/job", {"slice/cpu.max": "250000 100000", "slice/job/cpu.max": "max 100000"}),
        (
            "3:cpu,cpuacct:/slice/job",
            {"cpu/slice/cpu.cfs_quota_us": "300000", "cpu/slice/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_a_quota_on_a_parent_control_group(tmp_path, monkeypatch, membership, files):
    for name, content in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(host, "_CGROUP", tmp_path)
    monkeypatch.setattr(host, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(host, "_read_limits", host._read_limits.__wrapped__)  # without its cache
    monkeypatch.setattr(host.joblib, "cpu_count", lambda: 64)
    assert host.thread_count(None) == 3
