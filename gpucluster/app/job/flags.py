"""The command's flags, which are also the keys of a job file and the options of `cluster`."""

from typing import Any, Literal, get_args

import click

MethodName = Literal["macrostate", "potts", "stochastic"]
METHODS = get_args(MethodName)
PRESETS = ("expression", "genes", "cytometry", "proteomics", "scaled", "none")
ExportName = Literal["cls", "cdt", "h5ad"]
_COUNT = click.IntRange(1)


class _Pair(click.ParamType):
    """Two values, typed with a comma between them or given as a sequence."""

    name = "pair"

    def __init__(self, kind: click.ParamType, example: str) -> None:
        self._kind, self._example = kind, example

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[Any, ...]:
        # Only the first comma parts them, since a name may hold others.
        parts = value if isinstance(value, list | tuple) else str(value).split(",", 1)
        if len(parts) != 2:
            self.fail(f"give two values, such as {self._example}, and not {value!r}.", param, ctx)
        return tuple(self._kind.convert(str(part).strip(), param, ctx) for part in parts)


def _flag(name: str, help: str, **more: Any) -> click.Option:
    shown = more.get("default") is not None and not more.get("is_flag")
    return click.Option([name], help=help, show_default=shown, default=more.pop("default", None), **more)


def _choice(*names: str) -> click.Choice[str]:
    return click.Choice(names)


CONTROL = [
    _flag("--out", "The result folder.  [default: the file's name with -clusters]", metavar="DIR"),
    _flag(
        "--force", "Replace an earlier result, and drop an earlier checkpoint.", is_flag=True, default=False
    ),
    _flag("--resume", "Take up an interrupted run where it stopped.", is_flag=True, default=False),
    _flag("--backend", "auto, cpu, cuda or cuda:N.  [default: auto]"),
    _flag("--require-gpu", "Stop if there is no usable GPU.", is_flag=True, default=False),
    _flag("--n-jobs", "CPU threads.  [default: all]", type=int),
    _flag(
        "--memory-limit",
        "The most that the run may hold, such as 4GB.  [default: what the machine allows]",
        metavar="SIZE",
    ),
    _flag("--scheduler", "Spread batches over the Dask cluster at this address.", metavar="ADDRESS"),
    _flag("--quiet", "No progress or notes; warnings remain.", is_flag=True, default=False),
]
"""Flags that change where and how a job runs, but not its result."""

