"""The commands. Heavy libraries load only once there is work, so `--help` answers at once."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from gpucluster.app.cli.startup import keep_freed_memory, quick_imports
from gpucluster.app.cli.supervision import supervised
from gpucluster.app.io.digest import Digest
from gpucluster.app.job.flags import CONTROL, FLAGS, PAIRS, READING, SETTINGS
from gpucluster.app.job.job import Job, PlatformTables
from gpucluster.app.job.job_file import read_job
from gpucluster.app.job.options import completed, with_default_out
from gpucluster.version import __version__
from gpucluster_backends.errors import InputError

_ALSO_FOR_PREDICT = (
    *("feature_annotations", "annotations", "survival", "covariates", "sample"),
    *("subset", "n_jobs", "memory_limit"),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="gpucluster")
def main() -> None:
    """Find the clusters in data, and how many there are, on a GPU or a CPU."""


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show warnings as sentences."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        for category in (DeprecationWarning, FutureWarning, RuntimeWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = lambda message, *place, **more: click.echo(f"Warning: {message}", err=True)
        yield


def _execute(job: Job) -> None:
    """Results go to standard output, and everything else to standard error."""
    digest = Digest([job.input]) if isinstance(job.input, Path) and job.input.is_file() else None
    if job.memory_limit is None:
        keep_freed_memory()
    with quick_imports():
        from gpucluster.app.cli.terminal import as_text
        from gpucluster.app.pipeline import execute

    def say(note: str) -> None:
        if not job.quiet:
            click.echo(note, err=True)

    with _plain_warnings():
        result = execute(job, say, guesses_warn=job.quiet, shows_progress=not job.quiet, digest=digest)
    click.echo(as_text(result.methods, result.run))
    if result.by_k is not None:
        click.echo("The consensus for each number of clusters:")
        click.echo(result.by_k.round(3).reset_index().to_string(index=False))
    say(f"Wrote {job.out}" + ("; open report.html there." if job.report else "."))


class _WithPairs(click.Command):
    """Takes `--k-range 2 8` as well as `--k-range 2,8`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words, flags = list(args), [FLAGS[name].opts[0] for name in PAIRS]
        for at in reversed(range(len(words) - 2)):
            if words[at] in flags and "," not in words[at + 1] and not words[at + 2].startswith("-"):
                words[at + 1 : at + 3] = [f"{words[at + 1]},{words[at + 2]}"]
        return super().parse_args(ctx, words)


@main.command(
    cls=_WithPairs,
    params=[
        click.Argument(["file"], nargs=-1, required=True, type=click.Path(exists=True)),
        *SETTINGS[:2],
        *CONTROL,
        *SETTINGS[2:],
    ],
)
def cluster(file: tuple[str, ...], **flags: Any) -> None:
    """Cluster the items in FILE and write a result folder.

    FILE is a text table or workbook, GCT, gctx, RES, GEO series matrix or SOFT, PCL, CDT, h5ad, zarr, loom,
    10x h5, FCS, Parquet, npy, rds or RData; a 10x folder; a folder with one file for each sample; or a zip or
    tar of one of these. Several are joined by their features' ids, or by gene.
    """
    flags["feature_annotations"] = PlatformTables(flags["feature_annotations"])
    given = {"input": file if file[1:] else file[0], **flags}
    supervised(lambda: _execute(with_default_out(completed(given, Path.cwd()))), resumable=True)


@main.command(
    params=[click.Argument(["job"], type=click.Path(exists=True, dir_okay=False, path_type=Path)), *CONTROL]
)
def run(job: Path, **flags: Any) -> None:
    """Run JOB, a YAML file whose keys are `input` and the flags of `cluster`."""
    given = {name: value for name, value in flags.items() if value}
    if "out" in given:
        given["out"] = Path(given["out"]).expanduser().resolve()
    supervised(lambda: _execute(read_job(job, given)), resumable=True)


def _refuse_to_replace(out: Path, result: Path, inputs: list[str | Path]) -> None:
    from gpucluster.app.io.inputs import input_files
    from gpucluster.app.io.ownership import read_record

    own = ["run.json", *(read_record(result / "run.json") or {}).get("files", ())]
    if any(
        path.exists() and out.samefile(path)
        for path in [*input_files(inputs), *(result / name for name in own)]
    ):
        raise InputError(f"This command reads {out}, so not even --force replaces it. Give another --out.")


