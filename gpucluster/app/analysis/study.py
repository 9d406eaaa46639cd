"""All that the tables of a result are made from, beside its trees. It does not hold the input's matrix."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpucluster.app.interpretation.associations import DEPTH
from gpucluster.app.interpretation.doubts import are_mitochondrial
from gpucluster.app.interpretation.enrichment import GeneSets, matched_sets
from gpucluster.app.interpretation.follow_up import Survival
from gpucluster.app.interpretation.markers import Features, symbols_of
from gpucluster.app.interpretation.ranks import FeatureSums, feature_sums, sums_of_each_batch
from gpucluster.app.interpretation.siblings import Batches
from gpucluster.app.interpretation.units import CENTRED, LEVELLED, UNKNOWN, unit_of
from gpucluster.app.interpretation.within_batches import BatchSums, pool_batches
from gpucluster.app.io.formats.gene_sets import read_gene_sets
from gpucluster.app.io.reading import naming
from gpucluster.app.io.table import Table
from gpucluster.app.job.data import PreparedData, Say
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import intersection, sample_with_every_cluster
from gpucluster.preparation.blocks import item_blocks, rows_of
from gpucluster.preparation.steps import row_totals
from gpucluster.structure.levels import PlacedItems
from gpucluster_backends.arrays import Host
from gpucluster_backends.protocol import Backend

_SAMPLED_CELLS = 40


class PartSums(NamedTuple):
    """Sums over the parts that no tree divides. They give the markers of any union of parts."""

    of_item: Host
    sums: FeatureSums
    mitochondrial: Host | None
    """Each part's usual share of counts in mitochondrial genes."""
    batches: BatchSums | None = None

    @property
    def examples(self) -> Host:
        """One item of each part, whose labels are the part's."""
        return np.unique(self.of_item, return_index=True)[1]

    def by_cluster(self, labels: Host) -> FeatureSums:
        return self.sums.pooled(labels[self.examples])


class Study(NamedTuple):
    """What is given for each item is given for the `rows`, unless it says otherwise."""

    ids: pd.Index
    """Of all the result's rows."""
    rows: Host
    """Those that were not set aside."""
    features: Features
    parts: PartSums
    gene_sets: GeneSets | None
    annotations: dict[str, pd.Series]
    depths: Host | None
    """The sequencing depth of samples or cells."""
    classes: list[str | None] | None
    """The known ones, of all the result's rows."""
    samples: pd.Series | None
    survival: Survival | None
    technical: list[str]
    """The annotations that were measured from the matrix."""
    had_batches: bool
    are_cells: bool
    sample: PlacedItems | None = None
    """Enough of the first tree's points to test the splits that a revision makes."""
    strata: pd.Series | None = None
    """Each item's batch, if there are several. Clusters are then described within them."""

    @property
    def batch_numbers(self) -> Host | None:
        return None if self.strata is None else self.strata.cat.codes.to_numpy(np.int64)

    def batches_beside(self, labels: Host) -> Batches | None:
        """Return how the batches differ, given the items' clusters."""
        sums, numbers = self.parts.batches, self.batch_numbers
        if sums is None or numbers is None:
            return None
        offsets = sums.offsets(self.parts.sums, labels[self.parts.examples])
        return Batches(numbers, offsets, np.sqrt(np.maximum(sums.scatter, 0) / len(numbers)))


def gene_sets_of(job: Job, table: Table, preset: str, say: Say) -> GeneSets | None:
    """Read the job's gene sets, and match them to the features or else to the items."""
    if job.gene_sets is None:
        return None
    with naming(job.gene_sets):
        sets = read_gene_sets(job.gene_sets, job.encoding, table.notes)
    listed = {gene.casefold() for genes in sets.values() for gene in genes}
    of_features = (table.columns, symbols_of(table.columns, table.about_columns))
    of_items = (table.rows, symbols_of(table.rows, table.about_rows))
    n_features, n_items = (
        len(listed.intersection(name.casefold() for name in (*ids, *symbols)))
        for ids, symbols in (of_features, of_items)
    )
    are_items = n_items > n_features or (n_items == n_features and preset == "genes")
    matched = matched_sets(sets, *(of_items if are_items else of_features))._replace(of_items=are_items)
    say(matched.sentence)
    return matched


