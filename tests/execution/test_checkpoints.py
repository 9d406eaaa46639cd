import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gpucluster
from benchmarks.workloads import genes
from gpucluster import PottsClustering, checkpoint
from gpucluster.execution.checkpoints import FORMAT_VERSION
from tests.data import blobs

VALUES = blobs((150, 100, 50), apart=5)[0]


def test_a_second_fit_reuses_every_saved_stage(make, tmp_path):
    expected = make().fit(VALUES)
    with checkpoint(tmp_path):
        first, second = make().fit(VALUES), make(n_jobs=1).fit(VALUES)
    for model in (first, second):
        np.testing.assert_array_equal(model.memberships_, expected.memberships_)
    reused = {stage["stage"] for stage in second.stages_ if stage["backend"] == "checkpoint"}
    assert "neighbours" in reused
    assert not reused & {stage["stage"] for stage in second.stages_ if stage["backend"] != "checkpoint"}
    for file in tmp_path.glob("*.npz"):
        assert all(array.dtype != object for array in np.load(file, allow_pickle=False).values())


def test_an_unseeded_fit_resumes_with_its_first_seed(tmp_path):
    with checkpoint(tmp_path):
        first, second = (PottsClustering(random_state=None, n_sweeps=20).fit(VALUES) for _ in range(2))
    np.testing.assert_array_equal(first.size_variances_, second.size_variances_)


def test_other_input_other_settings_and_damage_are_noticed(tmp_path):
    model = PottsClustering(n_sweeps=20)
    with checkpoint(tmp_path):
        expected = model.fit(VALUES).size_variances_
        with pytest.raises(ValueError, match="other input"):
            model.fit(VALUES[1:])
        with pytest.raises(ValueError, match="other settings"):
            PottsClustering(n_sweeps=22).fit(VALUES)
        for number, file in enumerate(tmp_path.glob("*.npz")):
            content = file.read_bytes()
            file.write_bytes(
                content[:200] + b"flipped" + content[207:] if number % 2 else content[: len(content) // 2]
            )
        with pytest.warns(UserWarning, match="truncated or damaged"):
            np.testing.assert_array_equal(model.fit(VALUES).size_variances_, expected)
        manifest = tmp_path / "PottsClustering.json"
        manifest.write_text(
            json.dumps(json.loads(manifest.read_text()) | {"format_version": FORMAT_VERSION + 1})
        )
        with pytest.raises(ValueError, match="later gpucluster"):
            model.fit(VALUES)
        manifest.write_text("{")
        with pytest.raises(ValueError, match="truncated"):
            model.fit(VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_resume_after_a_signal(command, number):
    np.save("x.npy", genes(1500, 20)[0])
    flags = [
        "cluster",
        "x.npy",
        "--method",
        "potts",
        "--set",
        "n_sweeps=1000",
        "--set",
        "selection=lifetime",
        "--no-report",
        "--out",
    ]
    command(*flags, "whole")
    with subprocess.Popen(
        [sys.executable, "-m", "gpucluster", *flags, "r"], stderr=subprocess.PIPE, text=True
    ) as process:
        while len(list(Path().glob("r.checkpoint/*.npz"))) < 3:
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(number)
        said = process.communicate(timeout=60)[1]
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in said
    assert not Path("r").exists()
    assert "--resume" in command(*flags, "r", code=1).stderr
    assert "other settings" in command(*flags, "r", "--resume", "--seed", 1, code=1).stderr
    command(*flags, "r", "--resume")
    assert Path("r/memberships.tsv").read_bytes() == Path("whole/memberships.tsv").read_bytes()
    places = {
        (stage["stage"], stage["backend"]) for stage in gpucluster.load("r").run["methods"]["potts"]["stages"]
    }
    assert {("neighbours", "checkpoint"), ("sweeps", "checkpoint"), ("sweeps", "cpu")} <= places
    assert not Path("r.checkpoint").exists()