@main.command(
    cls=_WithPairs,
    params=[*(flag for flag in READING if flag.name != "items"), *map(FLAGS.__getitem__, _ALSO_FOR_PREDICT)],
)
@click.argument("result", type=click.Path(exists=True, file_okay=False))
@click.argument("file", nargs=-1, required=True, type=click.Path(exists=True))
@click.option("--items", type=click.Choice(["rows", "columns"]), help="[default: as in the original]")
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="[default: standard output]")
@click.option("--force", is_flag=True, help="Replace the file --out.")
@click.option("--backend", default="auto", show_default=True, help="auto, cpu, cuda or cuda:N.")
@click.option(
    "--batch",
    is_flag=False,
    flag_value="",
    metavar="[COLUMN]",
    help="Align the items first: as one batch, or by this annotation.",
)
def predict(
    result: str, file: tuple[str, ...], out: Path | None, force: bool, batch: str | None, **reading: Any
) -> None:
    """Assign the items in FILE to the clusters in the folder RESULT.

    FILE is anything that `cluster` takes, or one sample's file.
    Writes a table of id, cluster and certainty. An item unlike every cluster gets -1.
    With --survival, it also tests the clusters in the new cohort.
    """

    def work() -> None:
        with quick_imports():
            from gpucluster.app.cli.terminal import survival_lines
            from gpucluster.app.io.results.spreadsheet import write_tsv
            from gpucluster.app.result import load

        tables = map(Path, filter(None, [reading["annotations"], *reading["feature_annotations"]]))
        if out is not None and out.exists():
            _refuse_to_replace(out, Path(result), [*file, *filter(Path.is_file, tables)])
        if out is not None and out.exists() and not force:
            raise InputError(f"{out} exists. Give another --out, or --force to replace it.")
        with _plain_warnings():
            given = {name: value for name, value in reading.items() if value not in (None, ())}
            loaded = load(result)
            found = loaded.predict(
                file if file[1:] else file[0], batch=True if batch == "" else batch, **given
            )
        if not found.attrs["n_absent_features"]:  # else it has been a warning
            click.echo(found.attrs["notes"][0], err=True)
        click.echo(
            f"{(found['cluster'] < 0).sum():,} of {len(found):,} items are unlike every cluster.", err=True
        )
        if survival := found.attrs.get("survival"):
            names = next(iter(loaded.methods.values())).spelt
            click.echo("\n".join(survival_lines(survival, names)), err=True)
        write_tsv(found.reset_index(), out or sys.stdout, ["id", "name"])

    supervised(work)


@main.command()
@click.argument("result", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--level", type=int, help="Make this level the answer: 0 is the coarsest.")
@click.option("--k", type=int, help="Make the consensus for this number of clusters the answer.")
@click.option(
    "--names",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A table of cluster and name. Clusters that get one name become one.",
)
@click.option("--out", type=click.Path(path_type=Path), help="The new folder.  [default: RESULT-revised]")
@click.option("--force", is_flag=True, help="Replace an earlier result in --out.")
@click.option("--report/--no-report", default=None, help="It needs the input.  [default: as in RESULT]")
def revise(result: Path, **flags: Any) -> None:
    """Write a new result folder from RESULT, with other clusters or names. Nothing is searched for again.

    With --level or --k, the names are for the clusters that are chosen.
    """

    def work() -> None:
        with quick_imports():
            from gpucluster.app.cli.revising import revise_folder

        with _plain_warnings():
            revise_folder(result, **flags)

    supervised(work)


@main.command()
@click.option("--backend", default="cuda", show_default=True, help="The device to check: cuda or cuda:N.")
@click.option("--require-gpu", is_flag=True, help="Exit with an error if there is no usable GPU.")
def doctor(backend: str, require_gpu: bool) -> None:
    """Report on this machine's GPU, and check it against the CPU."""

    def examine() -> None:
        from gpucluster.app.cli.doctor import examine

        examine(backend, require_gpu)

    supervised(examine)
