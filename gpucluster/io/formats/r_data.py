"""R's rds and RData files: a matrix, a data frame, a sparse matrix, or one of Bioconductor's experiments."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpucluster.io.formats.arrays import indexed, measured_frame
from gpucluster.io.formats.long_tables import long_table
from gpucluster.io.memory import with_wanted_columns
from gpucluster.io.table import ReadOptions, Table, floats, listing, numbered, refuse_flags
from gpucluster.io.text.encodings import Guess, ReadError, optional

SIGNATURE = re.compile(rb"(?:RD[XA][23]\n)?(?:X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n)")
_PREFERRED_ASSAYS = ("exprs", "counts")
_EXPORTS = {
    "Seurat": 'saveRDS(SeuratObject::LayerData(x, "counts"), "counts.rds")',
    "DGEList": 'saveRDS(x$counts, "counts.rds")',
    "EList": 'saveRDS(x$E, "values.rds")',
}


def _slots(value: Any) -> dict[str, Any]:
    return vars(value) if isinstance(value, SimpleNamespace) else {}


def _class_of(value: Any) -> str:
    if "class" in _slots(value):
        return str(_slots(value)["class"][0])
    return "list" if isinstance(value, Mapping | list) else "vector"


def _names(value: Any, count: int) -> list[str] | None:
    """Return a vector of `count` names; None for R's NULL."""
    return (
        list(map(str, value))
        if np.shape(value) == (count,) and np.asarray(value).dtype.kind in "OU"
        else None
    )


def _matrix(value: Any) -> Table | None:
    slots = _slots(value)
    if _class_of(value) == "dgCMatrix":
        values = sparse.csc_array((slots["x"], slots["i"], slots["p"]), tuple(slots["Dim"]))
        values.check_format()
        names = slots["Dimnames"]
        names = list(names.values()) if isinstance(names, Mapping) else names
    elif _class_of(value) == "dgTMatrix":
        values = sparse.csc_array((slots["x"], (slots["i"], slots["j"])), tuple(slots["Dim"]))
        names = slots["Dimnames"]
    elif getattr(value, "ndim", 0) == 2 and not isinstance(value, pd.DataFrame):
        values = (
            np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        )
        names = [value[side].to_numpy() for side in value.dims] if hasattr(value, "dims") else [None, None]
    else:
        return None
    rows, columns = (
        _names(own, count) or numbered(count)
        for own, count in zip([*names, None], values.shape, strict=False)
    )
    return Table(floats(values), rows, columns)


def _described(frame: Any, count: int) -> pd.DataFrame | None:
    """Return the plain columns of a data frame, or of Bioconductor's DataFrame."""
    if isinstance(frame, pd.DataFrame):
        return frame.reset_index(drop=True).rename(columns=str) if len(frame) == count else None
    listed = _slots(frame).get("listData")
    columns = listed.items() if isinstance(listed, Mapping) else ()
    plain = {
        str(name): pd.Series(column)
        for name, column in columns
        if isinstance(column, np.ndarray | pd.Categorical) and column.shape == (count,)
    }
    return pd.DataFrame(plain) if plain else None


def _assay(assays: Any, layer: str | None) -> Table:
    named = (
        dict(assays) if isinstance(assays, Mapping) else dict(zip(numbered(len(assays)), assays, strict=True))
    )
    names = list(map(str, named))
    if not names or (layer and layer not in names):
        raise ReadError(
            f"The experiment has no assay {layer or ''!r}. It has: {listing(names, 10) or 'none'}."
        )
    name = layer or next((name for name in _PREFERRED_ASSAYS if name in names), names[0])
    if (table := _matrix(named[name])) is None:
        raise ReadError(
            f"The assay {name!r} is a {_class_of(named[name])}. Save as.matrix(assay(x)) from R instead."
        )
    if len(names) > 1 and not layer:
        table.notes.append(Guess(f"Took the assay {name!r}. --layer chooses among: {listing(names, 10)}."))
    return replace(table, samples="columns")


