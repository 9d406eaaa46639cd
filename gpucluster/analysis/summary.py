"""What a run found: as plain data for run.json, and as text for the terminal."""

import platform
from importlib import import_module
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gpucluster import __version__
from gpucluster.analysis.answers import Answer
from gpucluster.analysis.intake import Input, PreparedItems
from gpucluster.analysis.options import Job, settings_of
from gpucluster.graph.partitions import adjusted_rand
from gpucluster.interpretation.associations import associations
from gpucluster.io.results.tables import FORMAT_VERSION, Clusters
from gpucluster.io.table import listing
from gpucluster_backends.arrays import Host

_MOST_SHOWN = 30


def versions() -> dict[str, str]:
    from importlib.metadata import version

    loaded = {name: import_module(name).__version__ for name in ("numpy", "scipy", "pandas")}
    return {"gpucluster": __version__, "python": platform.python_version(), **loaded} | {
        name: version(name) for name in ("numba", "scikit-learn", "highspy")
    }


def _against(classes: list[str | None], labels: Host) -> dict[str, Any]:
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


def _method_record(
    model: Any,
    answer: Answer,
    found: Clusters,
    classes: list[str | None] | None,
    annotations: dict[str, pd.Series],
) -> dict[str, Any]:
    labels = found.labels.to_numpy()
    return {
        "n_clusters": answer.memberships.shape[1],
        "sizes": np.bincount(labels + 1)[1:].tolist(),
        "n_unassigned": int((labels < 0).sum()),
        "explanation": answer.explanation,
        "second_look": [] if answer.pieces is None else answer.pieces.clusters.tolist(),
        "level": found.level,
        "clusters_by_level": (found.levels.max() + 1).tolist(),
        "annotations": associations(annotations, answer.labels),
        "known": None if classes is None else _against(classes, labels),
        "parameters": model.get_params(deep=False),
        "backend": model.backend_,
        "stages": model.stages_,
    }


def _agreement(methods: dict[str, Clusters], rows: Host) -> list[dict[str, Any]]:
    """Compare each pair of methods on the items that were clustered."""
    labels = {method: found.labels.to_numpy()[rows] for method, found in methods.items()}
    return [
        {"methods": [a, b], "ari": adjusted_rand(labels[a], labels[b])} for a, b in combinations(labels, 2)
    ]


def run_record(
    job: Job,
    source: Input,
    items: PreparedItems,
    models: dict[str, Any],
    answers: dict[str, Answer],
    found: dict[str, Clusters],
    classes: list[str | None] | None,
    annotations: dict[str, pd.Series],
) -> dict[str, Any]:
    table = source.table
    return {
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "input": {
            "name": source.name,
            "sha256": source.sha256.result(),
            "n_items": len(table.rows),
            "n_features": len(table.columns),
            "statement": source.statement,
            "notes": list(map(str, table.notes)),
        },
        "settings": settings_of(job),
        "seed": job["seed"],
        "preparation": items.sentences,
        "methods": {
            method: _method_record(model, answers[method], found[method], classes, annotations)
            for method, model in models.items()
        },
        "agreement": _agreement(found, items.rows),
    }


def as_text(run: dict[str, Any]) -> str:
    lines = []
    for method, found in run["methods"].items():
        count, sizes = found["n_clusters"], listing(list(map(str, found["sizes"])), _MOST_SHOWN)
        rest = f"; {found['n_unassigned']} in none" if found["n_unassigned"] else ""
        lines += [
            f"{method}: {count} {'clusters' if count > 1 else 'cluster'} of {sizes} items{rest}",
            f"  {found['explanation']}",
        ]
        if len(found["clusters_by_level"]) > 1:
            lines.append(f"  Clusters at each level: {', '.join(map(str, found['clusters_by_level']))}")
        if count > 1 and found["annotations"]:
            shares = [f"{row['annotation']} {row['strength']:.0%}" for row in found["annotations"]]
            lines.append(f"  Variation that the clusters explain: {listing(shares, 6)}")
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