def _features_of(table: Table, items: PreparedItems) -> Features:
    unit = UNKNOWN
    if table.levelled:
        unit = LEVELLED if table.levelled == "log2" else CENTRED
    elif items.steps and items.kind:
        unit = unit_of(items.steps, items.conversion, items.kind.overview, table.log_base)
    return Features(table.columns, symbols_of(table.columns, table.about_columns), unit)


def _shares_of_counts(backend: Backend, items: PreparedItems, parts: Host, genes: Host) -> Host:
    """Return each part's usual share of counts in some genes, from a sample of its items."""
    chosen = sample_with_every_cluster(parts, 0, _SAMPLED_CELLS)
    shares = []
    for span in item_blocks(backend, items.raw, len(chosen), copied=False):
        block = rows_of(backend, items.raw, chosen[span])
        own = row_totals(backend, block, genes * 1.0)
        whole = row_totals(backend, block, np.ones(len(genes)))
        shares.append(backend.to_host(own / backend.xp.maximum(whole, 1e-300)))
    return pd.Series(np.concatenate(shares)).groupby(parts[chosen]).median().to_numpy()


def sum_parts(
    run: Run, genes: PreparedItems, features: Features, partitions: list[Host], strata: pd.Series | None
) -> PartSums:
    """One pass over the matrix serves the markers of all the partitions, and of all that are coarser."""
    parts = np.zeros(len(genes.rows), int)
    for labels in partitions:
        parts = intersection(parts, labels + 1)
    has_gaps = genes.measurements is None or not genes.measurements.usable.all()
    if strata is None:
        sums, by_batch = feature_sums(run, genes.raw, genes.scale, parts, has_gaps), None
    else:
        each = sums_of_each_batch(
            run, genes.raw, genes.scale, parts, strata.cat.codes.to_numpy(np.int64), has_gaps
        )
        with run.on_host("markers: tables"):
            sums, by_batch = pool_batches(each, parts.max() + 1, len(features.ids))
    mitochondrial = are_mitochondrial(features.symbols)
    if not mitochondrial.any() or not genes.scale.total or genes.are_genes:
        return PartSums(parts, sums, None, by_batch)
    return PartSums(
        parts, sums, run.stage("markers", _shares_of_counts, genes, parts, mitochondrial), by_batch
    )


def gather_study(run: Run, job: Job, data: PreparedData, sets: GeneSets | None, finest: list[Host]) -> Study:
    """`finest` holds each tree's finest level."""
    genes, metadata, rows = data.genes, data.reading.metadata, data.items.rows
    features = _features_of(data.gene_table, genes)
    depths = None if genes.are_genes else genes.technical.get(DEPTH)
    strata = metadata.strata
    if strata is not None:
        strata = strata.iloc[rows].cat.remove_unused_categories().reset_index(drop=True)
        strata = strata if len(strata.cat.categories) > 1 else None
    return Study(
        ids=pd.Index(data.table.rows, name="id"),
        rows=rows,
        features=features,
        parts=sum_parts(run, genes, features, finest, strata),
        gene_sets=sets,
        annotations=data.annotations,
        depths=None if depths is None else depths.to_numpy(),
        classes=metadata.classes,
        samples=None if metadata.samples is None else metadata.samples.iloc[rows].reset_index(drop=True),
        survival=None if metadata.survival is None else metadata.survival.of_items(rows),
        technical=list(data.items.technical),
        had_batches=bool(metadata.batches),
        are_cells=genes.are_cells or bool(job.obsm or job.obsp),
        strata=strata,
    )
