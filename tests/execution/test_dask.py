"""A real cluster of worker processes on loopback."""

import os
import signal
import socket

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpucluster
from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from gpucluster.execution.run import Run
from gpucluster_backends.selection import select_backend
from tests.data import blobs

VALUES = blobs((1000, 700, 500), 12, 4.5)[0]

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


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
    expected, sent, scatter = model.fit(VALUES + 5).memberships_, [], client.scatter
    monkeypatch.setattr(
        client, "scatter", lambda data, **options: sent.append(data[0].content[1]) or scatter(data, **options)
    )
    with joblib.parallel_config(backend="dask"):
        model.fit(VALUES + 5)
    np.testing.assert_array_equal(model.memberships_, expected)
    assert (stage, "dask cpu") in [(entry["stage"], entry["backend"]) for entry in model.stages_]
    assert sent.count(stage) == (2 if stage == "sweeps" else 1)  # a coarse scan, then a fine one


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


def test_scheduler_flag(client, command):
    np.save("x.npy", VALUES)
    command("cluster", "x.npy", "--out", "r", "--no-report", "--scheduler", client.scheduler.address)
    result = gpucluster.load("r")
    np.testing.assert_array_equal(result.labels, MacrostateClustering().fit_predict(VALUES))
    assert "dask cpu" in [stage["backend"] for stage in result.run["methods"]["macrostate"]["stages"]]


def test_unreachable_scheduler(command):
    np.save("x.npy", VALUES)
    with socket.socket() as held:  # a port of our own on which nothing listens
        held.bind(("127.0.0.1", 0))
        said = command(
            "cluster", "x.npy", "--scheduler", f"tcp://127.0.0.1:{held.getsockname()[1]}", code=1
        ).stderr
    assert "No Dask scheduler answers" in said
