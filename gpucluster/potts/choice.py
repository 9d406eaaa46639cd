"""From a temperature scan to one clustering."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.edges import Edges, matrix_components
from gpucluster.graph.partitions import adjusted_rand, renumbered, without_small
from gpucluster.graph.spanning import merge_nearest
from gpucluster.potts.couplings import Couplings
from gpucluster.potts.lifetimes import best_by_count, grow, longest_lived
from gpucluster.potts.scan import Scan
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.evidence import mode_partition
from gpucluster.structure.global_spectrum import (
    EvidenceBar,
    best_splits,
    find_slow_spectrum,
    structure_in,
    walk_on,
)
from gpucluster_backends.arrays import Host

Selection = Literal["auto", "leaves", "lifetime", "stability", "peak"]
SELECTIONS = get_args(Selection)

_SIGNIFICANT = 0.25
"""A peak of variance counts when it reaches this share of the highest."""
_COMPARED = 20_000


class ScanChoice(NamedTuple):
    cores: Host
    """The clusters before stray items join them."""
    level: int
    explanation: str


def _counts(scan: Scan) -> Host:
    return scan.cores.max(axis=1) + 1


def closest_level(scan: Scan, cores: Host) -> int:
    """Find the temperature whose own clusters are most like `cores`."""
    step = max(1, len(cores) // _COMPARED)
    return int(np.argmax([adjusted_rand(cores[::step], labels[::step]) for labels in scan.cores]))


def _by_score(scan: Scan, scores: Host, level: int, reason: str) -> ScanChoice:
    counts = _counts(scan)
    explanation = f"{max(1, counts[level])} cluster(s) at T = {scan.temperatures[level]:.3g}, {reason}."
    if len(others := np.flatnonzero((counts != counts[level]) & (counts > 0))):
        rival = others[scores[others].argmax()]
        explanation += f" The runner-up was {counts[rival]}, at T = {scan.temperatures[rival]:.3g}."
    return ScanChoice(scan.cores[level], level, explanation)


def by_peak(scan: Scan) -> ScanChoice:
    """The paper's rule: the last clear peak in the size variance of the second to sixth largest clusters."""
    variance = scan.size_variances()[:, 1:].mean(axis=1) * (_counts(scan) > 0)
    padded = np.pad(variance, 1)
    peaks = (variance >= padded[:-2]) & (variance >= padded[2:]) & (variance >= _SIGNIFICANT * variance.max())
    level = int(np.flatnonzero(peaks)[-1]) if variance.any() else 0
    return _by_score(scan, variance, level, "the last clear peak in the variance of cluster sizes")


def by_stability(scan: Scan) -> ScanChoice:
    """Take the partition that is most like those at the other temperatures."""
    cores = scan.cores[:, :: max(1, scan.cores.shape[1] // _COMPARED)]
    split = np.flatnonzero(_counts(scan) > 1)
    scores = np.zeros(len(cores))
    for level in split:
        scores[level] = sum(adjusted_rand(cores[level], cores[other]) for other in split)
    return _by_score(
        scan, scores, int(scores.argmax()), "the partition most like those at other temperatures"
    )


def by_lifetime(
    scan: Scan, parts: Host, smallest: int, *, must_split: bool, evidence: dict[int, float] | None = None
) -> ScanChoice:
    """Take the clusters that live longest, each at its own temperatures.

    Clusters that touch come apart only just before they melt, so lifetime alone joins them. Where
    the graph gives `evidence` for some numbers of clusters, it multiplies their lifetimes.
    """
    # Outlying specks do not count as the split that structure calls for.
    tree = grow(
        without_small(parts, min(smallest, np.bincount(parts).max())), scan.cores, scan.temperatures, smallest
    )
    mass, chosen = longest_lived(tree.root, must_split=must_split)
    options = best_by_count(tree.root, max([min(len(chosen), 100), *(evidence or ())]) + 2)
    fewest = 2 if must_split else 1
    scores = {count: weight for count, (weight, _) in options.items() if count >= fewest}
    backed = {count: scores[count] * value for count, value in (evidence or {}).items() if count in scores}
    explanation = f"{len(chosen)} clusters hold the most items over the widest range of temperatures."
    if backed:
        mass, chosen = options[max(backed, key=backed.__getitem__)]
        explanation = f"{len(chosen)} clusters have the best product of lifetime and the graph's evidence."
    elif len(chosen) == 1:
        explanation = "One cluster: no split of it lasts as long as the whole does."
    rivals = sorted(scores.keys() - {len(chosen)}, key=lambda count: (backed.get(count, 0), scores[count]))
    if rivals and mass > 0:
        explanation += (
            f" The runner-up was {rivals[-1]}, with {scores[rivals[-1]] / mass:.0%} of their lifetime."
        )
    else:
        explanation += " No other number of clusters appeared at any temperature."
    cores = tree.labels(chosen)
    return ScanChoice(cores, closest_level(scan, cores), explanation)


def if_structured(
    run: Run, embedding: Embedding, couplings: Couplings, scan: Scan, smallest: int
) -> ScanChoice:
    """Take the best split, unless the data shows no structure at all."""
    standard, structure, evidence = EvidenceBar.of(embedding.space, embedding.covaries(run)), None, {}
    if couplings.graph is not None:
        ranked, structure, _ = best_splits(run, couplings.graph, standard)
        # The scan does not follow small clusters, so they are not counted. The best candidate is put last.
        evidence = {
            int(without_small(candidate.labels, smallest).max()) + 1: candidate.evidence
            for candidate in reversed(ranked)
            if candidate.evidence >= standard.bar
        }
    with run.on_host("choice"):
        chosen = by_lifetime(scan, couplings.parts, smallest, must_split=True, evidence=evidence)
    if chosen.cores.max() == 0:
        return chosen
    structure = structure or structure_in(run, embedding.space, standard.covarying)
    return (
        chosen
        if structure.present
        else ScanChoice(couplings.parts, 0, structure.refusal(chosen.cores.max() + 1))
    )


def spectral_labels(run: Run, edges: Edges, embedding: Embedding | None, count: int) -> Host:
    """Split a graph into `count` clusters by its slow modes."""
    chain = walk_on(edges)
    parts = renumbered(run.stage("components", matrix_components, chain.flows, 0.0))
    if parts.max() + 1 >= count:
        return merge_nearest(run, embedding.space if embedding else None, parts, count)
    found = find_slow_spectrum(run, chain, parts, count, rough=True)
    return found.on_items(mode_partition(found.modes.vectors, found.coarse.masses))


def as_asked(
    run: Run, embedding: Embedding | None, couplings: Couplings, scan: Scan, smallest: int, count: int
) -> ScanChoice:
    """Take the `count` longest-lived clusters, smaller ones if need be, or else a spectral partition."""
    if count <= couplings.parts.max() + 1:
        cores = merge_nearest(run, embedding.space if embedding else None, couplings.parts, count)
    else:
        for size in (smallest, smallest // 3):
            tree = grow(couplings.parts, scan.cores, scan.temperatures, max(2, size))
            if count in (options := best_by_count(tree.root, count)):
                cores = tree.labels(options[count][1])
                break
        else:
            cores = spectral_labels(run, couplings.edges, embedding, count)
    return ScanChoice(cores, closest_level(scan, cores), f"{count} clusters, as asked.")
