import numpy as np
import pytest
from click.testing import CliRunner

from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from gpucluster.app.cli.main import main
from gpucluster.execution.run import Run
from gpucluster_backends.cuda.probe import GpuUnavailableError, require_device
from gpucluster_backends.selection import select_backend
from tests.emulator import emulated_cuda
from tests.optional import skipped_if_a_package_is_absent


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return skipped_if_a_package_is_absent((yield), item.path)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return skipped_if_a_package_is_absent((yield), collector.path)


def _has_gpu():
    try:
        return require_device(None) >= 0
    except GpuUnavailableError:
        return False


@pytest.fixture(params=["cpu", "emulated", *[pytest.param("gpu", marks=pytest.mark.gpu)] * _has_gpu()])
def backend(request, monkeypatch):
    """The `backend=` setting for the CPU, the emulated device, and a real GPU if there is one."""
    monkeypatch.setenv("GPUCLUSTER_REQUIRE_GPU", "1")
    if request.param == "emulated":
        # Twelve resamples take the emulator seconds. The stochastic method's tests run them there.
        monkeypatch.setattr("gpucluster.app.analysis.trees._RESAMPLED_UP_TO", 0)
        with emulated_cuda():
            yield "cuda"
    else:
        yield "cpu" if request.param == "cpu" else "cuda"


@pytest.fixture
def run(backend):
    return Run(select_backend(backend), setting=backend)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


QUICK = {
    MacrostateClustering: {},
    PottsClustering: {"n_sweeps": 40, "temperatures": 12},
    StochasticClustering: {},
}


@pytest.fixture(params=QUICK, ids=lambda estimator: estimator.__name__)
def make(request, backend):
    """Build each estimator on each backend, with few enough sweeps and runs for the emulator."""
    return lambda **settings: request.param(**{"backend": backend, **QUICK[request.param], **settings})


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command in an empty folder; an exit code other than `code`, or a traceback, fails."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke
