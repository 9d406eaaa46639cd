"""The commands. Heavy libraries load only once there is work, so `--help` answers at once."""

from pathlib import Path
from typing import Any

import click

from gpucluster import __version__
from gpucluster.cli.job import CONTROL, SETTINGS, completed, read_job
from gpucluster.cli.startup import quick_imports
from gpucluster.cli.supervision import supervised


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="gpucluster")
def main() -> None:
    """Find the clusters in data, and how many there are, on a GPU or a CPU."""


def _execute(job: dict[str, Any]) -> None:
    with quick_imports():
        from gpucluster.cli.pipeline import execute

    execute(job)


@main.command(
    params=[click.Argument(["file"], type=click.Path(exists=True)), *SETTINGS[:2], *CONTROL, *SETTINGS[2:]]
)
def cluster(file: str, **flags: Any) -> None:
    """Cluster the items in FILE and write a result folder.

    FILE is TSV, CSV, xlsx, GCT, a GEO series matrix, PCL, CDT, featureCounts, h5ad, npy or a 10x folder.
    """
    supervised(lambda: _execute(completed({"input": file, **flags}, Path.cwd())))


@main.command(
    params=[click.Argument(["job"], type=click.Path(exists=True, dir_okay=False, path_type=Path)), *CONTROL]
)
def run(job: Path, **flags: Any) -> None:
    """Run JOB, a YAML file whose keys are `input` and the flags of `cluster`."""
    given = {name: value for name, value in flags.items() if value}
    if "out" in given:
        given["out"] = Path(given["out"]).expanduser().resolve()
    supervised(lambda: _execute(read_job(job) | given))


@main.command()
@click.option("--backend", default="cuda", show_default=True, help="The device to check: cuda or cuda:N.")
@click.option("--require-gpu", is_flag=True, help="Exit with an error if there is no usable GPU.")
def doctor(backend: str, require_gpu: bool) -> None:
    """Report on this machine's GPU, and check it against the CPU."""

    def examine() -> None:
        from gpucluster.cli.doctor import examine

        examine(backend, require_gpu)

    supervised(examine)
