"""The tree of levels as rows of boxes: each cluster lies under the one that it is part of."""

from typing import Any

import numpy as np

from gpucluster.app.io.results.tables import Clusters
from gpucluster.app.report.colors import color_code
from gpucluster.app.report.naming import Level
from gpucluster.sentences import spell_p_value
from gpucluster.structure.significance import SIGNIFICANT
from gpucluster.structure.valleys import DEEP
from gpucluster_backends.arrays import Host


def tree_rows(found: Clusters, named: list[Level]) -> list[dict[str, Any]]:
    """Give each level's clusters and splits their places, as shares of the width."""
    levels = found.levels.to_numpy()
    paths, sizes = np.unique(levels[levels[:, -1] >= 0, -1], return_index=True, return_counts=True)[1:]
    paths = levels[levels[:, -1] >= 0][paths]
    order = np.lexsort(paths.T[::-1])
    paths, sizes = paths[order], sizes[order]
    starts = (np.cumsum(sizes) - sizes) / sizes.sum()

    def box(inside: Host) -> dict[str, Any]:
        return {
            "left": starts[inside].min(),
            "width": sizes[inside].sum() / sizes.sum(),
            "size": int(sizes[inside].sum()),
        }

    rows, n_groups = [], None if found.groups is None else found.groups.max() + 1
    for level, own in enumerate(paths.T):
        clusters = [
            box(own == cluster)
            | {"name": named[level].names[cluster], "color": color_code(int(named[level].numbers[cluster]))}
            for cluster in np.unique(own)
        ]
        splits = [
            box(paths[:, level - 1] == parent if level else own >= 0)
            | {
                "parent": named[level - 1].names[parent] if level else None,
                "p": spell_p_value(p_value),
                "is_gap": p_value < SIGNIFICANT,
                "separation": None if np.isnan(separation) else separation,
                "is_deep": separation >= DEEP,
                "tested": not np.isnan(p_value),
            }
            for parent, p_value, separation in found.splits.loc[
                found.splits["level"] == level, ["parent", "p_value", "separation"]
            ].itertuples(index=False)
        ]
        rows.append(
            {
                "level": level,
                "clusters": clusters,
                "splits": splits,
                "chosen": level == found.level,
                "are_groups": len(clusters) == n_groups,
            }
        )
    return rows
