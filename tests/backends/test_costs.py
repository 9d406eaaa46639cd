"""What each stage costs on the emulated device. A change may lower these counts, and not raise them.

After lowering one, record it: python -m tests.backends.test_costs
"""

import json
from pathlib import Path

import pytest

from gpucluster import MacrostateClustering, PottsClustering, StochasticClustering
from tests.data import blobs
from tests.emulator import emulated_cuda
from tests.emulator.counting import counted_stages

RECORD = Path(__file__).with_name("costs.json")
FITS = {
    "macrostate": MacrostateClustering(backend="cuda"),
    "potts": PottsClustering(backend="cuda", n_sweeps=20, temperatures=8),
    "stochastic": StochasticClustering(backend="cuda", n_runs=1),
    "nmf": StochasticClustering(backend="cuda", ensemble="nmf", k_values=[3], n_runs=8, max_run_steps=30),
}

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def costs(model):
    with emulated_cuda() as device, counted_stages(device) as stages:
        model.fit(abs(blobs((300, 250, 200, 150, 100, 100, 100, 100), 40, 9)[0]))
    return dict(stages)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_costs_have_not_crept_up(name):
    recorded, found = json.loads(RECORD.read_text())[name], costs(FITS[name])
    assert set(found) == set(recorded)
    # Rounding in another BLAS can cost an iterative stage one more restart.
    slack = {stage: 1.3 if stage in ("spectrum", "k-means", "iteration") else 1.02 for stage in found}
    assert not [
        (stage, *count)
        for stage in found
        for count in found[stage].items()
        if count[1] > slack[stage] * recorded[stage][count[0]]
    ]


def test_sweeps_never_wait_for_the_host():
    few, many = (
        costs(PottsClustering(backend="cuda", n_sweeps=count, temperatures=[0.1]))["sweeps"]
        for count in (4, 24)
    )
    assert (few["waits"], few["bytes_to_device"]) == (many["waits"], many["bytes_to_device"])
    assert few["synchronizations"] == many["synchronizations"]
    assert many["launches"] - few["launches"] == 2 * 20 * 3  # an ordered and a random start


if __name__ == "__main__":
    RECORD.write_text(json.dumps({name: costs(model) for name, model in FITS.items()}, indent=1) + "\n")
