"""study.npz: what a result folder keeps of a `Study`, so that it can be revised without its input."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.app.analysis.study import PartSums, Study
from gpucluster.app.interpretation.enrichment import GeneSets
from gpucluster.app.interpretation.follow_up import Survival
from gpucluster.app.interpretation.markers import Features
from gpucluster.app.interpretation.ranks import FeatureSums
from gpucluster.app.interpretation.units import Unit
from gpucluster.app.interpretation.within_batches import BatchSums
from gpucluster.graph.partitions import sample_with_every_cluster
from gpucluster.graph.spaces import DenseSpace
from gpucluster.structure.levels import PlacedItems
from gpucluster.structure.unscaling import Unscaling
from gpucluster_backends.arrays import Host, fetch_all

_SAMPLED = 20_000
_OF_EACH_PART = 100
_MOST_COORDINATES = 4_000_000
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        Study,
        PartSums,
        BatchSums,
        FeatureSums,
        Features,
        Unit,
        GeneSets,
        Survival,
        PlacedItems,
        Unscaling,
    )
}
"""The names of these records and of their fields are part of the format."""


def sample_for_tests(placed: PlacedItems, parts: Host) -> PlacedItems:
    """Keep as many points as the tests and the valleys draw from.

    An item that is left out counts as a copy of one in its part, so that the clusters keep their sizes.
    """
    if placed.space is None or len(placed.rows) <= _SAMPLED:
        return fetch_all(placed)
    chosen = sample_with_every_cluster(parts[placed.rows], _SAMPLED, _OF_EACH_PART)
    rows = placed.rows[chosen]
    stand_ins = np.full(parts.max() + 1, -1)
    stand_ins[parts[rows]] = np.arange(len(rows))
    places = np.where(placed.places < 0, -1, stand_ins[parts])
    places[rows] = np.arange(len(rows))
    unscaling = placed.unscaling and placed.unscaling._replace(lengths=placed.unscaling.lengths[chosen])
    return PlacedItems(placed.space.subset(chosen).fetched(), rows, places, unscaling)


def _packed(value: Any, arrays: list[Host]) -> Any:
    """Return a value as plain data, in which a dict names its kind. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray):
        if value.ndim > 1 and not value.any():  # as the counts of gaps are in most data
            return {"kind": "zeros", "shape": value.shape}
        arrays.append(value)
        return {"kind": "array", "number": len(arrays) - 1}
    fields: dict[str, Any]
    if sparse.issparse(value):
        kind, fields = "pattern", {"columns": value.indices, "starts": value.indptr, "shape": value.shape}
    elif isinstance(value, pd.Series) and value.dtype.kind == "f":
        kind, fields = "numbers", {"name": value.name, "values": value.to_numpy()}
    elif isinstance(value, pd.Series):
        classes = pd.Categorical(value)
        kind = "categories" if isinstance(value.dtype, pd.CategoricalDtype) else "text"
        fields = {"name": value.name, "codes": classes.codes, "classes": classes.categories.tolist()}
    elif isinstance(value, DenseSpace):
        kind, fields = "points", {"points": value.points}
    elif isinstance(value, dict):
        kind, fields = "dict", value
    elif hasattr(value, "_asdict"):
        kind, fields = type(value).__name__, value._asdict()
    else:
        return value
    return {"kind": kind, "fields": {name: _packed(own, arrays) for name, own in fields.items()}}


def _unpacked(packed: Any, arrays: Any) -> Any:
    if not isinstance(packed, dict):
        return packed
    kind = packed["kind"]
    if kind == "array":
        return arrays[f"arr_{packed['number']}"]
    if kind == "zeros":
        return np.zeros(packed["shape"])
    fields = {name: _unpacked(own, arrays) for name, own in packed["fields"].items()}
    if kind == "pattern":
        entries = (np.ones(len(fields["columns"])), fields["columns"], fields["starts"])
        return sparse.csr_array(entries, tuple(fields["shape"]))
    if kind == "numbers":
        return pd.Series(fields["values"], name=fields["name"])
    if kind in ("categories", "text"):
        classes = pd.Series(
            pd.Categorical.from_codes(fields["codes"], fields["classes"]), name=fields["name"]
        )
        return classes if kind == "categories" else classes.astype(object)
    if kind == "points":
        return DenseSpace(fields["points"])
    return fields if kind == "dict" else _RECORDS[kind](**fields)


def save_study(study: Study, path: Path) -> None:
    """The ids are those of the tables. Points that are no plain, small array stay out."""
    space = None if study.sample is None else study.sample.space
    if space is not None and not (isinstance(space, DenseSpace) and space.points.size <= _MOST_COORDINATES):
        study = study._replace(sample=None)
    arrays = list[Host]()
    contents = json.dumps(_packed(study._replace(ids=None), arrays), default=lambda scalar: scalar.item())
    np.savez(path, *arrays, contents=np.frombuffer(contents.encode(), np.uint8))


def load_study(content: bytes, ids: pd.Index) -> Study:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return _unpacked(json.loads(arrays["contents"].tobytes()), arrays)._replace(ids=ids)
