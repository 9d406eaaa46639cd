"""Choose clusters one by one, by how long they live as the temperature rises.

Clusters melt at different temperatures, so no single one shows them all. Following each until it
splits gives a tree, and the choice is the set of branches that holds the most items for longest.
"""

from dataclasses import dataclass, field

import numpy as np

from gpucluster.graph.partitions import intersection, without_small
from gpucluster_backends.arrays import Host

_NONE = -np.inf


@dataclass
class Branch:
    level: int
    """Where it is first seen, in the nested partitions."""
    label: int
    mass: float = 0.0
    """Items times temperature, over its life."""
    children: list["Branch"] = field(default_factory=list)


@dataclass
class Tree:
    nested: list[Host]
    root: Branch

    def labels(self, branches: list[Branch]) -> Host:
        """Label the items that each branch held at its birth; the rest are −1."""
        labels = np.full(len(self.nested[0]), -1)
        for number, branch in enumerate(branches):
            labels[self.nested[branch.level] == branch.label] = number
        return labels


def grow(parts: Host, cores: Host, temperatures: Host, smallest: int) -> Tree:
    """Follow the graph's separate `parts` through the `cores` of rising temperatures."""
    steps = np.gradient(temperatures) if len(temperatures) > 1 else np.ones(1)
    nested, living = [parts], [Branch(0, label) for label in range(parts.max() + 1)]
    root = Branch(0, 0, children=living) if len(living) > 1 else living[0]
    for labels, step in zip(cores, steps, strict=True):
        # Sampling noise can rejoin what had split; a branch never takes items back.
        labels = without_small(intersection(labels, nested[-1]), smallest).astype(np.int32)
        if labels.max() < 0:
            break
        sizes, parents = np.bincount(labels + 1)[1:], np.empty(labels.max() + 1, int)
        parents[labels[labels >= 0]] = nested[-1][labels >= 0]
        siblings, following = np.bincount(parents), []
        for label, parent in enumerate(parents):
            branch = living[parent]
            if siblings[parent] > 1:
                branch = Branch(len(nested), label)
                living[parent].children.append(branch)
            branch.mass += sizes[label] * step
            following.append(branch)
        nested.append(labels)
        living = following
    return Tree(nested, root)


def leaves(branch: Branch) -> list[Branch]:
    """Return the branches that never split again."""
    return [leaf for child in branch.children for leaf in leaves(child)] or [branch]


def longest_lived(branch: Branch, *, must_split: bool = False) -> tuple[float, list[Branch]]:
    """Return the greatest total mass of branches that share no item, and those branches."""
    below = [longest_lived(child) for child in branch.children]
    mass = sum(mass for mass, _ in below)
    if below and (must_split or mass >= branch.mass):
        return mass, [chosen for _, some in below for chosen in some]
    return branch.mass, [branch]


def best_by_count(branch: Branch, most: int) -> dict[int, tuple[float, list[Branch]]]:
    """Return the heaviest choice for each number of branches up to `most`."""
    best: dict[int, tuple[float, list[Branch]]] = {0: (0.0, [])}
    for child in branch.children:
        options, before = best_by_count(child, most), dict(best)
        for taken, (mass, chosen) in before.items():
            for count, (extra, more) in options.items():
                if taken + count <= most and mass + extra > best.get(taken + count, (_NONE,))[0]:
                    best[taken + count] = mass + extra, chosen + more
    if branch.mass >= best.get(1, (_NONE,))[0]:
        best[1] = branch.mass, [branch]
    return best
