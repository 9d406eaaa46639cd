"""Scan temperatures: a range set from the couplings, refined where the partition changes (section 5)."""

from typing import NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges
from gpucluster.graph.partitions import without_small
from gpucluster.potts.sampling import (
    ChainKey,
    Model,
    SpinSystem,
    Tally,
    same_spin_probability,
    sample_chains,
    sample_temperatures,
)
from gpucluster_backends.arrays import Device, Host
from gpucluster_backends.protocol import Backend, Sampler

N_TEMPERATURES = 26
_COARSE_SHARE = 0.55
_COLDEST = 30
"""The scan starts this many times below the temperature at which loosely coupled items melt."""


class Scan(NamedTuple):
    """Everything measured, by ascending temperature."""

    system: SpinSystem
    model: Model
    temperatures: Host
    tallies: list[list[Tally]]
    cores: Host
    """(temperatures, items): the clusters of items that agree more than half the time; −1 in small ones."""

    def correlations(self, level: int) -> Host:
        return same_spin_probability(self.system, self.model, self.tallies[level])

    def cluster_sizes(self) -> Host:
        """Return the sizes of the twenty largest clusters, by temperature."""
        return np.array([np.bincount(labels + 1, minlength=21)[1:21] for labels in self.cores])

    def size_variances(self) -> Host:
        """Return the variance of the size of each of the largest clusters, by temperature."""
        return np.array(
            [np.concatenate([tally.largest for tally in chains]).var(axis=0) for chains in self.tallies]
        )

    def susceptibility(self) -> Host:
        return self.size_variances()[:, 0] / (len(self.system.items) * self.temperatures)


def temperature_range(edges: Edges, n_states: int) -> tuple[float, float]:
    """Bracket the transitions. An item melts near the T at which half its coupling equals T log q."""
    strengths = edges.where(np.isfinite(edges.values)).degrees()
    if not strengths.any():
        return 1 / _COLDEST, 1.0
    low, high = np.quantile(strengths[strengths > 1e-6 * strengths.max()], [0.1, 0.99]) / (
        2 * np.log(n_states)
    )
    return low / _COLDEST, 1.5 * high


def _agreeing(backend: Backend, model: Model, tallies: list[Tally]) -> Device:
    """Mark, in the system's order, the edges whose ends share a spin more than half the time."""
    # At q = 2 chance alone gives one half, so the bond clusters' own majority decides.
    chance = 0 if model.sampler == Sampler.PENALIZED_WOLFF or model.n_states == 2 else 1 / model.n_states
    needed = (0.5 - chance) / (1 - chance) * len(tallies) * len(tallies[0].largest)
    counts = [backend.resident(tally.together).astype(np.int32) for tally in tallies]
    return sum(counts[1:], counts[0]) > int(needed)


def linked_roots(
    backend: Backend, system: SpinSystem, model: Model, by_temperature: list[list[Tally]]
) -> list[Host]:
    """For each temperature, name the components of the edges that agree."""
    first, second, items = map(backend.resident, (system.graph.first, system.graph.second, system.items))

    def roots(tallies: list[Tally]) -> Host:
        (linked,) = backend.xp.nonzero(_agreeing(backend, model, tallies))
        found = backend.components(len(items), first[linked], second[linked])[items]
        return backend.to_host(found.astype(np.min_scalar_type(len(items)))).astype(np.int32)

    return backend.each(roots, by_temperature)


def _measure(
    run: Run, system: SpinSystem, model: Model, temperatures: Host, n_chains: int, smallest: int
) -> Scan:
    tallies = sample_temperatures(run, system, model, temperatures, n_chains)
    roots = run.stage("partitions", linked_roots, system, model, tallies)
    cores = np.array([without_small(labels, smallest) for labels in roots], np.int32)
    return Scan(system, model, temperatures, tallies, cores)


def _refined(scan: Scan, count: int) -> Host:
    """Share `count` new temperatures among the intervals, by how many items change sides in each."""
    sizes = scan.cluster_sizes()
    change, extra = np.abs(np.diff(sizes, axis=0)).sum(axis=1) + 1, np.zeros(len(sizes) - 1, int)
    for _ in range(count):
        extra[np.argmax(change / (extra + 1))] += 1
    ends = zip(scan.temperatures, scan.temperatures[1:], extra, strict=False)
    return np.concatenate([np.geomspace(low, high, added + 2)[1:-1] for low, high, added in ends])


def even_grid(edges: Edges, model: Model, count: int) -> Host:
    # Rounded, so that the last bits of the couplings cannot change the chains' keys.
    low, high = (float(f"{end:.3g}") for end in temperature_range(edges, model.n_states))
    return np.geomspace(low, high, count)


def scan_temperatures(
    run: Run, edges: Edges, model: Model, wanted: Host | int, n_chains: int, smallest: int
) -> Scan:
    """Sample at the given temperatures, or at that many of our own choosing."""
    with run.on_host("graph"):
        system = SpinSystem.of(edges, by_item=model.sampler == Sampler.PENALIZED_WOLFF)
    if not isinstance(wanted, int):
        return _measure(run, system, model, wanted, n_chains, smallest)
    n_coarse = max(2, round(_COARSE_SHARE * wanted))
    grid = even_grid(edges, model, n_coarse)
    coarse = _measure(run, system, model, grid, n_chains, smallest)
    if wanted == n_coarse:
        return coarse
    fine = _measure(run, system, model, _refined(coarse, wanted - n_coarse), n_chains, smallest)
    temperatures, tallies = np.concatenate([grid, fine.temperatures]), coarse.tallies + fine.tallies
    order = np.argsort(temperatures)
    return Scan(
        system,
        model,
        temperatures[order],
        [tallies[at] for at in order],
        np.vstack([coarse.cores, fine.cores])[order],
    )


def disagreement(run: Run, scan: Scan, level: int) -> float:
    """Return the share of edges on which an ordered and a random start differ by more than a half."""
    chains = scan.tallies[level]
    if len(chains) == 1:
        chains = chains + sample_chains(
            run, scan.system, scan.model, [ChainKey(float(scan.temperatures[level]), 1)]
        )
    ordered, random = (same_spin_probability(scan.system, scan.model, chains[start::2]) for start in (0, 1))
    return float(np.mean(abs(ordered - random) > 0.5)) if len(ordered) else 0.0
