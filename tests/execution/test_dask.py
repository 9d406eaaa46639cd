"""A real cluster of worker processes on loopback."""

import os
import pickle
import signal
import socket
import subprocess
import sys

import joblib
import numpy as np
import pytest

import gpucluster
from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from gpucluster.execution.run import Run
from gpucluster_backends.cuda.probe import GpuUnavailableError
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.selection import select_backend
from tests.data import blobs, with_a_hidden_kind
from tests.emulator import emulated_cuda
from tests.optional import distributed

VALUES = blobs((1000, 700, 500), 12, 4.5)[0]

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "env": {"CUDA_VISIBLE_DEVICES": ""}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "stage"),
    [
        (MacrostateClustering(), "neighbours"),
        (PottsClustering(n_sweeps=30), "sweeps"),
        (StochasticClustering(n_runs=5), "k-means"),
        (StochasticClustering(ensemble="nmf", n_runs=3), "NMF"),
    ],
)
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_workers_give_the_single_process_result_and_get_the_data_once(client, monkeypatch, model, stage):
    expected, sent, submit = model.fit(VALUES + 5).memberships_, [], client.submit

    def counted(function, *arguments, **options):
        if function is pickle.loads:
            sent.append(pickle.loads(arguments[0]).shared[2])
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "submit", counted)
    with joblib.parallel_config(backend="dask"):
        model.fit(VALUES + 5)
    np.testing.assert_array_equal(model.memberships_, expected)
    assert (stage, "dask cpu") in [(entry["stage"], entry["backend"]) for entry in model.stages_]
    assert sent.count(stage) == (2 if stage == "sweeps" else 1)  # a coarse scan, then a fine one


@pytest.mark.slow
@pytest.mark.parametrize("n_killed", [1, 2])
def test_workers_killed_midway(client, monkeypatch, n_killed):
    model = PottsClustering(n_sweeps=200, n_chains=2)
    expected = model.fit(VALUES).size_variances_
    victims = list(client.run(os.getpid).values())[:n_killed]
    record = Run._record

    def killing(self, name, place, started):
        while (name, place) == ("sweeps", "dask cpu") and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        record(self, name, place, started)

    monkeypatch.setattr(Run, "_record", killing)
    with joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(model.fit(VALUES).size_variances_, expected)
    assert not victims
    client.wait_for_workers(2, timeout=60)


def test_an_error_on_a_worker_reaches_the_user(client):
    with joblib.parallel_config(backend="dask"), pytest.raises(TypeError):
        list(Run(select_backend("cpu")).batches("stage", divmod, (), [(1,), (2,)]))


@pytest.mark.slow
def test_scheduler_flag(client, command):
    np.save("x.npy", VALUES)
    command("cluster", "x.npy", "--out", "r", "--no-report", "--scheduler", client.scheduler.address)
    result = gpucluster.load("r")
    np.testing.assert_array_equal(result.labels, MacrostateClustering().fit_predict(VALUES))
    assert "dask cpu" in [stage["backend"] for stage in result.run["methods"]["macrostate"]["stages"]]


@pytest.mark.slow
def test_unreachable_scheduler(command):
    np.save("x.npy", VALUES)
    with socket.socket() as held:  # a port of our own on which nothing listens
        held.bind(("127.0.0.1", 0))
        said = command(
            "cluster", "x.npy", "--scheduler", f"tcp://127.0.0.1:{held.getsockname()[1]}", code=1
        ).stderr
    assert "No Dask scheduler answers" in said


@pytest.fixture
def stored(tmp_path):
    values, truth = with_a_hidden_kind((3000, 2500, 60))
    np.save(tmp_path / "x.npy", np.tile(values.to_numpy(np.float32), 2)[:, :240])
    return tmp_path / "x.npy", truth


@pytest.mark.slow
def test_workers_read_their_own_blocks_and_do_the_heavy_stages(client, stored, monkeypatch):
    options = {"n_features": 80, "method": "stochastic", "set": {"neighbor_search": "approximate"}}
    expected = gpucluster.cluster(stored[0], **options)
    sizes, read = [], RowSource.__getitem__
    monkeypatch.setattr("gpucluster.preparation.value_scale._SAMPLED", 1000)  # as with a large matrix
    monkeypatch.setattr("gpucluster.app.interpretation.ranks._RANKED_EXACTLY", 0)
    monkeypatch.setattr("gpucluster.app.interpretation.ranks._SAMPLED", 0)
    monkeypatch.setattr("gpucluster_backends.cpu.backend.memory_limit", lambda: 1 << 26)
    monkeypatch.setattr(
        RowSource, "__getitem__", lambda *given: sizes.append(len(rows := read(*given))) or rows
    )
    result = gpucluster.cluster(stored[0], scheduler=client.scheduler.address, **options)
    assert result.labels.tolist() == expected.labels.tolist() == stored[1].tolist()
    stages = result.run["stages"] + result.run["methods"]["stochastic"]["stages"]
    spread = {own["stage"] for own in stages if own["backend"] == "dask cpu"}
    assert spread >= {
        "moments",
        "principal components",
        "scores",
        "neighbours",
        "second look",
        "resamples",
        "markers",
    }
    assert 0 < max(sizes) < len(stored[1]) / 4


def test_a_worker_that_cannot_see_the_file(client, stored, monkeypatch):
    submit = client.submit

    def after_hiding(*arguments, **options):
        stored[0].unlink(missing_ok=True)
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", after_hiding)
    with (
        pytest.raises(OSError, match="every Dask worker must see it at this very path"),
        joblib.parallel_config(backend="dask"),
    ):
        gpucluster.cluster(stored[0])


def test_a_required_gpu_is_required_of_the_workers(client):
    with emulated_cuda(), pytest.raises(GpuUnavailableError):  # which only this process has
        gpucluster.cluster(VALUES, require_gpu=True, scheduler=client.scheduler.address)


@pytest.mark.slow
def test_the_scheduler_needs_no_gpucluster(tmp_path):
    without = "import sys; sys.modules.update(gpucluster=None, gpucluster_backends=None); "
    start = "from distributed.cli.dask_scheduler import main; main()"
    flags = ["--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    file = str(tmp_path / "scheduler.json")
    worker = ["-m", "distributed.cli.dask_worker", "--host", "127.0.0.1", "--no-nanny", "--no-dashboard"]
    processes = [
        subprocess.Popen([sys.executable, *line, "--scheduler-file", file], stderr=subprocess.DEVNULL)
        for line in (["-c", without + start, *flags], worker)
    ]
    try:
        with distributed.Client(scheduler_file=file, timeout=60), joblib.parallel_config(backend="dask"):
            model = StochasticClustering().fit(VALUES[::10])
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert "dask cpu" in [own["backend"] for own in model.stages_]
