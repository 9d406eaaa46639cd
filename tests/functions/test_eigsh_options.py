"""SciPy's options of `eigsh`, against all of LAPACK's eigenvalues."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from gpucluster import ConvergenceWarning, InputError, eigsh
from gpucluster.spectrum import pencils
from gpucluster_backends.arrays import densified

pytestmark = pytest.mark.filterwarnings("error")

SHIFTS = [(None, "normal"), (0.5, "normal"), (0.5, "buckling"), (0.5, "cayley")]


def chosen(values, k, which, sigma=None, mode="normal"):
    """Pick from all the eigenvalues as SciPy's manual says."""
    if sigma is not None:
        keys = {"normal": 1, "buckling": values, "cayley": values + sigma}[mode] / (values - sigma)
    else:
        keys = values
    order = np.argsort(abs(keys) if which in ("LM", "SM") else keys)
    n_low = {"SA": k, "SM": k, "BE": k // 2}.get(which, 0)
    return np.sort(values[np.concatenate([order[:n_low], order[len(order) - k + n_low :]])])


def problem(size, *, is_definite=False):
    rng = np.random.default_rng(size)
    half, root = rng.normal(size=(2, size, size)) / size**0.5
    A = half @ half.T + 0.1 * np.eye(size) if is_definite else half + half.T
    return A, np.eye(size) + root @ root.T


def assert_solves(found, A, M, expected, inner=None):
    A, M = densified(A), np.eye(A.shape[0]) if M is None else densified(M)
    np.testing.assert_allclose(found.values, expected, atol=1e-8 * abs(expected).max() + 1e-12)
    np.testing.assert_allclose(A @ found.vectors, M @ found.vectors * found.values, atol=1e-6)
    overlaps = found.vectors.T @ (M if inner is None else inner) @ found.vectors
    np.testing.assert_allclose(overlaps, np.eye(len(expected)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["LA", "SA", "LM", "SM", "BE"])
@pytest.mark.parametrize(("sigma", "mode"), SHIFTS)
@pytest.mark.parametrize("has_mass", [False, True])
def test_every_part_of_every_transformed_spectrum(which, sigma, mode, has_mass):
    for size, stored in ((7, aslinearoperator), (7, sparse.csr_array), (120, np.asarray)):
        A, M = problem(size, is_definite=mode == "buckling")
        M = M if has_mass else None
        found = eigsh(stored(A), 3, M=stored(M) if has_mass else None, which=which, sigma=sigma, mode=mode)
        expected = chosen(linalg.eigvalsh(A, M), 3, which, sigma, mode)
        assert_solves(found, A, M, expected, A if mode == "buckling" else None)


@pytest.mark.parametrize(
    "settings",
    [{"which": "LM"}, {"which": "BE"}, {"which": "SM"}, {"sigma": 0.3, "which": "LM"}, {"M": True}],
)
def test_on_every_backend(call, settings):
    A, M = problem(110)
    settings = settings | {"M": M if "M" in settings else None}
    expected = chosen(
        linalg.eigvalsh(A, settings["M"]), 2, settings.get("which", "LA"), settings.get("sigma")
    )
    assert_solves(call(eigsh, A, 2, **settings), A, settings["M"], expected)


def grid_laplacian(side):
    ring = sparse.diags_array(
        [2.0, -1, -1, -1, -1], offsets=[0, 1, -1, side - 1, 1 - side], shape=(side, side)
    )
    return sparse.csr_array(sparse.kronsum(ring, ring))


@pytest.mark.parametrize("sigma", [0.0, 1e-13, 4.0, 2.5])
def test_a_shift_may_be_an_eigenvalue_and_a_repeated_one(sigma):
    A = grid_laplacian(14)
    values = linalg.eigvalsh(A.toarray())
    found = eigsh(A, 9, sigma=sigma, which="LM")
    np.testing.assert_allclose(
        np.sort(abs(found.values - sigma)), np.sort(abs(values - sigma))[:9], atol=1e-9
    )
    assert_solves(found, A, None, found.values)


@pytest.mark.parametrize("which", ["LM", "SM", "BE"])
def test_equal_eigenvalues_get_orthogonal_vectors(which):
    A = sparse.eye_array(130, format="csr")
    assert_solves(eigsh(A, 4, which=which), A, None, np.ones(4))
    assert_solves(
        eigsh(A, 4, M=A + A[::-1] / 2, which=which),
        A,
        A + A[::-1] / 2,
        chosen(np.repeat([2 / 3, 2], 65), 4, which),
    )


@pytest.mark.parametrize("size", [20, 200])
def test_a_mass_may_be_missing_if_there_is_a_shift(size):
    A = sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=(size, size), format="csr")
    M = sparse.diags_array(np.arange(size) % 2.0, format="csr")
    expected = 1 / linalg.eigvalsh(M.toarray(), A.toarray())[::-1][:4]
    assert_solves(eigsh(A, 4, M=M, sigma=0, which="LM"), A, M, expected)
    with pytest.raises(InputError, match="not positive definite"):
        eigsh(A, 4, M=M)


def test_large_operators_are_solved_iteratively(monkeypatch):
    monkeypatch.setattr(pencils, "_FORMED_UP_TO", 0)
    A, M = problem(100)
    values = linalg.eigvalsh(A, M)
    for settings in ({"which": "LA"}, {"which": "LM", "sigma": -3.0}):
        found = eigsh(aslinearoperator(A), 2, M=aslinearoperator(M), **settings)
        assert_solves(found, A, M, chosen(values, 2, **settings))


def test_the_users_own_inverses_are_used_and_a_wrong_one_shows():
    A, M = problem(110)
    values, inverse = linalg.eigvalsh(A, M), linalg.inv(A - 0.2 * M)
    found = eigsh(A, 2, M=M, sigma=0.2, which="LM", OPinv=aslinearoperator(inverse))
    assert_solves(found, A, M, chosen(values, 2, "LM", 0.2))
    assert_solves(eigsh(A, 2, M=M, Minv=linalg.inv(M)), A, M, values[-2:])
    with pytest.warns(ConvergenceWarning):
        eigsh(A, 2, M=M, sigma=0.2, which="LM", OPinv=linalg.inv(A - 0.2 * np.diag(M.diagonal())), maxiter=5)


@pytest.mark.parametrize(("a_scale", "m_scale"), [(1e60, 1.0), (1e-40, 1e40)])
def test_a_shift_follows_the_scales(a_scale, m_scale):
    A, M = problem(30)
    found = eigsh(A * a_scale, 3, M=M * m_scale, sigma=0.4 * a_scale / m_scale, which="LM")
    unscaled = found._make((found.values * m_scale / a_scale, found.vectors * m_scale**0.5))
    assert_solves(unscaled, A, M, chosen(linalg.eigvalsh(A, M), 3, "LM", 0.4))


def test_the_start_is_used_and_cannot_mislead():
    A = sparse.diags_array(np.append(np.linspace(0, 1, 2999), 1.05), format="csr")
    with pytest.warns(ConvergenceWarning):
        eigsh(A, 1, maxiter=1)
    assert eigsh(A, 1, maxiter=1, v0=np.eye(1, 3000, 2999)[0]).values == pytest.approx([1.05])
    assert eigsh(A, 1, v0=np.eye(1, 3000)[0]).values == pytest.approx([1.05])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": 1j}, "sigma must be a real"),
        ({"sigma": 0, "mode": "cayley"}, "other than 0"),
        ({"OPinv": np.eye(4)}, "needs a sigma"),
        ({"M": np.eye(3)}, "4 × 4"),
        ({"M": np.triu(np.ones((4, 4)))}, "M is not symmetric"),
        ({"M": sparse.csr_array(np.ones((4, 4)) - 2 * np.eye(4))}, "not positive definite"),
        ({"M": 1j * np.eye(4)}, "complex"),
        ({"M": np.diag([1.0, 0, 0, 0]), "sigma": 0.5}, "too low a rank"),
        ({"v0": np.zeros(4)}, "v0 must"),
        ({"maxiter": 0}, "maxiter must"),
    ],
)
def test_bad_options_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        eigsh(np.eye(4), 2, **settings)