def _expression_set(slots: dict[str, Any], layer: str | None) -> Table:
    stored = slots["assayData"]
    table = _assay(stored.maps[0] if hasattr(stored, "maps") else stored, layer)
    return replace(
        table,
        about_rows=_described(_slots(slots["featureData"]).get("data"), len(table.rows)),
        about_columns=_described(_slots(slots["phenoData"]).get("data"), len(table.columns)),
    )


def _summarized_experiment(slots: dict[str, Any], layer: str | None) -> Table:
    holder = _slots(slots["assays"])
    assays = holder["data"] if "data" in holder else holder[".xData"][".->data"]  # the latter before 2019
    table = _assay(_slots(assays)["listData"], layer)
    ranges, (n_rows, n_columns) = _slots(slots.get("rowRanges")), table.values.shape
    # The names are kept with the annotations, and the assays' own may be absent or stale.
    holders = (slots, _slots(ranges.get("partitioning")), _slots(ranges.get("ranges")))
    rows = next((names for own in holders if (names := _names(own.get("NAMES"), n_rows))), table.rows)
    return replace(
        table,
        rows=rows,
        columns=_names(_slots(slots["colData"]).get("rownames"), n_columns) or table.columns,
        about_rows=_described((ranges or slots).get("elementMetadata"), n_rows),
        about_columns=_described(slots["colData"], n_columns),
    )


def _is_experiment(value: Any) -> bool:
    return {"assayData", "phenoData"} <= set(_slots(value)) or {"assays", "colData"} <= set(_slots(value))


def _is_table(value: Any) -> bool:
    return (
        getattr(value, "ndim", 0) == 2
        or _is_experiment(value)
        or _class_of(value) in ("dgCMatrix", "dgTMatrix")
    )


def _table(value: Any, options: ReadOptions) -> Table:
    if isinstance(value, pd.DataFrame):
        refuse_flags(options, "a data frame", "sheet", "ids")
        frame, notes = value.rename(columns=str), list[str]()
        if frame.index.dtype.kind in "iu":  # R's own row numbers
            frame = frame.reset_index(drop=True)
        return long_table(frame, options, notes) or measured_frame(
            indexed(frame, options, notes), options, notes
        )
    if _is_experiment(value):
        refuse_flags(options, "an experiment", "sheet", "layer")
        read = _expression_set if "assayData" in _slots(value) else _summarized_experiment
        return with_wanted_columns(read(_slots(value), options.layer), options)
    if (table := _matrix(value)) is None:
        kind = _class_of(value)
        if isinstance(value, Mapping) and {"counts", "samples"} <= set(value):
            kind = "DGEList"
        export = _EXPORTS.get(kind, 'saveRDS(as.matrix(VALUES), "values.rds")')
        raise ReadError(
            f"It holds an R object of class {kind}, which is not read. Export its matrix in R: {export}"
        )
    refuse_flags(options, "a matrix", "sheet")
    return with_wanted_columns(table, options)


def _chosen(objects: dict[str, Any], name: str | None) -> Any:
    tables = [own for own, value in objects.items() if _is_table(value)]
    if name in objects:
        return objects[name]
    if name is not None or len(tables) > 1 or not objects:
        raise ReadError(
            f"Say which of the file's objects to read, with --sheet: {listing(tables, 10) or 'it has none'}."
        )
    return objects[(tables or list(objects))[0]]


def read_r_data(content: bytes, options: ReadOptions) -> Table:
    rdata, is_workspace = optional("rdata"), content.startswith(b"RD")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the classes that it has no constructor for
            parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
            stored = rdata.conversion.convert(parsed, default_encoding=options.encoding or "utf-8")
    except Exception as error:  # the parser has no error class of its own
        raise ReadError(
            f"The R file is damaged, or holds something that cannot be read here ({error!r}). In R, save "
            'its matrix alone: saveRDS(as.matrix(VALUES), "values.rds")'
        ) from error
    if is_workspace:
        stored = _chosen({str(name): value for name, value in stored.items()}, options.sheet)
    elif options.sheet:
        raise ReadError("--sheet does not apply to an rds file, which holds one object. Leave it out.")
    if isinstance(stored, Mapping) and len(stored) == 1:  # as GEOquery returns its ExpressionSet
        stored = next(iter(stored.values()))
    return _table(stored, options)
