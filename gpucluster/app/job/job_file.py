"""Job files: a job's settings as YAML."""

import os
from pathlib import Path

import click
import yaml

from gpucluster.app.io.paths import paths_in
from gpucluster.app.job.job import Job, feature_tables, names_in, settings_of
from gpucluster.app.job.options import Options, StrictLoader, checked_options, completed, with_default_out
from gpucluster_backends.errors import InputError

FORMAT_VERSION = 1


def read_job(path: Path, overrides: Options | None = None) -> Job:
    """Return what a job file says; its paths are relative to its own folder."""
    from gpucluster.app.io.text.encodings import as_utf8, unpacked

    guesses: list[str] = []
    try:
        content = yaml.load(as_utf8(unpacked(path), None, guesses), StrictLoader)
        if guesses:  # their advice, --encoding, is for the input and not for the job
            click.echo(f"{path} was read as Windows-1252. If names look wrong, save it as UTF-8.", err=True)
        if not isinstance(content, dict):
            raise InputError("A job is a list of 'key: value' lines, such as 'input: data.tsv'.")
        if content.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(
                f"This gpucluster reads jobs of format_version {FORMAT_VERSION}. Upgrade to run this one."
            )
        given = checked_options(content)
        if "input" not in given:
            raise InputError("The key 'input' is missing: name the file to cluster.")
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error
    return with_default_out(completed(given | (overrides or {}), path.parent))


def can_be_repeated(job: Job) -> bool:
    """Tell whether a job file can say all of a job: nothing in it was given as a Python object."""
    try:
        yaml.safe_dump(job.set)
    except yaml.YAMLError:
        return False
    are_files = all(
        isinstance(own, Path | None) for own in (job.labels, job.annotations, *feature_tables(job))
    )
    are_names = all(own is None or names_in(own) for own in (job.batch, job.protect, job.given, job.sample))
    return bool(paths_in(job.input)) and are_files and are_names


def write_job(job: Job, input_digest: str, out: Path, folder: Path) -> None:
    """Write in `folder` the job.yaml of the result `out`, with paths relative to that."""

    def relative(path: object) -> object:
        if isinstance(path, list | tuple):
            return list(map(relative, path))
        if not isinstance(path, Path):
            return None
        return os.path.relpath(path, out) if path.drive == out.drive else str(path)

    content = {
        "format_version": FORMAT_VERSION,
        "input": relative(job.input),
        "input_sha256": input_digest,
    }
    content |= settings_of(job) | {
        name: relative(getattr(job, name))
        for name in ("labels", "annotations", "feature_annotations", "gene_sets")
    }
    content["backend"] = job.backend
    text = yaml.safe_dump(
        {name: value for name, value in content.items() if value not in (None, [], {})},
        sort_keys=False,
        allow_unicode=True,
    )
    (folder / "job.yaml").write_text(
        f"# Repeat with: gpucluster run job.yaml --out NEW_FOLDER\n{text}", encoding="utf-8"
    )
