import itertools
import os
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest
from scipy import sparse

from gpucluster import PottsClustering
from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges
from gpucluster.potts import bandwidths, sampling
from gpucluster.potts.sampling import ChainKey, Model, SpinSystem, same_spin_probability, sample_chains
from gpucluster_backends.cpu import backend as cpu
from gpucluster_backends.protocol import Sampler
from gpucluster_backends.selection import select_backend
from tests.data import ROOT, blobs

SMALL = Edges(
    6,
    np.int32([0, 1, 2, 0, 3, 4, 2]),
    np.int32([1, 2, 0, 3, 4, 5, 5]),
    np.array([1, 0.7, 1.3, 0.4, 1.1, 0.9, 0.5]),
)
PENALTY, TEMPERATURE, STATES = 0.3, 0.8, 3

# Short scans of tiny inputs are expected to say so.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not converged")


def enumerated(penalty):
    spins = np.array(list(itertools.product(range(STATES), repeat=SMALL.n_items)))
    alike = spins[:, SMALL.first] == spins[:, SMALL.second]
    strangers = ((spins[:, :, None] == spins[:, None, :]).sum(axis=(1, 2)) - SMALL.n_items) / 2 - alike.sum(
        axis=1
    )
    weights = np.exp((alike @ SMALL.values - penalty * strangers) / TEMPERATURE)
    return weights @ alike / weights.sum()


def largest_z_score(run, sampler):
    """Compare with exact enumeration, in standard errors taken from independent chains."""
    system, model = SpinSystem.of(SMALL, by_item=True), Model(sampler, STATES, PENALTY, 1200, 0)
    tallies = sample_chains(run, system, model, [ChainKey(TEMPERATURE, replicate) for replicate in range(16)])
    estimates = np.array([same_spin_probability(system, model, [tally]) for tally in tallies])
    exact = enumerated(PENALTY if sampler == Sampler.PENALIZED_WOLFF else 0)
    return (abs(estimates.mean(axis=0) - exact) / (estimates.std(axis=0, ddof=1) / 4)).max()


@pytest.mark.parametrize("sampler", Sampler, ids=lambda sampler: sampler.name)
def test_samplers_match_enumeration_and_a_wrong_bond_probability_does_not(run, sampler, monkeypatch):
    assert largest_z_score(run, sampler) < 4
    right = sampling.bond_thresholds
    monkeypatch.setattr(
        sampling, "bond_thresholds", lambda *arguments: (0.9 * right(*arguments)).astype(np.uint32)
    )
    assert largest_z_score(run, sampler) > 6


@pytest.mark.parametrize("n_states", [2, 4, 10])
def test_square_lattice_peaks_at_the_critical_temperature(backend, n_states):
    side, n_sweeps = (32, 1500) if backend == "cpu" else (12, 300)
    ring = sparse.csr_array(np.roll(np.eye(side), 1, axis=0) + np.roll(np.eye(side), -1, axis=0))
    critical = 1 / np.log(1 + np.sqrt(n_states))
    settings = {
        "n_states": n_states,
        "temperatures": critical * np.linspace(0.8, 1.2, 17 if backend == "cpu" else 9),
        "n_sweeps": n_sweeps,
    }
    model = PottsClustering(affinity="precomputed", backend=backend, **settings).fit(
        sparse.kronsum(ring, ring)
    )
    assert model.temperatures_[model.susceptibility_.argmax()] == pytest.approx(critical, rel=1.8 / side)


@pytest.mark.parametrize("sampler", [sampler.name.lower() for sampler in Sampler])
def test_one_seed_gives_the_same_bits(backend, sampler):
    values = blobs(apart=4)[0]
    settings = {"sampler": sampler, "n_sweeps": 24, "temperatures": 6, "n_chains": 2}
    one = PottsClustering(backend="cpu", n_jobs=1, **settings).fit(values)
    two = PottsClustering(backend=backend, n_jobs=2, **settings).fit(values)
    assert len(np.unique(one.correlations_.data)) > 3
    for name in ("labels_", "labels_by_temperature_", "size_variances_", "temperatures_"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))
    assert (one.correlations_ != two.correlations_).nnz == 0
    assert not np.array_equal(one.size_variances_, two.set_params(random_state=1).fit(values).size_variances_)