SETTINGS = [
    _flag(
        "--items",
        "Cluster the table's rows, or its columns.",
        type=_choice("rows", "columns"),
        default="rows",
    ),
    _flag(
        "--method",
        "all runs the three and compares them.",
        type=_choice(*METHODS, "all"),
        default="macrostate",
    ),
    _flag("--n-clusters", "Fix the number of clusters.  [default: find it]", type=_COUNT),
    _flag(
        "--k-range",
        "Also find the consensus for each number of clusters in this range.",
        type=_Pair(click.IntRange(2, 100), "2,8"),
        metavar="LOW,HIGH",
    ),
    _flag(
        "--resolution", "Above 1 gives finer clusters, and below 1 coarser.", type=click.FloatRange(1e-3, 1e3)
    ),
    _flag(
        "--second-look/--no-second-look",
        "Look again inside every cluster, with its own features, to find rare kinds.",
        default=True,
    ),
    _flag(
        "--stability/--no-stability",
        "Measure which clusters come back in resamples.  [default: for up to 1,000 items]",
    ),
    _flag("--subset", "Cluster only the items in these classes of an annotation.", metavar="COLUMN=A,B"),
    _flag(
        "--metric",
        "How items are compared.",
        type=_choice("euclidean", "correlation", "spearman", "cosine", "mahalanobis", "precomputed"),
        default="euclidean",
    ),
    _flag("--affinity", "The method's kind of graph or consensus; see its page of the manual."),
    _flag("--n-neighbors", "Neighbours of each item in the graph.", type=_COUNT),
    _flag(
        "--set",
        "Any other estimator setting, as n_sweeps=500 or potts.n_sweeps=500.",
        multiple=True,
        metavar="NAME=VALUE",
    ),
    _flag("--seed", "One seed gives one answer.", type=click.IntRange(0, 2**32 - 1), default=0),
    _flag("--labels", "Known classes to compare with: CLS, or a table of ids and labels.", metavar="FILE"),
    _flag(
        "--label-column", "The column of --labels, or the annotation, that holds the classes.", metavar="NAME"
    ),
    _flag(
        "--annotations", "A table of what is known of the items, to set against the clusters.", metavar="FILE"
    ),
    _flag("--batch", "Correct for the batches in this annotation.", multiple=True, metavar="COLUMN"),
    _flag("--protect", "An annotation whose differences --batch must leave.", metavar="COLUMN"),
    _flag("--given", "Test and describe the clusters in this annotation, and find none.", metavar="COLUMN"),
    _flag(
        "--survival",
        "Two annotations: the time of follow-up, and whether it ended in the event. "
        "TIME may be A+B, and EVENT may be NAME=VALUE.",
        type=_Pair(click.STRING, "time,event"),
        metavar="TIME,EVENT",
    ),
    _flag(
        "--covariates",
        "Annotations, such as age, that the hazard ratios of --survival are adjusted for.",
        multiple=True,
        metavar="COLUMN[,COLUMN]",
    ),
    _flag("--sample", "The annotation that names each cell's donor or specimen.", metavar="COLUMN"),
    _flag(
        "--feature-annotations",
        "A table of the features: symbols for probes, or the samples' traits where genes are the items. "
        "Given once for each input file, or - for none, it joins the files by gene.",
        multiple=True,
        metavar="FILE",
    ),
    _flag(
        "--n-markers",
        "Markers to keep for each cluster; 0 keeps all, the lowered ones too.  [default: 50]",
        type=click.IntRange(0),
    ),
    _flag("--gene-sets", "A GMT file of gene sets, to name the clusters by.", metavar="FILE"),
    _flag(
        "--preset",
        "The kind of data. auto chooses by the format, the names and the values.",
        type=_choice("auto", *PRESETS),
        default="auto",
    ),
    _flag(
        "--max-missing",
        "Set aside rows and columns with a larger share missing.",
        type=click.FloatRange(0, 1),
        default=0.5,
    ),
    _flag(
        "--cofactor",
        "Of cytometry's arcsinh: one in all, one for each marker, or by name.  [default: by instrument]",
        multiple=True,
        metavar="[CHANNEL=]NUMBER",
    ),
    _flag("--log/--no-log", "Take log2(1 + value)."),
    _flag(
        "--n-features", "Keep this many of the most variable features; 0 keeps all.", type=click.IntRange(0)
    ),
    _flag("--center/--no-center", "Give each feature mean 0."),
    _flag("--scale/--no-scale", "Give each feature variance 1."),
    _flag("--standardize-items/--no-standardize-items", "Give each item mean 0 and length 1."),
    _flag("--n-components", "Keep this many principal components.", type=_COUNT),
    _flag("--delimiter", "A character, tab or space.  [default: detect]"),
    _flag("--decimal", "The decimal mark.  [default: detect]", type=_choice(".", ",")),
    _flag("--encoding", "Such as cp1250 or shift_jis.  [default: detect]"),
    _flag("--header/--no-header", "Whether the first row holds names."),
    _flag("--ids/--no-ids", "Whether the first column holds ids."),
    _flag("--skip-rows", "Lines above the table.  [default: detect]", type=click.IntRange(0)),
    _flag("--sheet", "The sheet of a workbook, or the object of an RData file."),
    _flag(
        "--layer", "The layer of an h5ad or loom file, raw for adata.raw, or an assay from R.", metavar="NAME"
    ),
    _flag("--obsm", "Cluster this obsm entry of an h5ad file, such as X_pca.", metavar="NAME"),
    _flag("--obsp", "Cluster this graph of an h5ad file, such as connectivities.", metavar="NAME"),
    _flag(
        "--columns",
        "The columns of measurements: a pattern with *, or a regular expression.",
        metavar="PATTERN",
    ),
    _flag("--drop-column", "A column that is no measurement.", multiple=True, metavar="NAME"),
    _flag(
        "--export",
        "Also write the result in this format.",
        type=_choice(*get_args(ExportName)),
        multiple=True,
    ),
    _flag("--report/--no-report", "Write report.html.", default=True),
]

READING = [
    flag
    for flag in SETTINGS
    if flag.name
    in (
        "items",
        "delimiter",
        "decimal",
        "encoding",
        "header",
        "ids",
        "skip_rows",
        "sheet",
        "layer",
        "obsm",
        "columns",
        "drop_column",
    )
]

PAIRS = [str(flag.name) for flag in SETTINGS if isinstance(flag.type, _Pair)]
FLAGS = {str(flag.name): flag for flag in (*SETTINGS, *CONTROL)}
