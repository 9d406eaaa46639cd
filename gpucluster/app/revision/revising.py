"""Describe a revised tree as a job describes its own, from the study that the result has kept."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.analysis.description import (
    CompareSiblings,
    Description,
    describe_clusters,
    warn_if_technical,
)
from gpucluster.app.analysis.modules import describe_modules
from gpucluster.app.analysis.run_record import agreement_of, method_record
from gpucluster.app.analysis.study import Study, gather_study, gene_sets_of, sum_parts
from gpucluster.app.analysis.trees import Trees
from gpucluster.app.interpretation.associations import FOLLOWING
from gpucluster.app.interpretation.contrasts import Contrast
from gpucluster.app.interpretation.markers import Features, marker_rows, marker_table
from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster.app.interpretation.siblings import Batches, sibling_markers
from gpucluster.app.io.results.tables import FORMAT_VERSION, Clusters
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import settings_of
from gpucluster.app.job.methods import methods_of
from gpucluster.app.prediction.assigner import Assigner, learn_assigner
from gpucluster.app.revision.reopening import MissingInputError
from gpucluster.app.revision.sources import Sources
from gpucluster.app.revision.stored_study import sample_for_tests
from gpucluster.app.revision.trees import at_k, at_level, same_clusters, tree_of_tables, with_names
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import commonest
from gpucluster.sentences import listing
from gpucluster.structure.levels import PlacedItems
from gpucluster.structure.tree import ClusterTree
from gpucluster.version import __version__
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError


class Change(NamedTuple):
    """One of these is given, and has been checked."""

    level: int | None = None
    k: int | None = None
    names: list[str] | None = None


class Contents(NamedTuple):
    """The fields of a `Result`."""

    methods: dict[str, Clusters]
    record: dict[str, Any]
    sources: Sources


def _with_study(run: Run, earlier: Contents) -> Contents:
    """A folder of an earlier release holds no study, so gather one from the input."""
    methods, record, sources = earlier
    data = sources.input.read(run, f"to revise a result of release {record['versions']['gpucluster']}")
    job, opened, rows = sources.job, sources.input.opened, data.items.rows
    assert job is not None and opened is not None
    method, first = next(iter(methods.items()))
    if (np.delete(first.labels.to_numpy(), rows) >= 0).any():
        raise InputError(
            "This release sets aside items that the result has clustered. Run its job.yaml again."
        )
    preset = job.preset if data.items.kind is None else data.items.kind.preset
    sets = gene_sets_of(job, data.gene_table, preset, say=lambda note: None)
    study = gather_study(run, job, data, sets, [own.levels.to_numpy()[rows, -1] for own in methods.values()])
    # The earlier predictor does not know which items its voters are.
    tree = tree_of_tables(run, first, record["methods"][method], rows, opened.placed, lambda: opened.placed)
    sums = study.parts.by_cluster(tree.kinds)
    assigner = learn_assigner(run, data, tree, sums, next(iter(methods_of(job, preset).values())))
    if assigner is not None and sources.assigner is not None:
        assigner = replace(assigner, subclusters=sources.assigner.subclusters)
    record = record | {  # what the earlier formats lack
        "settings": settings_of(job) | record["settings"],
        "marker_unit": study.features.unit.name,
        "mixing": record.get("mixing", {}),
        "gene_sets": sets and sets.sentence,
    }
    return Contents(methods, record, Sources(input=sources.input, model=assigner, stored_study=study))


def _points(run: Run, study: Study, sources: Sources) -> PlacedItems:
    if study.sample is not None:
        return study.sample
    return sample_for_tests(sources.input.get(run, "to test the new splits").placed, study.parts.of_item)


def _siblings_from_sums(
    features: Features,
    earlier: pd.DataFrame,
    was: Host,
    labels: Host,
    siblings: Host,
    sums: FeatureSums,
    batches: Batches | None,
) -> pd.DataFrame:
    """Compare siblings without the input. `was` names each cluster's earlier self, or is −1.

    A pair that was compared before keeps its rows. Another is tested on its ranks among all the items. That
    test is sound, but gives no AUC of the pair. With batches it is not, so such a pair then has no rows.
    """
    by_pair = dict(iter(earlier.groupby(["cluster", "sibling"])))
    tables = []
    for cluster, sibling in enumerate(siblings.tolist()):
        table = by_pair.get((was[cluster], was[sibling]))
        if table is None and batches is not None:
            table = earlier.iloc[:0]
        elif table is None:
            own, other = sums.of(cluster), sums.of(sibling)
            contrast = Contrast.of(own, other)
            by_z = 0.5 + contrast.z / (
                2 * abs(contrast.z).max() + 1
            )  # stands in for the AUC, to order the markers
            rows = marker_rows(own, other, contrast._replace(auc=by_z), features)
            table = marker_table([rows], {"cluster": [cluster], "sibling": [sibling]}).assign(auc=np.nan)
        tables.append(table.assign(cluster=cluster, sibling=sibling, number=-1))
    return pd.concat(tables, ignore_index=True).drop(columns=["name", "sibling_name"], errors="ignore")


def _comparison(run: Run, study: Study, sources: Sources, found: Clusters, was: Host) -> CompareSiblings:
    """Siblings are ranked in the input if that is at hand. It is not read again for their sake."""
    earlier = found.sibling_markers
    if earlier is not None and np.array_equal(was, np.arange(len(found.spelt))):
        return lambda *_: earlier.drop(columns=["name", "sibling_name"], errors="ignore").assign(number=-1)
    if sources.input.opened is not None:
        try:
            genes = sources.input.get(run, "to compare siblings").genes
            return partial(run.stage, "markers", sibling_markers, genes.raw, genes.scale, study.features)
        except MissingInputError:
            pass  # a file that was being streamed has gone
    assert earlier is not None
    return partial(_siblings_from_sums, study.features, earlier, was)


def _describe(
    run: Run, study: Study, earlier: Contents, method: str, tree: ClusterTree, was: Host
) -> Description:
    found, sources = earlier.methods[method], earlier.sources
    n_markers = earlier.record["settings"].get("n_markers")
    described = describe_clusters(run, study, tree, n_markers, _comparison(run, study, sources, found, was))
    kept = ("by_k", "labels_by_k", "resamples_by_k", "profiles", "hubs", "traits")
    clusters = replace(described.clusters, **{name: getattr(found, name) for name in kept})
    if found.profiles is not None and not np.array_equal(was, np.arange(len(found.spelt))):
        opened = sources.input.get(run, "for the profiles and hubs of gene modules")
        clusters = describe_modules(run, clusters, opened.table, opened.items)
    return described._replace(clusters=clusters.with_names_in_tables())


def _summed_again(run: Run, study: Study, genes: PreparedItems, trees: Trees) -> Study:
    """The consensus is no union of the parts that were summed."""
    parts = sum_parts(run, genes, study.features, [tree.levels[-1] for tree in trees.values()], study.strata)
    now, then = (own.sums.values.sum(axis=0) for own in (parts, study.parts))
    if not np.allclose(now, then, rtol=1e-5, atol=1e-5 * abs(then).max()):
        raise MissingInputError("The input's values have changed since this result was made.")
    return study._replace(parts=parts, sample=None)


def _revised_assigner(assigner: Assigner | None, labels: Host) -> Assigner | None:
    """The fitted clusters still say whether an item is like any. Their items now vote for the new ones."""
    if assigner is None:
        return None
    revised = labels[assigner.items]
    usual = commonest(assigner.labels, revised, len(assigner.centres))
    return replace(assigner, revised=np.maximum(np.where(revised < 0, usual[assigner.labels], revised), 0))


def _change_record(change: Change, found: Clusters, tree: ClusterTree) -> dict[str, Any]:
    if change.level is not None:
        return {
            "level": change.level,
            "sentence": f"Chose level {change.level}, with {tree.n_clusters} cluster(s).",
        }
    if change.names is None:
        return {"k": change.k, "sentence": f"Chose the consensus for k = {change.k}."}
    members: dict[str, list[str]] = {}
    for former, name in zip(found.spelt, change.names, strict=True):
        members.setdefault(name, []).append(former)
    changed = [f"{' + '.join(own)} as {name}" for name, own in members.items() if own != [name]]
    sentence = f"Named the clusters: {listing(changed, 12)}." if changed else "Kept every name."
    return {"names": dict(zip(found.spelt, change.names, strict=True)), "sentence": sentence}


def _method_record(
    study: Study, tree: ClusterTree, described: Description, earlier: dict[str, Any], was: Host
) -> Any:
    starred = np.flatnonzero(np.isin(was, earlier.get("second_look", []))).tolist()
    return earlier | method_record(study, tree, described) | {"second_look": starred}


def _kept_mixing(mixing: dict[str, list[dict[str, Any]]], was: Host) -> dict[str, list[dict[str, Any]]]:
    """Mixing is measured within a cluster, so only one that stays as it was keeps its figures."""
    now = {int(former): cluster for cluster, former in enumerate(was)}
    return {
        name: [row | {"cluster": now[row["cluster"]]} for row in rows if row["cluster"] in now]
        for name, rows in mixing.items()
    }


def _revise(run: Run, earlier: Contents, study: Study, change: Change) -> Contents:
    methods, record, sources = earlier
    first, found = next(iter(methods.items()))
    placing = partial(_points, run, study, sources)
    everyone = np.arange(len(study.rows))
    placed = study.sample or PlacedItems(None, everyone, everyone)
    before = {
        method: tree_of_tables(run, own, record["methods"][method], study.rows, placed, placing)
        for method, own in methods.items()
    }
    for method, tree in sources.trees.items():
        before[method].details = tree.details

    trees = dict(before)
    if change.level is not None:
        trees[first] = at_level(before[first], found, change.level)
    elif change.names is not None:
        trees[first] = with_names(run, before[first], change.names, placing)
    elif change.k is not None:
        genes = sources.input.get(run, f"for the markers of the consensus for k = {change.k}").genes
        trees[first] = at_k(run, before[first], found, study.rows, change.k, placing)
        study = _summed_again(run, study, genes, trees)

    was = {method: same_clusters(tree.labels, before[method].labels) for method, tree in trees.items()}
    described = {
        method: _describe(run, study, earlier, method, tree, was[method]) for method, tree in trees.items()
    }
    kept = [warning for warning in record["warnings"] if not warning.startswith(FOLLOWING)]
    run.findings.categories = dict.fromkeys(kept, UserWarning)
    warn_if_technical(run, study, described[first])
    record = record | {
        "format_version": FORMAT_VERSION,
        "methods": {
            method: _method_record(study, tree, described[method], record["methods"][method], was[method])
            for method, tree in trees.items()
        },
        "agreement": agreement_of(trees),
        "mixing": _kept_mixing(record["mixing"], was[first]),
        "warnings": run.findings.messages,
        "revisions": [
            *record.get("revisions", []),
            _change_record(change, found, trees[first]) | {"gpucluster": __version__},
        ],
    }
    sources = Sources(
        input=sources.input,
        model=_revised_assigner(sources.assigner, trees[first].labels),
        stored_study=study,
        trees=trees,
        described=described,
    )
    return Contents({method: own.clusters for method, own in described.items()}, record, sources)


def revise(earlier: Contents, change: Change) -> Contents:
    """Change the answer of a result's first method. Any other methods keep theirs."""
    if not len(next(iter(earlier.methods.values())).spelt):
        raise InputError("This result has no cluster, so there is nothing to revise.")
    with earlier.sources.later_run() as run:
        if earlier.sources.study is None:
            earlier = _with_study(run, earlier)
        assert earlier.sources.study is not None
        return _revise(run, earlier, earlier.sources.study, change)
