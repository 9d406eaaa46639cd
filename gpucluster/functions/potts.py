"""Markov chains of a Potts magnet, at many temperatures at once."""

from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from gpucluster.estimator import settings
from gpucluster.execution.costs import stored_entries
from gpucluster.functions.calls import call_on, checked_square, placed_like, similarities
from gpucluster.graph.edges import Edges
from gpucluster.potts.sampling import (
    MOST_ITEMS,
    MOST_STATES,
    Model,
    SamplerName,
    SpinSystem,
    Tally,
    same_spin_probability,
    sample_temperatures,
    usual_penalty,
)
from gpucluster_backends.arrays import Device, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.foreign import native
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import N_LARGEST, Backend, Sampler

_SECONDS_PER_VISIT = 2e-9
"""Of one stored coupling in one sweep, on a CPU."""


class PottsSamples(NamedTuple):
    edges: NDArray[np.int32]
    correlations: NDArray[np.float64]
    sizes: NDArray[np.int32]


def _correlations(backend: Backend, system: SpinSystem, model: Model, tallies: list[list[Tally]]) -> Device:
    correlations = backend.xp.empty((len(tallies), len(system.edges)), np.float64)

    def fill(level: int) -> None:
        correlations[level] = same_spin_probability(system, model, tallies[level], backend)

    backend.each(fill, range(len(tallies)))
    return correlations


def potts_chains(
    couplings: Any,
    temperatures: Any,
    *,
    n_states: int = 20,
    n_sweeps: int = 200,
    n_chains: int = 1,
    sampler: SamplerName = "swendsen_wang",
    random_state: Any = 0,
    backend: str = "auto",
    n_jobs: int | None = None,
) -> PottsSamples:
    """Sample the spins of a Potts magnet, with the chains of all temperatures side by side.

    Parameters
    ----------
    couplings : (items, items), dense or sparse
        Symmetric and not negative. The diagonal is ignored.
    temperatures : float or sequence of floats
        Two coupled items with one spin are bonded with the chance 1 − exp(−coupling / T).
    n_states : int
        q, from 2 to 256.
    n_sweeps : int
        For each chain. The first half is burn-in.
    n_chains : int
        At each temperature. They start in turn with all spins alike, and at random.
    sampler : {"swendsen_wang", "wolff", "penalized_wolff"}
        The last has the penalty that `PottsClustering` takes by default.
    random_state : int, RandomState, Generator or None
        One seed gives the same samples on every backend.
    backend : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" takes a GPU if the input is on one, or the work repays starting it.
    n_jobs : int or None
        CPU threads. None is all.

    Returns
    -------
    edges : (edges, 2)
        The coupled pairs, with the smaller item first.
    correlations : (temperatures, edges)
        The chance that both ends have one spin.
    sizes : (temperatures, samples, 6)
        Of the largest bond clusters in each sweep after burn-in.
        All three are CuPy arrays if `couplings` is on a GPU.

    Examples
    --------
    >>> found = potts_chains([[0, 1], [1, 0]], [0.01, 1e9], n_states=4)
    >>> found.edges.tolist(), found.correlations.tolist()
    ([[0, 1]], [[1.0], [0.25]])
    """
    settings.whole("n_states", n_states, 2, MOST_STATES)
    settings.whole("n_sweeps", n_sweeps, 2, 2**31 - 1)
    settings.whole("n_chains", n_chains, 1)
    settings.one_of("sampler", sampler, get_args(SamplerName))
    heats = settings.positive_numbers("temperatures", temperatures)
    seed = settings.seed_of(random_state)
    couplings = native(couplings)
    matrix = checked_square(couplings, "couplings")
    n_all = len(heats) * n_chains
    if matrix.shape[0] > MOST_ITEMS:
        raise InputError(f"A Potts magnet takes at most {MOST_ITEMS:,} items.")
    with call_on(
        backend, n_jobs, couplings, _SECONDS_PER_VISIT * stored_entries(matrix) * n_sweeps * n_all
    ) as run:
        # The items are put in an order that suits the memory, by a search on the host.
        edges = Edges.of_matrix(similarities(run, fetch(matrix)))
        each = 12 * len(edges.values) + 4 * N_LARGEST * n_sweeps
        require_memory(n_all * each, f"Running {n_all} chains", "Lower n_chains, or give fewer temperatures.")
        model = Model(Sampler[sampler.upper()], int(n_states), usual_penalty(edges), int(n_sweeps), seed)
        system = SpinSystem.of(edges, by_item=model.sampler == Sampler.PENALIZED_WOLFF)
        tallies = sample_temperatures(run, system, model, heats, n_chains)
        correlations = run.stage("correlations", _correlations, system, model, tallies)
        sizes = np.array([np.concatenate([tally.largest for tally in chains]) for chains in tallies])
        found = np.column_stack([edges.first, edges.second]), correlations, sizes
        return PottsSamples(*(placed_like(couplings, part) for part in found))
