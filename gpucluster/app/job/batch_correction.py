"""Correct a job's items for their batches, and check afterwards how that went."""

from typing import Any

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.associations import batch_warnings
from gpucluster.app.interpretation.mixing import mixing_by_cluster, unrelated_batches
from gpucluster.app.job.annotations import ItemAnnotations
from gpucluster.app.job.items import PreparedItems
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import intersection, sample_with_every_cluster
from gpucluster.macrostate.method import MacrostateMethod
from gpucluster.preparation.batches import Design, batch_codes
from gpucluster.preparation.pipeline import corrected
from gpucluster.sentences import listing
from gpucluster.structure.look import look
from gpucluster_backends.arrays import Anywhere, Host, densified, fetch, take_rows

_SAMPLED = 3000
_OF_EACH_CLUSTER = 100


def _own(column: pd.Series, items: PreparedItems) -> pd.Series:
    return column.iloc[items.rows].reset_index(drop=True)


def _clusters_of(run: Run, values: Anywhere) -> Host:
    method = MacrostateMethod()
    rows = method.check_rows(values, run.findings)
    return look(run, rows, method.plan(rows, run.seed)).labels


def correct_batches(
    run: Run, items: PreparedItems, metadata: ItemAnnotations, annotations: dict[str, pd.Series]
) -> PreparedItems:
    """Return the items without their batches' differences, having warned of what else that removes."""
    if not metadata.batches or items.prepared is None:
        return items
    columns = [_own(column, items) for column in metadata.batches]
    sampled = np.sort(np.random.default_rng(0).permutation(len(items.rows))[:_SAMPLED])
    with run.on_host("uncorrected clusters"):
        before = _clusters_of(run, take_rows(items.values, sampled))
    handled = {column.name for column in (*metadata.batches, metadata.protected) if column is not None}
    others = {name: column for name, column in annotations.items() if name not in handled}
    for column in columns:
        for warning in batch_warnings(column, before, sampled, others):
            run.findings.add(warning)
    codes = [batch_codes(column, len(column)) for column in columns]
    classes = (
        None
        if metadata.protected is None
        else pd.factorize(_own(metadata.protected, items), use_na_sentinel=False)[0]
    )
    prepared, combined = corrected(run, items.prepared, Design(codes, classes)), codes[0]
    for own in codes[1:]:
        combined = intersection(combined, own)
    return items._replace(
        prepared=prepared, batches=combined, sentences=[*items.sentences, prepared.sentences[-1]]
    )


def measure_mixing(
    run: Run, before: PreparedItems, after: PreparedItems, metadata: ItemAnnotations, labels: Host
) -> dict[str, list[dict[str, Any]]]:
    """Measure the mixing for each annotation that was corrected for, and warn of unrelated batches."""
    if not metadata.batches:
        return {}
    seen, found = sample_with_every_cluster(labels, _SAMPLED, _OF_EACH_CLUSTER), {}
    points = [densified(fetch(take_rows(items.values, seen))).astype(float) for items in (before, after)]
    for column in metadata.batches:
        codes, names = pd.factorize(_own(column, after))
        given = (points[0], points[1], codes[seen], labels[seen])
        found[str(column.name)] = run.host_stage("mixing", mixing_by_cluster, *given)
        unrelated = run.host_stage("mixing", unrelated_batches, *given)
        if pairs := [f"{names[first]} and {names[second]}" for first, second in unrelated]:
            run.findings.add(
                f"Some batches seem to share nothing ({listing(pairs, 4)}): no kind of item is plainly in "
                "both. Unless other batches link them, their shift cannot be told from a real difference."
            )
    return found
