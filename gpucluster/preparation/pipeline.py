"""The whole preparation: steps, components and batches."""

from collections.abc import Callable
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from gpucluster.execution.run import Run
from gpucluster.graph.copies import equalize_copies, fingerprints, first_copies
from gpucluster.graph.partitions import intersection
from gpucluster.preparation import scores
from gpucluster.preparation.batches import Design, has_effect, without_batches
from gpucluster.preparation.conversions import Conversion
from gpucluster.preparation.detection import Overview
from gpucluster.preparation.learning import WantedSteps, learn_steps
from gpucluster.preparation.matrix_summary import MatrixSummary, summarize_matrix
from gpucluster.preparation.pca import MOST_COMPONENTS, Projection
from gpucluster.preparation.presets import Preset
from gpucluster.preparation.remeasured import as_copies, find_remeasured
from gpucluster.preparation.scores import Source, learn_projection, scores_of
from gpucluster.preparation.steps import Steps
from gpucluster_backends.arrays import Anywhere, Device, Host, kept_rows
from gpucluster_backends.host import fits_in_memory, require_memory
from gpucluster_backends.matrices import RowSource
from gpucluster_backends.protocol import Backend

ChooseRows = Callable[[MatrixSummary, list[str]], Host]
"""Returns the rows to keep, and adds a sentence about the others."""


class Prepared(NamedTuple):
    values: Anywhere
    """The prepared features, or their component scores."""
    steps: Steps
    projection: Projection | None
    sentences: list[str]
    held: Anywhere
    """The prepared features in float64, if `values` are scores and there was room for both. Else None."""
    rows: Host
    """The rows of the input that were kept."""
    raw: Anywhere
    """Those rows before the steps, as `conversion` left them."""
    conversion: Conversion | None
    summary: MatrixSummary
    lengths: Anywhere
    """If the items were centred and then scaled to length 1, the lengths that they had. Else None."""


def _convert(
    run: Run, values: Anywhere, preset: Preset, wanted: WantedSteps, overview: Overview | None
) -> tuple[Anywhere, WantedSteps, Conversion | None, list[str]]:
    """Apply a preset's own conversion, if it has one. That takes the logarithm, so the steps do not."""
    if preset.conversion is None or overview is None:
        return values, wanted, None, []
    conversion, sentences = run.stage("preparation", preset.conversion, values, overview, wanted.log)
    left = wanted._replace(log=wanted.log is True and not conversion.log)
    return run.stage("preparation", conversion.applied, values), left, conversion, sentences


def _with_equal_copies(backend: Backend, centred: Anywhere) -> Device:
    rows = backend.resident(centred)
    equalize_copies(backend, rows, first_copies(fingerprints(rows, rounded=True)))
    return rows


def _scores(run: Run, source: Source, projection: Projection) -> tuple[Anywhere, Anywhere]:
    scores, lengths = scores_of(run, source, projection)
    return run.stage("scores", _with_equal_copies, scores), lengths


def apply_steps(
    run: Run, values: Anywhere, steps: Steps, projection: Projection | None
) -> tuple[Anywhere, Anywhere]:
    """Apply a preparation that has been learnt. Also return the items' lengths before standardising."""
    if projection is not None:
        return _scores(run, Source(values, steps), projection)
    if steps.dense:
        size = values.shape[0] * len(steps.features) * (values.dtype.itemsize + 4)
        require_memory(size, "The prepared matrix", "Keep fewer features, or give n_components.")
    prepared, lengths = run.stage("preparation", steps.applied, values)
    if steps.depth is not None:
        prepared = run.stage("preparation", _with_equal_copies, prepared)
    return prepared, lengths


