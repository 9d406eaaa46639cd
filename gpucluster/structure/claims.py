"""What may be said of a tree: which of its clusters are separate groups, and where a test found a gap."""

import numpy as np
import pandas as pd

from gpucluster.structure.significance import SIGNIFICANT
from gpucluster.structure.valleys import DEEP
from gpucluster_backends.arrays import Host

_MOST_NAMED = 3


def level_of(levels: Host, labels: Host) -> int:
    return int(np.argmax(levels.max(axis=1) == labels.max()))


def find_groups(splits: pd.DataFrame, levels: Host, labels: Host) -> Host | None:
    """Return the finest level, down to `labels`, that deep valleys alone make. None if none was measured."""
    own_level = level_of(levels, labels)
    made = splits[splits["level"] <= own_level]
    if "separation" not in splits or made["separation"].isna().any():
        return None
    first_shallow = made.loc[made["separation"] < DEEP, "level"].to_numpy().min(initial=own_level + 1)
    return levels[first_shallow - 1] if first_shallow else np.minimum(labels, 0)


def count_sentence(groups: Host | None, labels: Host) -> str:
    """Say how many clusters there are, and how many of them are separate."""
    n_clusters = int(labels.max()) + 1
    if n_clusters < 2:
        return "One cluster: no structure was found." if n_clusters else "No cluster was found."
    if groups is None:
        return f"{n_clusters} clusters; whether they are separate was not measured."
    if (n_groups := int(groups.max()) + 1) == 1:
        return f"One continuous population, divided into {n_clusters} clusters for convenience."
    if n_groups == n_clusters:
        return f"{n_clusters} clusters, each a separate group."
    return f"{n_groups} separate groups, divided into {n_clusters} clusters."


def _name(clusters: Host, names: list[str] | None) -> str:
    spelt = [str(cluster) if names is None else names[cluster] for cluster in clusters]
    if len(spelt) > 6:
        return f"{len(spelt)} clusters from {spelt[0]} on"
    return f"clusters {', '.join(spelt[:-1])} and {spelt[-1]}"


def gap_sentences(splits: pd.DataFrame, levels: Host, labels: Host, names: list[str] | None) -> list[str]:
    """Say at which of the splits that lead to `labels` the test found a gap."""
    made = splits[splits["level"] <= level_of(levels, labels)].dropna(subset="p_value")
    weak = made[made["p_value"] >= SIGNIFICANT]
    test = f"A test against one Gaussian cloud (p < {SIGNIFICANT})"
    if made.empty:
        return []
    if weak.empty:
        return [f"{test} found a gap at every split."]
    if len(weak) == len(made):
        return [f"{test} found no gap between them."]
    named = [
        _name(np.unique(labels[levels[level - 1] == parent if level else labels >= 0]), names)
        for level, parent in zip(weak["level"], weak["parent"], strict=True)
    ][::-1]
    more = f"; and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return [
        f"{test} found a gap at {len(made) - len(weak)} of the {len(made)} splits, "
        f"and none among {'; '.join(named[:_MOST_NAMED])}{more}."
    ]


def state_claims(splits: pd.DataFrame, levels: Host, labels: Host, names: list[str] | None = None) -> str:
    """Say how many clusters are separate, and what the test found."""
    count = count_sentence(find_groups(splits, levels, labels), labels)
    return " ".join([count, *gap_sentences(splits, levels, labels, names)])
