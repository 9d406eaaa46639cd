"""Estimators that a release pickled still load, predict, and finish the work that they had put off."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from gpucluster.report import plots
from tests.released.pickled import answers, cases

CASES = list(cases())
PLOTS = {
    "eigenvalues_": plots.spectrum,
    "temperatures_": plots.temperature_diagram,
    "consensus_block": plots.consensus_heat_map,
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("number", range(len(CASES)))
@pytest.mark.parametrize("release", ["format_3", "format_4"])
def test_a_pickled_estimator_gives_the_answers_of_its_release(release, number):
    stored = Path(__file__).parent / release / "estimators.pickle.gz"
    content, expected = pickle.loads(gzip.decompress(stored.read_bytes()))[number]
    model, (fresh, X, new) = pickle.loads(content), CASES[number]
    for name, found in answers(model, new).items():
        np.testing.assert_allclose(found, expected[name], atol=1e-6, err_msg=name)
    if hasattr(model, "labels_"):
        assert model.explanation_.endswith(model.reason)
        for name, plot in PLOTS.items():
            assert not hasattr(type(model), name) or plot(model, Figure().subplots()).has_data()
        np.testing.assert_array_equal(model.fit(X).labels_, fresh.fit(X).labels_)
