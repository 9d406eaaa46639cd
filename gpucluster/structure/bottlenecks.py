"""Split a graph at every bottleneck, and then each of its parts. docs/rules.md gives the rules."""

from typing import NamedTuple, Protocol

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.edges import NEGLIGIBLE, matrix_components
from gpucluster.graph.partitions import attach_strays, renumbered, without_small
from gpucluster.spectrum.modes import DENSE_STATES, Chain, all_rates, slow_modes
from gpucluster.structure import constants
from gpucluster.structure.evidence import Candidate, candidates, most_clusters, most_evidence
from gpucluster.structure.microstates import Microstates, graph_of, microstates
from gpucluster_backends.arrays import Host, row_sums


class SmallGroupSearch(Protocol):
    def __call__(self, states: Host) -> Host | None:
        """Return the labels of tight groups among a few states, if they have any."""


class Bottleneck(NamedTuple):
    n_parts: int
    evidence: float
    """Infinite for parts that no edge joins, and for tight groups."""


class Groups(NamedTuple):
    labels: Host
    """For each state; −1 in outlying specks."""
    bottlenecks: list[Bottleneck]
    """In the order found."""
    refused: Bottleneck | None
    """The best split that was weighed and not made."""


class BottleneckRules(NamedTuple):
    sizes: Host
    """The number of items in each state."""
    smallest: int
    """Items in the smallest cluster."""
    first_bar: float
    """The evidence that will do for the first split."""
    bar: float
    """And for any other."""
    wide_bar: float
    """And for one at an eigengap that no single shape has."""
    screen: bool = False
    """Whether to look at a group's rates before its modes. In many dimensions those often suffice."""
    lump: bool = False
    """Whether even the first look lumps a large group. Later ones do: long tails shed many small groups."""
    most: int = constants.MOST_CLUSTERS
    """The modes to find for each group. With fewer than the usual, a large one is seen only as lumps."""


def _within(chain: Chain, states: Host) -> Chain:
    """Return the walk that never leaves some states."""
    if len(states) == len(chain):
        return chain
    rows = chain.flows[states]
    flows = rows[:, states]
    kept, staying = row_sums(flows), chain.masses[states] - row_sums(rows)
    return Chain(flows, np.maximum(kept + np.maximum(staying, 0), 1e-300))


def _ranked(run: Run, chain: Chain, n_items: int, most: int) -> list[Candidate]:
    # For few items, the transfers would outweigh the data itself.
    is_large = chain.flows.nnz >= constants.WORTH_A_DEVICE and n_items > constants.LUMP_FROM
    solve = run.stage if is_large else run.host_stage
    modes = solve("spectrum", slow_modes, chain, np.zeros(len(chain), int), most + 1, 1e-2)
    return candidates(modes, chain.masses, n_items)


def _lumped(run: Run, chain: Chain) -> Microstates:
    return run.host_stage("bottlenecks", microstates, graph_of(chain), None, constants.COARSE_STATES)


def widest_split(ranked: list[Candidate], bar: float) -> Candidate | None:
    """Return the best split whose eigengap is far wider than a line's, whose rates rise as squares."""
    for rival in ranked:
        of_a_line = (rival.n_clusters / (rival.n_clusters - 1)) ** 2
        if rival.gap >= constants.WIDER_THAN_A_LINE * of_a_line and rival.evidence >= bar:
            return rival
    return None


def coarsest_rival(ranked: list[Candidate]) -> Candidate:
    """Favour a coarser split. That loses nothing, since every part is looked at again."""
    rivals = [rival for rival in ranked if rival.evidence >= ranked[0].evidence / constants.RIVAL]
    return max(rivals, key=lambda rival: rival.evidence / (rival.n_clusters - 1) ** 0.5)


def _is_plainly_whole(chain: Chain, n_items: int, bar: float) -> bool:
    """Tell from its rates that a small chain is connected, and that no split of it can reach the bar."""
    if not 4 <= len(chain) <= DENSE_STATES:
        return False
    rates = all_rates(chain)[: most_clusters(len(chain)) + 1]
    return bool(rates[1] > NEGLIGIBLE) and most_evidence(rates, n_items) < bar


def _split(
    run: Run,
    chain: Chain,
    states: Host,
    rules: BottleneckRules,
    find_small_groups: SmallGroupSearch,
    bar: float,
) -> tuple[Host, Bottleneck | None, bool]:
    """Return labels for a group's states, the bottleneck between them, and whether it stands."""
    inner, n_items = _within(chain, states), int(rules.sizes[states].sum())
    if rules.screen and _is_plainly_whole(inner, n_items, min(bar, rules.wide_bar)):
        return np.zeros(len(states), int), None, False
    parts = renumbered(run.host_stage("bottlenecks", matrix_components, inner.flows, 0.0))
    if parts.any():
        return parts, Bottleneck(int(parts.max()) + 1, np.inf), True
    if (labels := find_small_groups(states)) is not None:
        return labels, Bottleneck(int(labels.max()) + 1, np.inf), True
    if len(states) < 4:
        return parts, None, False
    of_state = np.arange(len(inner))
    if rules.lump and len(inner) > 3 * constants.COARSE_STATES:
        inner, _, of_state, _ = _lumped(run, inner)
    ranked = _ranked(run, inner, n_items, most_clusters(len(inner), rules.most))
    best, stands = coarsest_rival(ranked), ranked[0].evidence >= bar
    if ranked[0].evidence < constants.DECISIVE and (wide := widest_split(ranked, rules.wide_bar)):
        best, stands = wide, True
    return best.labels[of_state], Bottleneck(best.n_clusters, best.evidence), stands


def split_chain(
    run: Run, chain: Chain, rules: BottleneckRules, find_small_groups: SmallGroupSearch
) -> Groups:
    """Return the finest groups that bottlenecks set apart. Parts too small for clusters join a neighbour."""
    labels, n_groups = np.full(len(chain), -1), 0
    bottlenecks, refusals = list[Bottleneck](), list[Bottleneck]()
    waiting = [(np.arange(len(chain)), 0)]
    while waiting:
        states, trims = waiting.pop(0)
        # Until there is a runner-up to name, every group is looked at in full.
        own_rules = rules._replace(
            screen=rules.screen and bool(refusals), lump=rules.lump or bool(bottlenecks or trims)
        )
        parts, bottleneck, stands = _split(
            run,
            chain,
            states,
            own_rules,
            find_small_groups,
            rules.bar if bottlenecks else rules.first_bar,
        )
        parts = without_small(parts, rules.smallest, rules.sizes[states])
        n_parts = int(parts.max()) + 1
        if bottleneck and stands and n_parts > 1:
            bottlenecks.append(bottleneck._replace(n_parts=n_parts))
            waiting += [(states[parts == part], 0) for part in range(n_parts)]
        elif stands and n_parts == 1 and trims < constants.MOST_ROUNDS:
            waiting.append((states[parts == 0], trims + 1))
        else:
            labels[states], n_groups = n_groups, n_groups + 1
            if bottleneck and not stands:
                refusals.append(bottleneck)
    if (labels < 0).any():
        labels = attach_strays(graph_of(chain), labels)
    return Groups(
        renumbered(labels),
        bottlenecks,
        max(refusals, key=lambda bottleneck: bottleneck.evidence, default=None),
    )
