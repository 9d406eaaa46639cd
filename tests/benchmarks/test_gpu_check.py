"""Rehearse `make gpu-check` on the emulated device, and see that it tells failure from success."""

import itertools
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.gpu_check import __main__ as check
from benchmarks.gpu_check import functions, jobs, missing, races, steps
from benchmarks.gpu_check.page import markdown
from gpucluster_backends.cuda.backend import CudaBackend
from tests.data import ROOT
from tests.emulator import emulated_cuda


def written(folder):
    return json.loads((folder / "gpu-check.json").read_text())["steps"], (folder / "gpu-check.md").read_text()


def make(*flags, **variables):
    command = ["make", "gpu-check", f"PYTHON={sys.executable}", f"CHECK={' '.join(flags)}"]
    return subprocess.run(command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.slow
def test_a_rehearsal_passes_installs_nothing_and_reports_no_speed(tmp_path):
    ended = make("--rehearse --patience 10", f"--out {tmp_path}")
    found, page = written(tmp_path)
    assert ended.returncode == 0, page
    assert "pip" not in ended.stdout
    assert {name: step["outcome"] for name, step in found.items()} == dict.fromkeys(steps.STEPS, "passed")
    assert len(found["functions"]["rows"]) == len(functions.CASES)
    assert "Emulated device" in page and "rehearsal" in page
    assert "seconds" not in json.dumps([step["rows"] for step in found.values()])
    assert "Speed-up" not in page and "milliseconds" not in page


def test_without_a_gpu_it_says_why_and_fails(tmp_path):
    ended = make(f"--out {tmp_path}", CUDA_VISIBLE_DEVICES="")
    assert ended.returncode and "No usable GPU" in ended.stdout
    assert "No usable GPU" in written(tmp_path)[1]


@pytest.mark.slow
def test_a_step_that_runs_out_of_time_does_not_stop_the_others(tmp_path, monkeypatch):
    monkeypatch.setitem(steps.STEPS, "doctor", steps.STEPS["doctor"]._replace(seconds=0))
    assert check.main(["doctor", "sanitizer", "--rehearse", "--patience", "10", "--out", str(tmp_path)]) == 1
    outcomes = {name: step["outcome"] for name, step in written(tmp_path)[0].items()}
    assert outcomes == {"machine": "passed", "doctor": "out of time", "sanitizer": "passed"}


def test_it_knows_what_it_needs(monkeypatch):
    assert missing.missing_packages() == []
    monkeypatch.setattr(missing, "is_installed", lambda name: name != "highspy")
    assert missing.missing_packages() == ["highspy"]


@pytest.mark.parametrize("odd_turn", [2, 4])
def test_one_odd_repeat_is_a_race(odd_turn):
    turns = itertools.count()
    with emulated_cuda():
        row = races.repeat(lambda n_items: lambda: [np.array(next(turns) == odd_turn)], 1, 4)
    assert (row["passed"], row["is_equal_on_a_stream"]) == (False, odd_turn != 4)


def test_a_wrong_answer_fails_its_row_and_an_error_costs_only_that(tmp_path, monkeypatch):
    (tmp_path / "machine.jsonl").touch()
    sound = CudaBackend.distances
    monkeypatch.setattr(CudaBackend, "distances", lambda *given, **more: sound(*given, **more) * 1.000001)
    monkeypatch.setattr(functions, "CASES", [("broken", None, 1), functions.CASES[0]])
    with emulated_cuda():
        broken, wrong = functions.time_all(steps.Setting(tmp_path, is_rehearsal=True))
    assert "TypeError" in broken["error"]
    assert (broken["passed"], wrong["passed"], wrong["error_to_cpu"]) == (False, False, pytest.approx(1e-6))


def test_the_page_gives_speed_ups_shares_and_where_the_gpu_pays():
    sizes = [{"size": 10, "gpu": 1, "cpu": 2}, {"size": 100, "gpu": 3, "cpu": 2.5}]
    sizes += [{"size": 1000, "gpu": 4, "cpu": 6}, {"size": 10_000, "gpu": 5, "cpu": 20}]
    pays = {start: jobs.pays_from(sizes, handicap) for start, handicap in (("warm", 0), ("cold", 3))}
    assert jobs.pays_from(sizes, 16) is None
    stages = {"gpu": {"markers/cuda": 1, "markers/cpu": 2}, "cpu": {"markers/cpu": 7}}
    job = {"name": "cells", "size": 10_000, "passed": True, "sizes": sizes, "pays_from": pays}
    job |= {"compiling": 30, "cold": {"gpu": 10, "cpu": 22}, "stages": stages}
    function = {"name": "eigsh", "work": "some", "passed": True, "seconds": 0.01, "cpu_seconds": 0.5}
    function |= {"shares": {"bytes": 0.4, "float64": 0.1}, "peers": {"cupyx": {"seconds": 0.03}}}
    found = {"functions": [function], "jobs": [job]}
    found = {name: {"outcome": "passed", "seconds": 1, "rows": rows} for name, rows in found.items()}
    page = markdown({"date": "today", "is_rehearsal": False, "steps": found})
    assert "| 10.0 | cupyx 30.0 (3.00×) | 500 (50.0×) | 40% of bandwidth |" in page
    assert "| Warm, 10,000 cells | 5.00 | 20.00 | 4.0× |" in page
    assert "pays from 1,000 when warm, and from 10,000 once" in page
    assert "| markers | 1.00 | 2.00 | 7.00 |" in page
