"""Set aside the features that are no measurements of the kind being clustered."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpucluster.app.io.table import Table
from gpucluster.app.io.text.columns import spelled_as_words
from gpucluster.app.io.text.encodings import Guess
from gpucluster.sentences import listing
from gpucluster_backends.arrays import Host, densified, in_memory

_KIND_COLUMNS = ("feature_type", "feature_types")
_GENES = "Gene Expression"
_ANNOTATION = re.compile(
    r"(?:group|batch|age|sex|gender|class|label|target|cluster|condition|treatment|status|stage|grade|"
    r"subtype|diagnosis|outcome|response|replicate|plate|run|lane|site|cohort|donor|patient|subject|sample|"
    r"time ?point|dose|day|week|year|bmi|rin|survival)"
    r"(?: (?:id|no|number|code|years?|months?|days?|at diagnosis))?"
)
_NUMBERING = re.compile(
    r"(?:fov|field of view|roi)(?: ?(?:id|no|num|number|index))?|field|cell|"
    r"(?:field|cell|spot|bin|tile|slide|well|image|object|event|entity) ?(?:id|no|num|number|index|label)"
)
"""The numbers that an imaging platform gives its fields and cells are no measurements among however few."""
_GENE_SYMBOLS = frozenset({"run", "rin"})
_FEWEST_FEATURES = 30
"""Among fewer, Age is as likely to be one of the measurements."""


def _genes_only(table: Table) -> Table:
    about = table.about_columns
    kinds = next((about[name] for name in _KIND_COLUMNS if about is not None and name in about), None)
    if kinds is None or (is_gene := (kinds == _GENES).to_numpy()).all() or not is_gene.any():
        return table
    others = listing(
        [f"{count:,} {kind}" for kind, count in kinds[~is_gene].astype(str).value_counts().items()], 5
    )
    note = f"Took the {is_gene.sum():,} {_GENES} features only, and set aside: {others}."
    return replace(table.with_columns(np.flatnonzero(is_gene)), notes=[*table.notes, note])


def as_annotations(table: Table, aside: Host, note: str) -> Table:
    """Move the marked features to what is known of the items."""
    moved = table.with_columns(np.flatnonzero(aside))
    about = pd.DataFrame(densified(in_memory(moved.values)), columns=moved.columns)
    return replace(
        table.with_columns(np.flatnonzero(~aside)),
        about_rows=pd.concat([table.about_rows, about], axis=1),
        notes=[*table.notes, note],
    )


def _without_numeric_annotations(table: Table) -> Table:
    if table.samples:
        return table
    words = [spelled_as_words(name) if len(name) < 30 else "" for name in table.columns]
    aside = np.array([_ANNOTATION.fullmatch(name) is not None for name in words])
    # In lower or mixed case these are genes of the fly or the mouse.
    aside &= [
        own not in _GENE_SYMBOLS or name.isupper() for own, name in zip(words, table.columns, strict=True)
    ]
    if len(words) < _FEWEST_FEATURES or (~aside).sum() < _FEWEST_FEATURES / 2:
        aside[:] = False
    aside |= [_NUMBERING.fullmatch(name) is not None for name in words]
    if not aside.any() or aside.all():
        return table
    names = listing([name for name, is_aside in zip(table.columns, aside, strict=True) if is_aside], 12)
    return as_annotations(
        table, aside, Guess(f"Took {names} for annotations, by name. To keep any, give --columns.")
    )


def measurements_only(table: Table) -> Table:
    """`table` has its items as rows."""
    return _without_numeric_annotations(_genes_only(table))
