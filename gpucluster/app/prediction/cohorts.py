"""Read new items for a result to assign."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpucluster.app.cohorts.gathering import choose_probes
from gpucluster.app.cohorts.platforms import Platform, sampled
from gpucluster.app.cohorts.probes import probes_for_genes, symbols_in
from gpucluster.app.cohorts.scales import Scale
from gpucluster.app.io.inputs import each_table, one_table, with_rows_readable
from gpucluster.app.io.reading import warn_of_guesses
from gpucluster.app.io.sources.several import ENOUGH_SHARED, places_in
from gpucluster.app.io.table import Table
from gpucluster.app.job.annotations import ItemAnnotations, collect_annotations, given_symbols
from gpucluster.app.job.input import read_options
from gpucluster.app.job.job import Job
from gpucluster.app.job.options import job_of_options
from gpucluster.app.prediction.assigner import Assigner
from gpucluster.app.prediction.new_items import in_fitted_order
from gpucluster.app.prediction.platforms import is_of_platform
from gpucluster.graph.partitions import intersection
from gpucluster.preparation.value_scale import dense_sample, detect_value_scale
from gpucluster_backends.arrays import Host

_INHERITED = ("layer", "obsm", "decimal", "header", "ids")
"""The fit's ways of reading that new data is expected to share, as far as they apply to its format."""


def _side_of_items(table: Table, usual: str, features: list[str]) -> str:
    """Keep to the fit's layout, unless the other side plainly has its features."""
    known = set(features)
    across, down = (len(known.intersection(names)) for names in (table.columns, table.rows))
    if (
        features[0] == "1"
        and len(features) in (shape := (len(table.rows), len(table.columns)))
        and 1 in shape
    ):
        return "rows" if shape[0] == 1 else "columns"  # one sample, without names
    if features[0] == "1" or (max(across, down) < 2 * min(across, down) + 1):
        return usual
    return "rows" if across > down else "columns"


def prediction_job(data: Any, original: dict[str, Any], batch: Any, options: dict[str, Any]) -> Job:
    """Make a job of the arguments of `predict`, to say how to read `data`."""
    inherited = {name: original.get(name) for name in ("items", *_INHERITED)}
    by_annotation = {} if isinstance(batch, bool | None) else {"batch": batch}
    return job_of_options(data, inherited | options | by_annotation, Path.cwd())


class NewCohort(NamedTuple):
    table: Table
    """With the items as rows."""
    metadata: ItemAnnotations
    batches: Host | None
    """Those that are each to be aligned to the fit."""
    platforms: dict[int, Platform]
    """For the batches that are more samples of a fitted file, what was done to that."""


def _with_features(table: Table, places: Host, ids: Host) -> Table:
    """Give a table the fitted `ids`, each in the place that it has there, or −1."""
    is_found = places >= 0
    return replace(table.with_columns(places[is_found]), columns=ids[is_found].tolist(), about_columns=None)


def _as_fitted_file(table: Table, model: Assigner) -> tuple[Table, Platform | None] | None:
    """Take the probes that a fitted file had, if the table has most.

    Also return that file, if this is like it.
    """
    found, fewest_absent = None, 0.5
    for platform in model.platforms:
        places = places_in(
            table.columns, (model.feature_ids if platform.probes is None else platform.probes).tolist()
        )
        if (absent := float(np.mean(places < 0))) >= 0.5:
            continue
        sample = in_fitted_order(sampled(table.values, np.arange(len(table.rows))), places, places[:0])
        if model.moments is not None and is_of_platform(sample, platform, model.moments):
            return _with_features(table, places, model.feature_ids), platform
        if absent < fewest_absent:
            found, fewest_absent = places, absent
    return None if found is None else (_with_features(table, found, model.feature_ids), None)


def _by_gene(table: Table, symbols: list[str], model: Assigner) -> Table:
    """Match each gene's most variable probe in the table to that in the fit. A weaker one shows far less."""
    scale = Scale.of(detect_value_scale(table.values), dense_sample(table.values))
    genes = choose_probes(table.values, scale, symbols)
    fitted = (model.feature_ids if model.symbols is None else model.symbols).tolist()
    variances = (
        np.zeros(len(fitted)) if model.moments is None else model.moments.mixed(model.moments.sizes)[1]
    )
    wanted = probes_for_genes(fitted, variances)["place"]
    places = np.full(len(fitted), -1)
    places[wanted] = genes["place"].reindex(wanted.index, fill_value=-1)
    has_more = (places >= 0).sum() > (places_in(table.columns, model.feature_ids.tolist()) >= 0).sum()
    return _with_features(table, places, model.feature_ids) if has_more else table


def _with_fitted_ids(job: Job, at: int, table: Table, model: Assigner) -> tuple[Table, Platform | None]:
    if not model.platforms and np.mean(places_in(table.columns, model.feature_ids.tolist()) >= 0) > 0.5:
        return table, None
    table = with_rows_readable(table)
    if found := _as_fitted_file(table, model):
        return found
    symbols = given_symbols(job, at, table) or symbols_in(table.about_columns, len(table.columns))
    return _by_gene(table, symbols or table.columns, model), None


def _with_every_feature(table: Table, ids: list[str]) -> Table:
    """Fill in what a dense file lacks as missing, so that the others need not lose it in the join."""
    places = places_in(table.columns, ids)
    if not isinstance(table.values, np.ndarray) or (places >= 0).sum() < min(ENOUGH_SHARED, len(ids) / 2):
        return table
    return replace(
        table, values=in_fitted_order(table.values, places, places[:0]), columns=ids, about_columns=None
    )


def new_cohort(job: Job, given: Collection[str], model: Assigner, *, is_one_batch: bool) -> NewCohort:
    """Read new items. `given` are the options that the caller has set, and that are not merely the fit's."""
    options = read_options(job)._replace(inherited=frozenset(_INHERITED).difference(given), one_sample=True)
    features, tables, of_files = model.feature_ids.tolist(), [], []
    for at, table in enumerate(each_table(job.input, options)):
        if (job.items if "items" in given else _side_of_items(table, job.items, features)) == "columns":
            table = table.transposed()
        table, platform = _with_fitted_ids(job, at, table, model)
        tables.append(table)
        of_files.append(platform)
    if model.is_levelled and len(tables) > 1:
        tables = [_with_every_feature(table, features) for table in tables]
    owners = np.repeat(np.arange(len(tables)), [len(table.rows) for table in tables])
    table, metadata = collect_annotations(job, one_table(job.input, tables))
    warn_of_guesses(table.notes)
    owners = owners if metadata.rows is None else owners[metadata.rows]
    batches = None if metadata.strata is None else metadata.strata.cat.codes.to_numpy(np.int64)
    if not model.is_levelled:
        return NewCohort(table, metadata, np.zeros(len(owners), int) if is_one_batch else batches, {})
    # After a fit on several scales, each file has its own.
    batches = owners if batches is None else intersection(owners, batches)
    platforms = dict(zip(batches.tolist(), (of_files[own] for own in owners), strict=True))
    return NewCohort(table, metadata, batches, {batch: own for batch, own in platforms.items() if own})
