"""What a run found: as plain data for run.json, and as text for the terminal."""

import platform
from importlib import import_module
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gpucluster import __version__
from gpucluster.graph.partitions import adjusted_rand
from gpucluster.io.results import Clusters
from gpucluster_backends.protocol import Array

_MOST_SHOWN = 30


def versions() -> dict[str, str]:
    from importlib.metadata import version

    loaded = {name: import_module(name).__version__ for name in ("numpy", "scipy", "pandas")}
    return {"gpucluster": __version__, "python": platform.python_version(), **loaded} | {
        name: version(name) for name in ("numba", "scikit-learn", "highspy")
    }


def _against(classes: list[str | None], labels: Array) -> dict[str, Any]:
    codes, names = pd.factorize(pd.Series(classes, dtype=object))
    known = codes >= 0
    clusters, columns = np.unique(labels[known], return_inverse=True)
    counts = np.zeros((len(names), len(clusters)), int)
    np.add.at(counts, (codes[known], columns), 1)
    return {
        "ari": adjusted_rand(codes[known], labels[known]),
        "classes": list(names),
        "clusters": clusters.tolist(),
        "counts": counts.tolist(),
    }


def method_record(model: Any, found: Clusters, classes: list[str | None] | None) -> dict[str, Any]:
    labels = found.labels.to_numpy()
    return {
        "n_clusters": model.n_clusters_,
        "sizes": np.bincount(labels + 1)[1:].tolist(),
        "n_unassigned": int((labels < 0).sum()),
        "explanation": model.explanation_,
        "known": None if classes is None else _against(classes, labels),
        "parameters": model.get_params(deep=False),
        "backend": model.backend_,
        "stages": model.stages_,
    }


def agreement(methods: dict[str, Clusters], rows: Array) -> list[dict[str, Any]]:
    """Compare each pair of methods on the items that were clustered."""
    labels = {method: found.labels.to_numpy()[rows] for method, found in methods.items()}
    return [
        {"methods": [a, b], "ari": adjusted_rand(labels[a], labels[b])} for a, b in combinations(labels, 2)
    ]


def as_text(run: dict[str, Any]) -> str:
    lines = []
    for method, found in run["methods"].items():
        sizes = ", ".join(map(str, found["sizes"][:_MOST_SHOWN])) + ", ..." * (
            found["n_clusters"] > _MOST_SHOWN
        )
        rest = f"; {found['n_unassigned']} in none" * bool(found["n_unassigned"])
        lines += [
            (
                f"{method}: {found['n_clusters']} cluster{'s' * (found['n_clusters'] > 1)} of {sizes} "
                f"items{rest}"
            ),
            f"  {found['explanation']}",
        ]
        if known := found["known"]:
            table = pd.DataFrame(
                known["counts"], known["classes"], pd.Index(known["clusters"], name="cluster")
            )
            lines.append(f"  Against the known classes: ARI {known['ari']:.3f}")
            lines += [
                f"    {line}"
                for line in table.to_string(max_rows=_MOST_SHOWN, max_cols=_MOST_SHOWN).splitlines()
            ]
    lines += [
        f"Agreement of {' and '.join(pair['methods'])}: ARI {pair['ari']:.3f}" for pair in run["agreement"]
    ]
    return "\n".join(lines)