def corrected(run: Run, prepared: Prepared, design: Design) -> Prepared:
    """Remove the batches' differences, and make one item of a sample that was measured in several."""
    prepared = _without_batches(run, prepared, design)
    batches = reduce(intersection, design.batches)
    firsts = run.stage("batches", find_remeasured, prepared.values, batches) if batches.any() else None
    if firsts is None:
        return prepared
    sentence = (
        f" The items seem to be {len(np.unique(firsts)):,} samples, measured in several batches, "
        "so each sample is clustered once."
    )
    values = run.stage("batches", as_copies, prepared.values, firsts)
    return prepared._replace(
        values=values, sentences=[*prepared.sentences[:-1], prepared.sentences[-1] + sentence]
    )


def _without_batches(run: Run, prepared: Prepared, design: Design) -> Prepared:
    design = design._replace(batches=[batches for batches in design.batches if batches.any()])
    if not design.batches:
        sentence = "Corrected nothing: all items are of one batch."
        return prepared._replace(sentences=[*prepared.sentences, sentence])
    if not any(run.stage("batches", has_effect, prepared.values, own) for own in design.batches):
        sentence = "Corrected nothing: the batches are already mixed as evenly as chance would mix them."
        return prepared._replace(sentences=[*prepared.sentences, sentence])
    counts = " and ".join(str(batches.max() + 1) for batches in design.batches)
    sentence = f"Corrected for {counts} batches by matching like items across them" + (
        ". This also removes any real difference that coincides with the batches."
        if design.protected is None
        else ", within each protected class."
    )
    values = run.stage("batches", without_batches, prepared.values, design, prepared.steps.standardize)
    return prepared._replace(values=values, sentences=[*prepared.sentences, sentence])


def _is_worth_holding(values: Anywhere, steps: Steps) -> bool:
    """Tell whether the prepared matrix is small beside the input. Else it is made again for every use."""
    size, input_size = 8 * values.shape[0] * len(steps.features), values.size * values.dtype.itemsize
    return (
        steps.dense
        and not isinstance(values, RowSource)
        and 2 * size <= input_size
        and fits_in_memory(2 * input_size)
    )


def prepare(
    run: Run,
    values: Anywhere,
    preset: Preset,
    wanted: WantedSteps,
    overview: Overview | None,
    n_components: int | Literal["auto"] | None,
    choose_rows: ChooseRows | None = None,
    *,
    apply: bool = True,
) -> Prepared:
    """Learn the preparation and apply it. With "auto", only a large and wide matrix becomes components."""
    values, wanted, conversion, sentences = _convert(run, values, preset, wanted, overview)
    values, summary = summarize_matrix(run, values, wanted.max_missing, sentences)
    rows = np.arange(values.shape[0]) if choose_rows is None else choose_rows(summary, sentences)
    if len(rows) < values.shape[0]:
        values, missing = kept_rows(values, rows), summary.missing[rows]
        summary = summarize_matrix(run, values, wanted.max_missing, sentences)[1]._replace(missing=missing)
    steps, learnt = learn_steps(run, values, summary, wanted)
    sentences += learnt
    if not apply:
        return Prepared(None, steps, None, sentences, None, rows, values, conversion, summary, None)
    if n_components == "auto":
        is_large = len(rows) > scores.ONLY_SCORES_FROM and values.shape[1] > 4 * MOST_COMPONENTS
        n_components = MOST_COMPONENTS if is_large else None
    projection = held = None
    if n_components is None:
        prepared, lengths = apply_steps(run, values, steps, None)
    else:
        if _is_worth_holding(values, steps):
            held, held_lengths = run.stage("preparation", steps.applied, values, np.float64)
        source = Source(values, steps, held)
        projection = learn_projection(run, source, n_components)
        prepared, lengths = _scores(run, source, projection)
        lengths = lengths if held is None else held_lengths
        count, variance = len(projection.variances), projection.variances.sum()
        share = variance / max(projection.total_variance, 1e-300)
        sentences.append(f"Kept {count} principal components, with {share:.0%} of the variance.")
    lengths = lengths if steps.dense and steps.center and steps.standardize else None
    return Prepared(prepared, steps, projection, sentences, held, rows, values, conversion, summary, lengths)
