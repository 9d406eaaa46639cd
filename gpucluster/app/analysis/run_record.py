"""What a run found, as plain data for run.json."""

import math
import platform
from importlib import import_module
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.analysis.description import Description
from gpucluster.app.analysis.study import Study
from gpucluster.app.analysis.trees import HowFound, Trees
from gpucluster.app.interpretation.enrichment import suggested_names
from gpucluster.app.interpretation.follow_up import follow_up_times, survival_hint
from gpucluster.app.interpretation.mixing import mixture_of_batches
from gpucluster.app.interpretation.samples import between_samples, mixtures
from gpucluster.app.interpretation.survival import survival_record
from gpucluster.app.io.results.tables import FORMAT_VERSION
from gpucluster.app.job.data import PreparedData
from gpucluster.app.job.job import Job, settings_of
from gpucluster.app.job.several_files import files_record
from gpucluster.graph.partitions import adjusted_rand
from gpucluster.structure.tree import ClusterTree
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


def _against_annotations(study: Study, associated: list[dict[str, Any]], labels: Host) -> dict[str, Any]:
    """Return the annotations with the p-values that may be claimed, the survival and the mixtures."""
    record: dict[str, Any] = {"survival": None, "mixtures": None, "hints": []}
    if study.survival is not None:
        record["survival"] = survival_record(
            study.survival, labels, study.batch_numbers, are_cells=study.are_cells
        )
        if study.are_cells and study.survival.patients is None:
            record["hints"].append(
                "Survival was not compared, since cells are no patients. Give --sample with their donors."
            )
    if study.samples is not None:
        counts = mixtures(study.samples, labels)
        record["mixtures"] = {
            "annotation": study.samples.name,
            "samples": counts.index.tolist(),
            "counts": counts.to_numpy().tolist(),
        }
    if study.are_cells or study.samples is not None:
        associated = between_samples(
            associated, study.annotations, study.samples, labels, study.batch_numbers
        )
    if times := follow_up_times(study.annotations):
        # A time that ends alike in death and at the last visit says nothing by itself.
        associated = sorted(associated, key=lambda row: row["annotation"] in times)
        associated = [
            row | {"p_value": math.nan, "kind": "follow-up"} if row["annotation"] in times else row
            for row in associated
        ]
        if study.survival is None:
            record["hints"].append(survival_hint(times))
    return record | {"annotations": associated}


def method_record(study: Study, tree: ClusterTree, described: Description) -> dict[str, Any]:
    found = described.clusters
    labels = found.labels.to_numpy()
    subclusters = tree.subdivision and tree.subdivision.subclusters
    return {
        "n_clusters": tree.n_clusters,
        "sizes": np.bincount(labels + 1)[1:].tolist(),
        "n_unassigned": int((labels < 0).sum()),
        "names": tree.names,
        "suggested_names": None
        if found.enrichment is None
        else suggested_names(found.enrichment, tree.n_clusters),
        "stability": [None if np.isnan(own) else round(own, 9) for own in found.stability.tolist()],
        "n_groups": None if found.groups is None else int(found.groups.max()) + 1,
        "claims": tree.claims,
        "explanation": tree.explanation,
        "second_look": subclusters.clusters.tolist() if subclusters else [],
        "doubts": described.doubts,
        "level": tree.level,
        "clusters_by_level": (tree.levels.max(axis=1) + 1).tolist(),
        "batches": None
        if study.strata is None
        else mixture_of_batches(study.strata, tree.labels, tree.names or range(tree.n_clusters)),
        "known": None if study.classes is None else _against(study.classes, labels),
    } | _against_annotations(study, described.associations, tree.labels)


def agreement_of(trees: Trees) -> list[dict[str, Any]]:
    """Compare each pair of methods on the items that were clustered."""
    return [
        {"methods": [first, second], "ari": adjusted_rand(trees[first].labels, trees[second].labels)}
        for first, second in combinations(trees, 2)
    ]


def run_record(
    job: Job, data: PreparedData, study: Study, trees: Trees, described: dict[str, Description], how: HowFound
) -> dict[str, Any]:
    source = data.reading.source
    return {
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "input": {
            "name": source.name,
            "sha256": None,  # filled in last, so that nothing waits for it
            "n_items": len(source.table.rows),
            "n_features": len(source.table.columns),
            "statement": source.statement,
            "files": files_record(job, source),
            "notes": list(map(str, source.table.notes)),
        },
        "settings": settings_of(job),
        "seed": job.seed,
        "preset": None if data.items.kind is None else data.items.kind.preset,
        "preparation": data.items.sentences,
        "methods": {
            method: method_record(study, tree, described[method]) | how[method]
            for method, tree in trees.items()
        },
        "agreement": agreement_of(trees),
        "marker_unit": study.features.unit.name,
        "gene_sets": study.gene_sets and study.gene_sets.sentence,
    }
