"""R's rds and RData files: a matrix, a data frame, a sparse matrix, or one of Bioconductor's experiments."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd
from scipy import sparse

from gpucluster.app.io.formats.r_frames import data_frame, is_frame, row_names, table_of_r_frame
from gpucluster.app.io.formats.r_objects import RObject
from gpucluster.app.io.memory import with_wanted_columns
from gpucluster.app.io.table import (
    LONGEST_UNSTORED,
    ReadOptions,
    Table,
    distinct_names,
    floats,
    numbered,
    refuse_flags,
)
from gpucluster.app.io.text.encodings import Guess, ReadError, optional
from gpucluster.sentences import listing

SIGNATURE = re.compile(rb"(?:RD[XA][23]\n)?(?:X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n)")
_PREFERRED_ASSAYS = ("exprs", "counts")
_EXPORTS = {
    "Seurat": 'saveRDS(SeuratObject::LayerData(x, "counts"), "counts.rds")',
    "DGEList": 'saveRDS(x$counts, "counts.rds")',
    "EList": 'saveRDS(x$E, "values.rds")',
}


def _class_of(value: RObject) -> str:
    return next(iter(value.classes), "list" if value.type == "VEC" else "vector")


def _is_matrix(value: RObject) -> bool:
    return (value.is_numeric and len(value.shape) == 2) or _class_of(value) in ("dgCMatrix", "dgTMatrix")


def _is_experiment(value: RObject) -> bool:
    return any(
        value.attribute(assays) and value.attribute(samples)
        for assays, samples in (("assayData", "phenoData"), ("assays", "colData"))
    )


def _matrix(value: RObject) -> Table:
    if value.is_numeric:
        values, sides = value.numbers().reshape(value.shape, order="F"), value.attribute("dimnames")
    else:
        entries, rows, shape = (value.attribute(slot).numbers() for slot in ("x", "i", "Dim"))
        if len(shape) != 2 or max(shape) > LONGEST_UNSTORED + len(entries) + len(
            value.attribute("p").numbers()
        ):
            raise ValueError(f"a sparse matrix of {len(entries)} entries has the shape {shape}")
        if _class_of(value) == "dgCMatrix":
            values = sparse.csc_array((entries, rows, value.attribute("p").numbers()), tuple(shape))
            values.check_format()
        else:
            values = sparse.csc_array((entries, (rows, value.attribute("j").numbers())), tuple(shape))
        sides = value.attribute("Dimnames")
    names = [own.names() for _, own in sides.items()] or [[], []]
    if any(own and len(own) != length for own, length in zip(names, values.shape, strict=True)):
        raise ValueError(f"a matrix of {values.shape} has {len(names[0])} and {len(names[1])} names")
    return Table(floats(values), names[0] or numbered(values.shape[0]), names[1] or numbered(values.shape[1]))


def _matrix_of_frame(frame: RObject) -> Table:
    columns = data_frame(frame)
    return Table(floats(columns.to_numpy(float)), row_names(frame) or numbered(len(columns)), list(columns))


def _assay(assays: RObject, layer: str | None) -> Table:
    entries = assays.items()
    names = distinct_names([name or str(number) for number, (name, _) in enumerate(entries, 1)])
    if not names or (layer and layer not in names):
        raise ReadError(
            f"The experiment has no assay {layer or ''!r}. It has: {listing(names, 10) or 'none'}."
        )
    name = layer or next((name for name in _PREFERRED_ASSAYS if name in names), names[0])
    assay = entries[names.index(name)][1]
    if not _is_matrix(assay) and not is_frame(assay):
        raise ReadError(
            f"The assay {name!r} is a {_class_of(assay)}. Save as.matrix(assay(x)) from R instead."
        )
    table = _matrix_of_frame(assay) if is_frame(assay) else _matrix(assay)
    if len(names) > 1 and not layer:
        table.notes.append(Guess(f"Took the assay {name!r}. --layer chooses among: {listing(names, 10)}."))
    return replace(table, samples="columns", other_layers=tuple(own for own in names if own != name))


def _with_sides(table: Table, rows: list[str] | None, genes: RObject, samples: RObject) -> Table:
    """An experiment keeps its names with the annotations. The assays' own may be absent or stale."""
    (n_rows, n_columns), columns = table.values.shape, row_names(samples)
    about_rows, about_columns = data_frame(genes), data_frame(samples)
    return replace(
        table,
        rows=rows if rows and len(rows) == n_rows else table.rows,
        columns=columns if columns and len(columns) == n_columns else table.columns,
        about_rows=about_rows if len(about_rows) == n_rows else None,
        about_columns=about_columns if len(about_columns) == n_columns else None,
    )


def _expression_set(value: RObject, layer: str | None) -> Table:
    genes, samples = value.attribute("featureData", "data"), value.attribute("phenoData", "data")
    return _with_sides(_assay(value.attribute("assayData"), layer), row_names(genes), genes, samples)


