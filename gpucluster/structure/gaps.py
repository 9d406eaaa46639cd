"""Split a graph wherever it has a gap, and look again inside every part. docs/quality.md gives the rules."""

from typing import NamedTuple, Protocol

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.edges import NEGLIGIBLE, matrix_components
from gpucluster.graph.partitions import attach_strays, renumbered, without_small
from gpucluster.spectrum.modes import DENSE_STATES, Chain, all_rates, slow_modes
from gpucluster.structure.evidence import (
    MOST_CLUSTERS,
    RIVAL,
    Candidate,
    beyond_a_line,
    candidates,
    most_clusters,
    most_evidence,
)
from gpucluster.structure.microstates import LUMP_FROM, graph_of, microstates
from gpucluster.structure.thin import joined_without_bottleneck
from gpucluster_backends.arrays import Host, row_sums

DECISIVE = 70.0
"""Evidence that lines, rings and pieces cut from a cloud do not reach. They reach 50."""
_BEYOND_DOUBT = 3 * DECISIVE
"""Below this, the best of many large counts may owe its lead to chance."""
_NARROWEST = 1.2
"""A gap that is not even this many times a line's is not worth a partition."""
_WIDE_GAP = 2.0
"""A gap of this many times a line's stands on less than decisive evidence. A ring reaches 1.8."""
_MAIN_PART = 0.9
"""A part with this share of the items is still the whole data, less some outlying groups."""
_CROWDED = 20 * MOST_CLUSTERS
"""From this many items on, a group could hold more clusters than the first look has modes for."""
_WHOLE_SPECTRUM = 700
"""States for the second look, which finds every mode."""
_WORTH_A_DEVICE = 30_000
"""Entries from which a Lanczos step takes the host longer than its launches take a device."""
_MOST_TRIMS = 3
_LARGE, _LUMPED, _EXACT_LOOKS = 2500, 1000, 2
"""Long tails shed one small group after another. After two looks at so many states, they are lumped."""


class TightSearch(Protocol):
    def __call__(self, states: Host) -> Host | None:
        """Return the labels of tight groups among a few states, if they have any."""


class Gap(NamedTuple):
    n_parts: int
    evidence: float
    """Infinite for parts that no edge joins, and for tight groups."""
    ends_a_band: bool = False


class Groups(NamedTuple):
    labels: Host
    """For each state; −1 in outlying specks."""
    gaps: list[Gap]
    """In the order found."""
    refused: Gap | None
    """The best split that was weighed and not made."""


class GapRules(NamedTuple):
    sizes: Host
    """The number of items in each state."""
    smallest: int
    """Items in the smallest cluster."""
    first_bar: float
    """The evidence that will do for the first split of the whole data."""
    wide_bar: float
    """The evidence that will do for a gap that is wider than a line's."""
    screen: bool = False
    """Whether to look at a group's rates before its modes. In many dimensions they rule most gaps out."""
    lump: bool = False
    """Whether a large group is lumped before it is looked at."""
    in_few_dimensions: bool = False
    """Whether shapes can be so thin that their stretches look like parts."""
    most: int = MOST_CLUSTERS
    """The modes of one look. With fewer than the usual, a large group gets no look at its whole spectrum."""


def _within(chain: Chain, states: Host) -> Chain:
    """Return the walk that never leaves some states."""
    if len(states) == len(chain):
        return chain
    rows = chain.flows[states]
    flows = rows[:, states]
    kept, staying = row_sums(flows), chain.masses[states] - row_sums(rows)
    return Chain(flows, np.maximum(kept + np.maximum(staying, 0), 1e-300))


def _ranked(run: Run, chain: Chain, n_items: int, most: int, bar: float) -> list[Candidate]:
    # For few items, the transfers would outweigh the data itself.
    solve = run.stage if chain.flows.nnz >= _WORTH_A_DEVICE and n_items > LUMP_FROM else run.host_stage
    modes = solve("spectrum", slow_modes, chain, np.zeros(len(chain), int), most + 1, 1e-2)
    return candidates(modes, chain.masses, n_items, narrowest=_NARROWEST if bar >= DECISIVE else 0.0)


