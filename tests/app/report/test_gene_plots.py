import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import zscore

import gpucluster
from gpucluster.app.report.gene_plots import _branches
from gpucluster.report import plots
from tests.data import blobs


@pytest.fixture(scope="module")
def waves():
    """Three waves, whose genes have levels and amplitudes of their own."""
    rng = np.random.default_rng(0)
    phases = np.repeat([0, 2, 4], [60, 50, 40])[:, None]
    shapes = np.sin(np.arange(16) / 2 + phases) + rng.normal(0, 0.2, (150, 16))
    frame = pd.DataFrame(shapes * rng.uniform(1, 9, (150, 1)) + rng.normal(0, 5, (150, 1))).add_prefix("t")
    return gpucluster.cluster(frame, preset="genes"), frame


def test_the_heat_map_standardises_each_gene(waves):
    result, frame = waves
    scores = plots.heat_map(result, frame, Figure().subplots()).images[0].get_array()
    wanted = zscore(frame.to_numpy(), axis=1)
    np.testing.assert_allclose(scores[np.argsort(scores[:, 0])], wanted[np.argsort(wanted[:, 0])])
    assert 'alt="Heat map of the genes"' in result._report


def test_the_tree_joins_siblings_first():
    lines = _branches(np.array([[0, 0], [0, 2], [1, 1]]), np.array([10.0, 30.0, 50.0]))
    uprights = [line for line in lines if line[0][1] != line[1][1]]
    assert uprights == [[(1, 10), (1, 30)], [(0, 20), (0, 50)]]
    assert sorted(line[1][1] for line in lines if line[1][0] == 2) == [10, 30, 50]


def test_each_cluster_has_a_panel_coloured_by_membership(waves):
    _, frame = waves
    result = gpucluster.cluster(frame, preset="genes", n_clusters=4)
    panels = plots.profile_panels(result, frame, Figure().subplots()).child_axes[:4]
    for cluster, panel in enumerate(panels):
        is_member = (result.labels == cluster).to_numpy()
        np.testing.assert_allclose(panel.lines[0].get_ydata(), zscore(frame[is_member], axis=1).mean(axis=0))
        yellowness = panel.collections[0].get_colors()[:, 1]
        np.testing.assert_allclose(1 - yellowness, np.sort(result.memberships[cluster][is_member]), atol=0.01)


@pytest.mark.parametrize(("plot", "n_shown"), [(plots.profiles, 12), (plots.profile_panels, 24)])
def test_a_plot_says_that_it_leaves_clusters_out(waves, plot, n_shown):
    values, truth = blobs((8,) * 26, 30, 30)
    many = plot(gpucluster.cluster(values, given=truth), values, Figure().subplots())
    assert [text.get_text() for text in many.texts] == [f"{n_shown} of the 26 clusters are shown."]
    assert not plot(*waves, Figure().subplots()).texts
