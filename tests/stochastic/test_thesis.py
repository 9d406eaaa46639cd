"""The results of Wessell's thesis."""

import numpy as np
import pytest

from gpucluster import StochasticClustering
from tests.data import n_errors, public

# Figure 5.2 and Table 5.1: Rose, Cobb, Fisk, Ott, Ruth, Mays.
BASEBALL = np.array(
    [
        [100, 66, 77, 3, 1, 4],
        [66, 100, 57, 1, 0, 7],
        [77, 57, 100, 14, 7, 19],
        [3, 1, 14, 100, 90, 80],
        [1, 0, 7, 90, 100, 84],
        [4, 7, 19, 80, 84, 100],
    ]
)
P = [
    [0.4004, 0.2828, 0.2872, 0.0112, 0.0038, 0.0146],
    [0.2828, 0.4584, 0.2275, 0.0040, 0.0000, 0.0273],
    [0.2872, 0.2275, 0.3474, 0.0486, 0.0248, 0.0645],
    [0.0112, 0.0040, 0.0486, 0.3465, 0.3186, 0.2711],
    [0.0038, 0.0000, 0.0248, 0.3186, 0.3618, 0.2909],
    [0.0146, 0.0273, 0.0645, 0.2711, 0.2909, 0.3316],
]
TABLE = [
    [0.1735, 0.1476, 0.2110, 0.1015, 0.1465, 0.2198],
    [0.1767, 0.1712, 0.1798, 0.1542, 0.1552, 0.1632],
    [0.1754, 0.1743, 0.1739, 0.1585, 0.1579, 0.1599],
    [0.1742, 0.1741, 0.1724, 0.1597, 0.1592, 0.1605],
    [0.1732, 0.1733, 0.1716, 0.1606, 0.1601, 0.1612],
    [0.1724, 0.1725, 0.1710, 0.1613, 0.1609, 0.1619],
    [0.1717, 0.1718, 0.1704, 0.1620, 0.1616, 0.1625],
]


def test_baseball(backend):
    model = StochasticClustering(affinity="precomputed", backend=backend).fit(BASEBALL, start_vector=TABLE[0])
    np.testing.assert_allclose(model.consensus_block(scaled=True), P, atol=5.1e-5)
    assert model.eigenvalues_.round(2).tolist() == [1.00, 0.88, 0.19, 0.09, 0.06, 0.03]
    np.testing.assert_allclose(
        np.delete(model.trajectory_, 1, axis=0), np.delete(TABLE, 1, axis=0), atol=1e-4
    )
    np.testing.assert_allclose(model.trajectory_[1], TABLE[1], atol=5e-4)  # misprinted in the fourth place
    assert model.labels_.tolist() == model.fit_predict(BASEBALL).tolist() == [0, 0, 0, 1, 1, 1]


def test_custom_cluster_comes_in_order_of_closeness(backend):
    model = StochasticClustering(affinity="precomputed", backend=backend).fit(BASEBALL)
    assert model.custom_cluster(4, 2, 4).tolist() == [4, 3, 5]
    assert model.custom_cluster(0, 5, 5).tolist() == [0, 2, 1, 5, 3]
    for arguments, message in [((6, 1, 2), "item"), ((0, 3, 2), "max_size"), ((0, 7, 9), "min_size")]:
        with pytest.raises(ValueError, match=message):
            model.custom_cluster(*arguments)


@pytest.mark.slow
def test_ruspini_for_every_seed(backend):
    values, truth = public("papers/ruspini")
    for seed in range(100 if backend == "cpu" else 3):
        model = StochasticClustering(ensemble="kmeans", k_values=[4], random_state=seed, backend=backend).fit(
            values
        )
        assert (model.n_clusters_, n_errors(truth, model.labels_)) == (4, 0)


def test_ruspini_by_shared_neighbours(backend):
    values, truth = public("papers/ruspini")
    assert (
        n_errors(
            truth,
            StochasticClustering(affinity="shared_neighbors", n_neighbors=15, backend=backend).fit_predict(
                values
            ),
        )
        == 0
    )


@pytest.mark.parametrize("k", [2, 3])
@pytest.mark.slow
def test_leukaemia_by_nmf(backend, k):
    values, truth = public("papers/golub_brunet")
    seeds = range(20 if backend == "cpu" else 1)
    models = (
        StochasticClustering(ensemble="nmf", k_values=[k], random_state=seed, backend=backend)
        for seed in seeds
    )
    errors = [n_errors(truth if k == 3 else truth == 2, model.fit_predict(values)) for model in models]
    assert np.mean(np.array(errors) <= 2) >= 0.95