def test_chains_do_not_depend_on_how_sweeps_or_batches_are_cut(monkeypatch):
    system, model = SpinSystem.of(SMALL, by_item=True), Model(Sampler.WOLFF, STATES, 0.0, 50, 0)
    chains = [ChainKey(temperature, 1) for temperature in (0.5, 1.0, 2.0)]
    whole = sample_chains(Run(select_backend("cpu")), system, model, chains)
    monkeypatch.setattr(cpu, "_STEPS_PER_CALL", 100)
    for chain, expected in zip(chains, whole, strict=True):
        np.testing.assert_equal(
            sample_chains(Run(select_backend("cpu")), system, model, [chain])[0], expected
        )


@pytest.mark.parametrize("prior", bandwidths.PRIORS)
def test_bandwidth_samplers_match_numerical_integration(prior, rng):
    # Many copies of one path, a - b - c, in which a and b share a spin.
    copies, temperature, anchors, (near, far) = 3000, 0.15, np.log([0.8, 1.2, 1.0]), (1.0, 1.3)
    starts = 3 * np.arange(copies, dtype=np.int32)
    lengths = Edges(
        3 * copies, np.r_[starts, starts + 1], np.r_[starts + 1, starts + 2], np.repeat([near, far], copies)
    )
    logs, classes = np.tile(anchors, copies), bandwidths.colour_classes(lengths)
    for colour in classes * 150:
        bandwidths.update(
            logs, np.tile(anchors, copies), colour, np.tile([0, 0, 1], copies), (prior, temperature), rng
        )

    grid = np.stack(np.meshgrid(*[np.linspace(-2.5, 3, 130)] * 3, indexing="ij"), axis=-1)
    density = -np.exp(-0.5 * (far / np.exp(grid[..., 1:])) ** 2).mean(axis=-1) / temperature
    if prior == "inverse_chi2":
        density -= bandwidths.DEGREES_OF_FREEDOM / 2 * (grid + np.exp(anchors - grid)).sum(axis=-1)
    else:
        step = grid[..., 0] - grid[..., 1]
        density -= (
            step**2 / bandwidths.SMOOTHING_VARIANCE
            if prior == "normal"
            else bandwidths.SMOOTHING_COST * abs(step)
        )
        density -= ((grid - anchors) ** 2).sum(axis=-1) / (2 * bandwidths.ANCHOR_VARIANCE)
    weights = np.exp(density - density.max()).ravel()
    mean = np.average(grid.reshape(-1, 3), axis=0, weights=weights)
    assert abs(mean - anchors).max() > 0.1
    np.testing.assert_allclose(logs.reshape(-1, 3).mean(axis=0), mean, atol=0.025)
    np.testing.assert_allclose(
        np.cov(logs.reshape(-1, 3).T), np.cov(grid.reshape(-1, 3).T, aweights=weights), atol=0.015
    )


@pytest.mark.parametrize("features", ["", "+avx,+avx2"])
@pytest.mark.slow
def test_a_cpu_with_narrower_vectors_gives_the_same_bits(tmp_path, features):
    if features and not llvmlite.binding.get_host_cpu_features().get("avx512f"):
        pytest.skip("this processor has nothing wider than AVX2")
    code = """from gpucluster import PottsClustering; from tests.data import blobs
model = PottsClustering(n_sweeps=20).fit(blobs((300, 200), apart=4)[0])
print(model.size_variances_.tolist(), model.correlations_.sum())"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    outputs = [
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | more)
        for more in ({}, plain)
    ]
    assert outputs[0] == outputs[1]