def _best_split(run: Run, chain: Chain, n_items: int, bar: float, rules: GapRules) -> tuple[Candidate, bool]:
    """Return the best split of a connected chain, and whether it stands."""
    ranked = _ranked(run, chain, n_items, most_clusters(len(chain), rules.most), bar)
    is_crowded = rules.most == MOST_CLUSTERS and n_items > _CROWDED and len(chain) > 8 * MOST_CLUSTERS
    if ranked[0].evidence < DECISIVE and is_crowded:
        coarse = run.host_stage("gaps", microstates, graph_of(chain), None, _WHOLE_SPECTRUM)
        many = _ranked(run, coarse.chain, n_items, min(len(coarse.chain) // 4, n_items // 20), DECISIVE)[0]
        if many.n_clusters > MOST_CLUSTERS and many.evidence >= _BEYOND_DOUBT:
            return many._replace(labels=many.labels[coarse.of_item]), True
    wide = [rival for rival in ranked if beyond_a_line(rival.gap, rival.n_clusters) >= _WIDE_GAP]
    if ranked[0].evidence < DECISIVE and wide and wide[0].evidence >= rules.wide_bar:
        return wide[0], True
    best = ranked[0]
    if best.evidence < _BEYOND_DOUBT:
        # A coarser split loses nothing, since every part is looked at again.
        rivals = [rival for rival in ranked if rival.evidence >= best.evidence / RIVAL]
        best = max(rivals, key=lambda rival: rival.evidence / (rival.n_clusters - 1) ** 0.5)
    return best, ranked[0].evidence >= bar


def _is_plainly_whole(chain: Chain, n_items: int, bar: float) -> bool:
    """Tell from its rates that a small chain is connected, and that no split of it can reach the bar."""
    if not 4 <= len(chain) <= DENSE_STATES:
        return False
    rates = all_rates(chain)[: most_clusters(len(chain)) + 1]
    return bool(rates[1] > NEGLIGIBLE) and most_evidence(rates, n_items) < bar


def _split(
    run: Run, chain: Chain, states: Host, rules: GapRules, tight: TightSearch, bar: float
) -> tuple[Host, Gap | None, bool]:
    """Return labels for a group's states, the gap between them, and whether it stands."""
    inner, n_items = _within(chain, states), int(rules.sizes[states].sum())
    if rules.screen and _is_plainly_whole(inner, n_items, min(bar, rules.wide_bar)):
        return np.zeros(len(states), int), None, False
    parts = renumbered(run.host_stage("gaps", matrix_components, inner.flows, 0.0))
    if parts.any():
        return parts, Gap(int(parts.max()) + 1, np.inf), True
    if (labels := tight(states)) is not None:
        return labels, Gap(int(labels.max()) + 1, np.inf), True
    if len(states) < 4:
        return parts, None, False
    of_state = np.arange(len(inner))
    if rules.lump and len(inner) > _LARGE:
        inner, _, of_state, _ = run.host_stage("gaps", microstates, graph_of(inner), None, _LUMPED)
    best, stands = _best_split(run, inner, n_items, bar, rules)
    if stands and best.n_clusters > 2 and best.evidence < DECISIVE and rules.in_few_dimensions:
        labels = run.host_stage("gaps", joined_without_bottleneck, inner.flows, best.labels)
        stands, best = bool(labels.any()), best._replace(labels=labels)

    return best.labels[of_state], Gap(best.n_clusters, best.evidence, best.ends_a_band), stands


def split_at_gaps(run: Run, chain: Chain, rules: GapRules, tight: TightSearch) -> Groups:
    """Return the finest groups that gaps set apart. Pieces too small to be clusters join their neighbours."""
    labels, n_groups = np.full(len(chain), -1), 0
    gaps, refusals = list[Gap](), list[Gap]()
    waiting, large_looks = [(np.arange(len(chain)), 0)], 0
    while waiting:
        states, trims = waiting.pop(0)
        is_main = rules.sizes[states].sum() >= _MAIN_PART * rules.sizes.sum()
        # Until there is a runner-up to name, every group is looked at in full.
        own_rules = rules._replace(
            screen=rules.screen and bool(refusals), lump=rules.lump or large_looks >= _EXACT_LOOKS
        )
        if len(states) > _LARGE:
            large_looks += 1
        parts, gap, stands = _split(
            run, chain, states, own_rules, tight, rules.first_bar if is_main else DECISIVE
        )
        parts = without_small(parts, rules.smallest, rules.sizes[states])
        n_parts = int(parts.max()) + 1
        if gap and stands and n_parts > 1:
            gaps.append(gap._replace(n_parts=n_parts))
            waiting += [(states[parts == part], 0) for part in range(n_parts)]
        elif stands and n_parts == 1 and trims < _MOST_TRIMS:
            waiting.append((states[parts == 0], trims + 1))
        else:
            labels[states], n_groups = n_groups, n_groups + 1
            if gap and not stands:
                refusals.append(gap)
    if (labels < 0).any():
        labels = attach_strays(graph_of(chain), labels)
    return Groups(renumbered(labels), gaps, max(refusals, key=lambda gap: gap.evidence, default=None))
