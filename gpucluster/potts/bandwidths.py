"""Sample each item's kernel bandwidth under a prior, in turn with the spins (section 4).

Given the spins, the log-bandwidths τ have the density

    prior(τ) · exp(−Σ k_ij(τ) (1 − δ_ij) / T),    k_ij = (k(d_ij / e^τi) + k(d_ij / e^τj)) / 2,

summed over edges. The acceptance ratios below follow from it; the printed ones drop terms.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.graph.edges import Edges
from gpucluster.potts.couplings import gaussian
from gpucluster.potts.sampling import ChainKey, Model, SpinSystem, bond_thresholds, start_chains
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import SPIN_BITS, Backend, SpinGraph, Sweeps

PRIORS = ("inverse_chi2", "normal", "laplace")

DEGREES_OF_FREEDOM = 10.0
ANCHOR_VARIANCE = 0.1
"""σ₀²: how far τ strays from its adaptive start. The Laplace prior needs it too, to be proper."""
SMOOTHING_VARIANCE = 1.0
"""σ²: the normal prior is exp(−Σ δ_ij (τi − τj)² / σ²)."""
SMOOTHING_COST = 5.0
"""Δ: the Laplace prior is exp(−Δ Σ δ_ij |τi − τj|). The paper's 100 does not mix in a few hundred sweeps."""


class Colour(NamedTuple):
    """Items of which no two are neighbours, and their edges as (place among the items, other end)."""

    items: Host
    places: Host
    others: Host
    lengths: Host


def colour_classes(lengths: Edges) -> list[Colour]:
    """Split the items so that a whole class can be updated at once."""
    tails, heads = np.concatenate(lengths[1:3]), np.concatenate(lengths[2:0:-1])
    values, priority = np.tile(lengths.values, 2), np.random.default_rng(0).permutation(lengths.n_items)
    waiting, classes = np.ones(lengths.n_items, bool), []
    while waiting.any():
        chosen = waiting.copy()
        chosen[tails[waiting[heads] & (priority[heads] > priority[tails])]] = False
        own = chosen[tails]
        classes.append(
            Colour(np.flatnonzero(chosen), (np.cumsum(chosen) - 1)[tails[own]], heads[own], values[own])
        )
        waiting &= ~chosen
        tails, heads, values = tails[~own], heads[~own], values[~own]
    return classes


def update(
    logs: Host,
    anchors: Host,
    colour: Colour,
    spins: Host,
    target: tuple[str, float],
    rng: np.random.Generator,
) -> None:
    """Make one Metropolis-Hastings step, in place, for a colour class; `target` is (prior, temperature)."""
    (prior, temperature), count = target, len(colour.items)
    old, anchor, around = logs[colour.items], anchors[colour.items], logs[colour.others]
    alike = spins[colour.items][colour.places] == spins[colour.others]

    def total(per_edge: Host) -> Host:
        return np.bincount(colour.places, per_edge, count)

    def energy(tau: Host) -> Host:
        broken = total(~alike * np.exp(-0.5 * np.square(colour.lengths * np.exp(-tau)[colour.places]))) / (
            2 * temperature
        )
        if prior != "laplace":
            return broken  # the other two propose from the prior itself, which cancels
        rough = SMOOTHING_COST * total(alike * abs(tau[colour.places] - around))
        return broken + rough + np.square(tau - anchor) / (2 * ANCHOR_VARIANCE)

    if prior == "inverse_chi2":
        new = anchor + np.log(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, count))
    elif prior == "normal":  # equations 23 and 24
        variance = 1 / (2 * total(alike) / SMOOTHING_VARIANCE + 1 / ANCHOR_VARIANCE)
        mean = variance * (2 * total(alike * around) / SMOOTHING_VARIANCE + anchor / ANCHOR_VARIANCE)
        new = rng.normal(mean, np.sqrt(variance))
    else:
        new = rng.laplace(old, 2 / (SMOOTHING_COST * np.sqrt(total(alike)) + ANCHOR_VARIANCE**-0.5))
    accepted = rng.exponential(size=count) > energy(new) - energy(old)
    logs[colour.items[accepted]] = new[accepted]


def sampled_bandwidths(
    backend: Backend, lengths: Edges, start: Host, model: Model, target: tuple[str, float]
) -> tuple[Host]:
    """Return each item's median bandwidth. Spins move on the backend and bandwidths on the host."""
    temperature, classes = target[1], colour_classes(lengths)
    system = SpinSystem.of(lengths.weighted(gaussian(lengths, start)), by_item=True)
    graph, order = SpinGraph(*map(backend.resident, system.graph)), np.argsort(system.edges)
    chains = start_chains(backend, system, model, (ChainKey(temperature, 0),))
    rng, anchors = np.random.default_rng(model.seed), np.log(start)
    logs, kept, thinning = anchors.copy(), [], max(1, model.n_sweeps // 100)
    for sweep in range(model.n_sweeps):
        thresholds = bond_thresholds(gaussian(lengths, np.exp(logs))[order], temperature)
        step = Sweeps(model.sampler, model.n_states, sweep, sweep + 1, sweep + 1)
        backend.potts_sweeps(graph, chains._replace(thresholds=backend.to_device(thresholds[None])), step)
        spins = backend.to_host(chains.states)[0, system.items] & ((1 << SPIN_BITS) - 1)
        for colour in classes:
            update(logs, anchors, colour, spins, target, rng)
        if sweep >= model.n_sweeps // 2 and sweep % thinning == 0:
            kept.append(logs.astype(np.float32))
    return (np.exp(np.median(kept, axis=0).astype(float)),)
