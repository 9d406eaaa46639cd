"""PyTorch's, JAX's and any other library's arrays, in the functions, the estimators and `cluster`."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpucluster
from gpucluster import InputError
from gpucluster_backends.arrays import fetch, is_on_device
from gpucluster_backends.foreign import native
from tests.data import blobs, same_clusters
from tests.emulator import emulated_cuda

X, TRUTH = blobs(apart=12)
X = X.round().clip(-16, 16)  # which even the shortest floats below hold exactly


class Exporter:
    """An array that offers nothing but DLPack. `place` is its kind of device."""

    def __init__(self, values, place=1):
        self.__dlpack__ = values.__dlpack__
        self.__dlpack_device__ = lambda: (place, 0)


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch", reason="no PyTorch: pip install '.[test-torch]'")


def assert_serves_everywhere(given):
    np.testing.assert_allclose(fetch(gpucluster.pairwise_distances(given)), cdist(X, X), atol=1e-9)
    found = gpucluster.NeighborsTransformer(3).fit(given).kneighbors(given)
    np.testing.assert_allclose(fetch(found.distances), np.sort(cdist(X, X))[:, :3], atol=1e-9)
    np.testing.assert_allclose(fetch(gpucluster.principal_components(given, 2).mean), X.mean(axis=0))
    assert same_clusters(TRUTH, gpucluster.MacrostateClustering().fit(given).predict(given))
    result = gpucluster.cluster(given, stability=False, preset="none")
    assert same_clusters(TRUTH, result.labels.to_numpy())
    assert result.predict(given)["cluster"].tolist() == result.labels.tolist()


def test_dlpack_alone_is_enough_and_nothing_is_copied():
    assert np.shares_memory(native(Exporter(X)), X)
    assert_serves_everywhere(Exporter(X))


def test_dlpack_on_a_card_stays_there():
    with emulated_cuda() as device:
        given = Exporter(X, place=2)
        assert np.shares_memory(native(given).values, X) and not device.bytes_to_device
        assert is_on_device(gpucluster.pairwise_distances(given))
        assert is_on_device(gpucluster.nearest_neighbors(given, 2).indices)
        assert_serves_everywhere(given)


def test_an_unknown_device_is_refused():
    with pytest.raises(InputError, match="neither the host nor a CUDA card"):
        gpucluster.pairwise_distances(Exporter(X, place=8))


def test_every_further_argument_may_be_foreign():
    A, masses = np.diag([2.0, 4, 8]), np.full(3, 2.0)
    assert gpucluster.eigsh(Exporter(A), 1, M=Exporter(masses), v0=Exporter(masses)).values == pytest.approx(
        4
    )
    assert gpucluster.potts_chains(Exporter(1 - np.eye(3)), Exporter(masses)).correlations.shape == (3, 3)
    assert gpucluster.normalized_cut(Exporter(A), Exporter(np.arange(3))) == 0
    assert gpucluster.MacrostateClustering().fit(X, sample_weight=Exporter(np.ones(len(X)))).n_clusters_ == 3
    assert gpucluster.cluster(X, given=Exporter(TRUTH % 2), stability=False).labels.nunique() == 2


@pytest.mark.xdist_group("torch")
@pytest.mark.filterwarnings("ignore:.*(Sparse|quantize)")
@pytest.mark.parametrize(
    "convert",
    [
        lambda torch, own: own,
        lambda torch, own: torch.nn.Parameter(own.float()) * 1,
        lambda torch, own: own.bfloat16().requires_grad_(),
        lambda torch, own: own.to(torch.float8_e4m3fn),
        lambda torch, own: own.half().T.contiguous().T,
        lambda torch, own: own.long().to_sparse(),
        lambda torch, own: own.bfloat16().to_sparse_csr(),
        lambda torch, own: torch.quantize_per_tensor(own.float(), 1.0, 0, torch.qint8),
    ],
    ids=["plain", "gradient", "bfloat16", "float8", "by columns", "coo", "csr", "quantized"],
)
def test_real_tensors(torch, convert):
    assert_serves_everywhere(convert(torch, torch.from_numpy(X)))


@pytest.mark.xdist_group("torch")
def test_a_tensor_is_not_copied_and_one_without_real_values_is_refused(torch):
    assert np.shares_memory(native(torch.from_numpy(X).requires_grad_()), X)
    for given, message in (
        (torch.empty(4, 3, device="meta"), "holds no matrix"),
        (torch.ones(4, 3, dtype=torch.complex64).conj(), "real numbers"),
        (torch.ones(2, 2, 2).to_sparse(), "two sparse dimensions"),
        (torch.empty(4, 3, dtype=torch.bits8), "cannot be read"),
    ):
        for function in (gpucluster.pairwise_distances, gpucluster.cluster):
            with pytest.raises(InputError, match=message):
                function(given)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "int8"])
def test_real_jax_arrays(dtype):
    given = pytest.importorskip("jax.numpy", reason="no JAX").asarray(X, dtype)
    assert_serves_everywhere(given)
    assert_serves_everywhere(np.asarray(given))
