"""Names and colours that last from level to level.

The answer's clusters keep their own names. Their parts are 3.1 and 3.2, and a union of them is 3+5.
A cluster has the colour of its largest part.
"""

from typing import NamedTuple

import numpy as np

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.colors import color_code, matched_numbers
from gpucluster.graph.partitions import commonest
from gpucluster_backends.arrays import Host

_MOST_JOINED = 4


class Level(NamedTuple):
    names: list[str]
    numbers: Host
    """Of the colours."""

    @property
    def colors(self) -> list[str]:
        return [color_code(number) for number in self.numbers]


def _joined(names: list[str]) -> str:
    more = f"+{len(names) - _MOST_JOINED + 1} more"
    return "+".join(names) if len(names) <= _MOST_JOINED else "+".join(names[: _MOST_JOINED - 1]) + more


def _parts(above: Level, parents: Host) -> Level:
    """Name a finer level, whose clusters are numbered by falling size."""
    n_parts, seen, unused = np.bincount(parents), np.zeros(len(above.names), int), above.numbers.max() + 1
    names, numbers = [], []
    for parent in parents:
        seen[parent] += 1
        names.append(above.names[parent] + (f".{seen[parent]}" if n_parts[parent] > 1 else ""))
        numbers.append(above.numbers[parent] if seen[parent] == 1 else unused)
        unused += seen[parent] > 1
    return Level(names, np.array(numbers))


def named_levels(found: Clusters, reference: Host) -> list[Level]:
    """The answer takes the colours of the `reference` labels, where its clusters match them."""
    levels, labels = found.levels.to_numpy().T, found.labels.to_numpy()
    numbers, sizes, named = matched_numbers(labels, reference), np.bincount(labels + 1)[1:], list[Level]()
    for at, level in enumerate(levels):
        count = level.max() + 1
        if at > found.level:
            named.append(_parts(named[-1], commonest(level, levels[at - 1], count)))
            continue
        unions = commonest(labels, level, len(sizes))
        members = [np.flatnonzero(unions == cluster) for cluster in range(count)]
        names = [_joined([found.spelt[cluster] for cluster in own]) for own in members]
        named.append(Level(names, numbers[[own[sizes[own].argmax()] for own in members]]))
    return named
