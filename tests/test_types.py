"""mypy must tell host arrays from device arrays."""

import subprocess
import sys

import pytest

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
"""


def test_a_planted_mix_up_is_caught(tmp_path):
    pytest.importorskip("mypy", reason="no mypy: `make lint` installs it, as does pip install '.[lint]'")
    (path := tmp_path / "planted.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", path]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False).stdout
    found = {int(line.split(":")[1]) for line in output.splitlines() if ": error:" in line}
    assert found == {at for at, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# caught")}
