"""The command `revise`."""

from contextlib import suppress
from pathlib import Path

import click

from gpucluster.app.cli.terminal import as_text
from gpucluster.app.io.results.folder import claimed
from gpucluster.app.result import load
from gpucluster.app.revision.reopening import MissingInputError
from gpucluster.app.revision.requests import checked_k, checked_level, checked_names, read_names
from gpucluster_backends.errors import InputError


def revise_folder(
    folder: Path,
    *,
    level: int | None,
    k: int | None,
    names: Path | None,
    out: Path | None,
    force: bool,
    report: bool | None,
) -> None:
    if level is None and k is None and names is None:
        raise InputError("Say what to change, with --level, --k or --names.")
    if level is not None and k is not None:
        raise InputError("--level and --k each choose the answer. Give one of them.")
    folder = folder.resolve()
    out = (out or folder.with_name(f"{folder.name}-revised")).expanduser().resolve()
    if out == folder:
        raise InputError("A revision leaves the first result as it is. Give another --out.")
    with claimed(out, force=force, reads=[] if names is None else [names]):
        result = load(folder)
        if report is not None:
            result.run["settings"]["report"] = report
        first = next(iter(result.methods.values()))
        if level is not None:
            checked_level(first, level)
        elif k is not None:
            checked_k(first, k)
        elif names is not None:
            checked_names(first, read_names(names, first))
        if result.run["settings"]["report"] and result.sources.study is not None:
            with suppress(MissingInputError):  # if it has gone, that is said when the report is due
                result.sources.open_input("to draw the report")  # now, so that it serves the siblings too
        if level is not None or k is not None:
            result = result.choose(level, k)
        if names is not None:
            result = result.rename(read_names(names, next(iter(result.methods.values()))))
        result.write(out, force=force)
    click.echo(as_text(result.methods, result.run))
    click.echo(
        f"Wrote {out}" + ("; open report.html there." if (out / "report.html").exists() else "."), err=True
    )
