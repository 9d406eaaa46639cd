"""Run Markov chains of spins at many temperatures, and turn their counts into estimates."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges, nearby_order
from gpucluster_backends.arrays import Anywhere, Host, fetch, namespace
from gpucluster_backends.protocol import DECAY_BITS, SPIN_BITS, Backend, Chains, Sampler, SpinGraph, Sweeps

SamplerName = Literal["swendsen_wang", "wolff", "penalized_wolff"]

MOST_ITEMS = 1 << (32 - SPIN_BITS)
MOST_STATES = 1 << SPIN_BITS
_CERTAIN = 2.0**31
_STEPS_PER_BATCH = 2e9
"""Edge visits between two saves: a few seconds of a CPU."""


class Model(NamedTuple):
    sampler: Sampler
    n_states: int
    penalty: float
    n_sweeps: int
    seed: int


class ChainKey(NamedTuple):
    """Even replicates start with all spins alike, and odd ones at random."""

    temperature: float
    replicate: int


@dataclass(frozen=True, eq=False)
class SpinSystem:
    """A graph renumbered so that neighbours lie near each other in memory."""

    graph: SpinGraph
    couplings: Anywhere
    items: Host
    """The system's number for each item."""
    edges: Host
    """The system's number for each edge."""

    @classmethod
    def of(cls, edges: Edges, *, by_item: bool) -> "SpinSystem":
        """Renumber `edges`; `by_item` adds the adjacency lists that the penalty needs."""
        links = sparse.csr_array((np.ones(len(edges.first), bool), edges[1:3]), shape=(edges.n_items,) * 2)
        items = np.empty(edges.n_items, np.int32)
        items[nearby_order(links)] = np.arange(edges.n_items)
        low, high = (pick(items[edges.first], items[edges.second]) for pick in (np.minimum, np.maximum))
        order = np.argsort(high.astype(np.int64) * edges.n_items + low, kind="stable")
        renamed = Edges(edges.n_items, low[order], high[order], edges.values[order])
        lists = renamed.where(slice(None if by_item else 0)).matrix()
        graph = SpinGraph(
            renamed.first, renamed.second, lists.indptr.astype(np.int64), lists.indices.astype(np.int32)
        )
        places = np.empty(len(order), np.int32)
        places[order] = np.arange(len(order))
        return cls(graph, renamed.values, items, places)


def usual_penalty(edges: Edges) -> float:
    """Return the mean coupling over the number of items, rounded so that all backends agree on it."""
    return float(f"{edges.values.sum() / max(1, len(edges.values)) / edges.n_items:.6g}")


def bond_thresholds(couplings: Anywhere, temperature: float) -> Anywhere:
    """Return 1 − exp(−J / T) as integers.

    Backends can differ in an exponential's last bit. That changes one threshold in millions by one part
    in 2³¹, and so about one draw in 10¹⁶.
    """
    return (namespace(couplings).expm1(couplings * (-1 / temperature)) * -_CERTAIN).astype(np.uint32)


def start_chains(backend: Backend, system: SpinSystem, model: Model, chains: tuple[ChainKey, ...]) -> Chains:
    """Key each chain by the seed, its temperature and its replicate, whatever batch it is in."""
    xp, couplings, keys = backend.xp, backend.resident(system.couplings), np.empty(len(chains), np.uint64)
    states = xp.zeros((len(chains), len(system.items)), np.uint32)
    thresholds = xp.empty((len(chains), len(couplings)), np.uint32)

    def start(row: int) -> None:
        temperature, replicate = chains[row]
        source = np.random.SeedSequence([model.seed, int(np.float32(temperature).view(np.uint32)), replicate])
        keys[row] = source.generate_state(1, np.uint64)[0]
        thresholds[row] = bond_thresholds(couplings, temperature)
        if replicate % 2:
            states[row] = backend.to_device(
                np.random.default_rng(source).integers(model.n_states, size=states.shape[1]).astype(np.uint8)
            )

    backend.each(start, range(len(chains)))
    costs = np.outer([model.penalty / chain.temperature for chain in chains], 2.0 ** np.arange(DECAY_BITS))
    decay = (np.exp(-costs) * _CERTAIN).astype(np.uint64)
    return Chains(backend.to_device(keys), thresholds, backend.to_device(decay), states)


def _sample(
    backend: Backend, system: SpinSystem, model: Model, chains: tuple[ChainKey, ...]
) -> tuple[Host, Host]:
    graph = SpinGraph(*map(backend.resident, system.graph))
    sweeps = Sweeps(model.sampler, model.n_states, 0, model.n_sweeps // 2, model.n_sweeps)
    counts, sizes = [], []
    # A chain holds two integers an edge and four an item. A tile is an eighth of the memory.
    fitting = backend.tile_bytes // (2 * len(system.couplings) + 4 * len(system.items))
    step = backend.side_by_side * max(1, fitting)
    for part in (slice(at, at + step) for at in range(0, len(chains), step)):
        together, largest = backend.potts_sweeps(
            graph, start_chains(backend, system, model, chains[part]), sweeps
        )
        counts.append(together.astype(np.min_scalar_type(model.n_sweeps)))
        sizes.append(backend.to_host(largest))
    return backend.xp.concatenate(counts), np.concatenate(sizes)


class Tally(NamedTuple):
    """What one chain measured in the second half of its sweeps."""

    together: Anywhere  # (edges,), in the system's order
    largest: Host  # (measured sweeps, N_LARGEST)


def sample_chains(run: Run, system: SpinSystem, model: Model, chains: list[ChainKey]) -> list[Tally]:
    """Run chains together, in as few batches as saving and spreading them allow."""
    size = -(-len(chains) // (2 * run.n_workers if run.n_workers > 1 else 1))
    if run.in_steps:
        steps = model.n_sweeps * (len(system.couplings) + len(system.items))
        size = min(
            size,
            run.backend.side_by_side
            * max(1, int(_STEPS_PER_BATCH * run.backend.speed / steps / run.backend.side_by_side)),
        )
    tasks = [(tuple(chains[at : at + size]),) for at in range(0, len(chains), size)]
    batches = dict(run.batches("sweeps", _sample, (system, model), tasks))
    return [Tally(*chain) for at in range(len(tasks)) for chain in zip(*batches[at], strict=True)]


def sample_temperatures(
    run: Run, system: SpinSystem, model: Model, temperatures: Host, n_chains: int
) -> list[list[Tally]]:
    """Run `n_chains` chains at each temperature, and return their tallies by temperature."""
    chains = [ChainKey(float(heat), replicate) for heat in temperatures for replicate in range(n_chains)]
    tallies = sample_chains(run, system, model, chains)
    return [tallies[at : at + n_chains] for at in range(0, len(tallies), n_chains)]


def same_spin_probability(
    system: SpinSystem, model: Model, tallies: list[Tally], backend: Backend | None = None
) -> Anywhere:
    """Estimate P(same spin) on each edge, in the caller's order of edges: on the host, or on `backend`."""
    place = fetch if backend is None else backend.resident
    counts = sum(place(tally.together).astype(np.int64) for tally in tallies)
    share = place(counts)[place(system.edges)] / (len(tallies) * len(tallies[0].largest))
    if model.sampler == Sampler.PENALIZED_WOLFF:
        return share
    # Separate bond clusters agree one time in q. Counting clusters has the same mean and less noise.
    return ((model.n_states - 1) * share + 1) / model.n_states