def _summarized_experiment(value: RObject, layer: str | None) -> Table:
    assays = value.attribute("assays", "data")
    if not assays:  # before 2019 they lay in an environment
        assays = dict(value.attribute("assays", ".xData").items())[".->data"]
    ranges = value.attribute("rowRanges")
    holders = (value, ranges.attribute("partitioning"), ranges.attribute("ranges"))
    rows = next(filter(None, (holder.attribute("NAMES").names() for holder in holders)), None)
    genes = (ranges or value).attribute("elementMetadata")
    return _with_sides(_assay(assays.attribute("listData"), layer), rows, genes, value.attribute("colData"))


def _unwrapped(value: RObject) -> RObject:
    """Take the entry of a plain list of one, as in which GEOquery returns its ExpressionSet."""
    return value.items()[0][1] if _class_of(value) == "list" and len(value.items()) == 1 else value


def _table(value: RObject, options: ReadOptions) -> Table:
    if is_frame(value):
        refuse_flags(options, "a data frame", "sheet", "ids")
        return table_of_r_frame(value, options)
    if _is_experiment(value):
        refuse_flags(options, "an experiment", "sheet", "layer")
        read = _expression_set if value.attribute("assayData") else _summarized_experiment
        return with_wanted_columns(read(value, options.layer), options)
    if not _is_matrix(value):
        export = _EXPORTS.get(_class_of(value), 'saveRDS(as.matrix(VALUES), "values.rds")')
        raise ReadError(
            f"It holds an R object of class {_class_of(value)}, which is not read. "
            f"Export its matrix in R: {export}"
        )
    refuse_flags(options, "a matrix", "sheet")
    return with_wanted_columns(_matrix(value), options)


def _chosen(objects: dict[str, RObject], name: str | None) -> str:
    """Name the workspace's one table, unless an object that is not read holds a larger one."""
    tables = [
        own for own, value in objects.items() if is_frame(value) or _is_matrix(value) or _is_experiment(value)
    ]
    if name is not None and name in objects:
        return name
    if name is not None or len(tables) > 1 or not objects:
        raise ReadError(
            f"Say which of the file's objects to read, with --sheet: {listing(tables, 10) or 'it has none'}."
        )
    largest = max(objects, key=lambda own: (objects[own].most_numbers(), own in tables))
    if tables and largest not in tables:
        raise ReadError(
            f"Its data seem to be in {largest!r}, of class {_class_of(objects[largest])}, which is not read: "
            f"export its matrix in R. To read the smaller table instead, give --sheet {tables[0]}."
        )
    return largest


def _workspace_table(workspace: RObject, options: ReadOptions) -> Table:
    objects = {name: _unwrapped(value) for name, value in workspace.items()}
    name = _chosen(objects, options.sheet)
    table, others = _table(objects[name], options), [own for own in objects if own != name]
    if others and not options.sheet:
        note = f"Read the object {name!r}, and not: {listing(others, 8)}."
        may_hold_data = any(
            value.type in ("VEC", "S4", "ENV") for own, value in workspace.items() if own != name
        )
        table.notes.append(Guess(note) if may_hold_data else note)
    return table


@contextmanager
def _opened(content: bytes, encoding: str | None) -> Iterator[RObject]:
    """Yield a file's object. Whatever a damaged one raises, then or within the block, becomes a ReadError."""
    optional("rdata")
    from gpucluster.app.io.formats.r_parser import parse

    cure = 'In R, save its matrix alone: saveRDS(as.matrix(VALUES), "values.rds")'
    try:
        with warnings.catch_warnings(action="ignore"):  # about tags that it passes over
            parsed = parse(content)
    except Exception as error:  # the parser has no error class of its own
        raise ReadError(
            f"The R file is damaged, or holds something that cannot be read here ({error!r}). {cure}"
        ) from error
    try:
        yield RObject(parsed, encoding or "utf-8")
    except ReadError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ReadError(
            f"The R object is not laid out as its class usually is ({error!r}). {cure}"
        ) from error


def read_r_data(content: bytes, options: ReadOptions) -> Table:
    is_workspace = content.startswith(b"RD")
    if options.sheet and not is_workspace and "sheet" not in options.inherited:
        raise ReadError("--sheet does not apply to an rds file, which holds one object. Leave it out.")
    with _opened(content, options.encoding) as stored:
        return _workspace_table(stored, options) if is_workspace else _table(_unwrapped(stored), options)


def read_r_annotations(content: bytes, encoding: str | None) -> pd.DataFrame:
    """Return a file's one data frame, indexed by its row names if it has any."""
    with _opened(content, encoding) as stored:
        objects = stored.items() if content.startswith(b"RD") else [("", stored)]
        frames = [(name, own) for name, own in objects if is_frame(own) or own.attribute("listData")]
        if len(frames) != 1:
            held = f"several ({listing([name for name, _ in frames])})" if frames else "none"
            raise ReadError(
                f"Annotations from R must be one data frame, and this file holds {held}. In R: "
                'saveRDS(as.data.frame(FRAME), "about.rds")'
            )
        columns, ids = data_frame(frames[0][1]), row_names(frames[0][1])
        is_numbered = frames[0][1].attribute("row.names").is_numeric
        return columns if ids is None else columns.set_axis(list(map(int, ids)) if is_numbered else ids)
