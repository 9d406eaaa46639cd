"""What a run found, as plain data for run.json."""

import platform
from collections.abc import Mapping
from importlib import import_module
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.analysis.description import Description
from gpucluster.app.interpretation.associations import associations
from gpucluster.app.interpretation.enrichment import suggested_names
from gpucluster.app.io.results.tables import FORMAT_VERSION, Clusters
from gpucluster.app.job.input import Input
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job, settings_of
from gpucluster.app.subclusters.tree import ClusterTree
from gpucluster.estimator.base import Clusterer
from gpucluster.graph.partitions import adjusted_rand
from gpucluster.version import __version__
from gpucluster_backends.arrays import Host


def _installed_version(name: str) -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(name)
    except PackageNotFoundError:
        return "missing"


def versions() -> dict[str, str]:
    loaded = {name: import_module(name).__version__ for name in ("numpy", "scipy", "pandas")}
    return {"gpucluster": __version__, "python": platform.python_version(), **loaded} | {
        name: _installed_version(name) for name in ("numba", "scikit-learn", "highspy")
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
    tree: ClusterTree,
    model: Clusterer | None,
    described: Description,
    classes: list[str | None] | None,
    annotations: dict[str, pd.Series],
) -> dict[str, Any]:
    found = described.clusters
    labels, count = found.labels.to_numpy(), tree.memberships.shape[1]
    return {
        "n_clusters": count,
        "sizes": np.bincount(labels + 1)[1:].tolist(),
        "n_unassigned": int((labels < 0).sum()),
        "names": tree.names,
        "suggested_names": None if found.enrichment is None else suggested_names(found.enrichment, count),
        "stability": [None if np.isnan(own) else round(own, 9) for own in tree.stability.tolist()],
        "n_groups": None if found.groups is None else int(found.groups.max()) + 1,
        "claims": tree.claims,
        "explanation": tree.explanation,
        "second_look": [] if tree.subclusters is None else tree.subclusters.clusters.tolist(),
        "doubts": described.doubts,
        "level": found.level,
        "clusters_by_level": (found.levels.max() + 1).tolist(),
        "annotations": associations(annotations, tree.labels),
        "known": None if classes is None else _against(classes, labels),
        "parameters": {} if model is None else model.get_params(deep=False),
        "backend": None if model is None else model.backend_,
        "stages": [] if model is None else model.stages_,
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
    trees: dict[str, ClusterTree],
    models: Mapping[str, Clusterer],
    found: dict[str, Description],
    classes: list[str | None] | None,
    annotations: dict[str, pd.Series],
) -> dict[str, Any]:
    table = source.table
    return {
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "input": {
            "name": source.name,
            "sha256": None,  # filled in last, so that nothing waits for it
            "n_items": len(table.rows),
            "n_features": len(table.columns),
            "statement": source.statement,
            "notes": list(map(str, table.notes)),
        },
        "settings": settings_of(job),
        "seed": job.seed,
        "preset": None if items.kind is None else items.kind.preset,
        "preparation": items.sentences,
        "methods": {
            method: _method_record(tree, models.get(method), found[method], classes, annotations)
            for method, tree in trees.items()
        },
        "agreement": _agreement({method: own.clusters for method, own in found.items()}, items.rows),
    }
