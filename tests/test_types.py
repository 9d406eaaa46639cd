"""mypy must tell host arrays from device arrays, and catch a user's mistakes."""

import subprocess
import sys
from typing import Literal, get_args, get_origin

import click
import pytest

from gpucluster.app.job.flags import FLAGS
from gpucluster.app.job.signature import ClusterOptions
from tests.data import ROOT

PROGRAM = """
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend

def on_host(values: Host) -> None: ...
def on_device(values: Device) -> None: ...

def sound(backend: Backend, host: Host) -> None:
    on_host(backend.to_host(backend.to_device(host) * 2))

def mixed_up(backend: Backend, host: Host) -> None:
    on_device(host)  # caught
    on_host(backend.to_device(host))  # caught
    backend.to_host(host)  # caught

import numpy as np
import gpucluster as g

X = np.eye(3)
g.cluster(X, n_clusters=3, method="all", k_range=(2, 4), batch=np.arange(3), export=["cls"], set={"a": 1})
g.cluster(X, n_clustres=3)  # caught
g.cluster(X, method="pots")  # caught
g.cluster(X).lables  # caught
g.pairwise_distance(X)  # caught
g.pairwise_distances(X, metric="manhattan", dtype=np.float32, backend=g.get_backend()).sum(axis=0)
g.pairwise_distances(X, metric="manhatan")  # caught
g.pairwise_distances(X).shap  # caught
g.eigsh(X, which="XX")  # caught
g.eigsh(X, which="BE").values.nonsense  # caught
g.principal_components(X, 2).loadings  # caught
g.NeighborsTransformer(search="quick")  # caught
g.NeighborsTransformer().fit(X).kneighbors(X).index_of  # caught
g.PottsClustering(affinity="gaussian", sampler="wolff")
g.PottsClustering(affinity="diffusion")  # caught
"""


@pytest.mark.slow
def test_a_planted_mix_up_is_caught(tmp_path):
    pytest.importorskip("mypy", reason="no mypy: `make lint` installs it, as does pip install '.[lint]'")
    (path := tmp_path / "planted.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", path]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    found = {int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line}
    assert found == {at for at, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# caught")}


def literals_in(kind):
    if get_origin(kind) is Literal:
        return set(get_args(kind))
    return {name for part in get_args(kind) for name in literals_in(part)}


def test_the_options_types_list_the_flags_and_their_choices():
    assert set(ClusterOptions.__annotations__) == set(FLAGS)
    for name, flag in FLAGS.items():
        choices = flag.type.choices if isinstance(flag.type, click.Choice) else ()
        assert literals_in(ClusterOptions.__annotations__[name]) == set(choices)
