"""`gpucluster doctor`: a description of this machine in Markdown, ready for a bug report."""

import platform
from itertools import chain

import click
import pandas as pd

from gpucluster.app.analysis import run_record
from gpucluster.app.cli import parity
from gpucluster.app.cli.whole_job import job_checks
from gpucluster_backends.cuda import probe
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import memory_limit, thread_count
from gpucluster_backends.selection import gpu_required, parse_backend


def examine(backend: str, require_gpu: bool) -> None:
    kind, number = parse_backend(backend)
    if kind != "cuda":
        raise InputError("--backend must name the GPU to check: cuda or cuda:N.")
    click.echo("### gpucluster doctor\n")
    click.echo(
        f"- System: {platform.system()} {platform.machine()}, {thread_count(None)} cores, "
        f"{memory_limit() / 1e9:.1f} GB of memory"
    )
    click.echo(
        "- Versions: " + ", ".join(f"{name} {version}" for name, version in run_record.versions().items())
    )
    try:
        for name, version in probe.versions().items():
            click.echo(f"- {name}: {version}")
        for device in probe.devices():
            click.echo(
                f"- GPU {device.number}: {device.name}, "
                f"compute capability {device.capability}, {device.memory}"
            )
        number = probe.require_device(number)
    except probe.GpuUnavailableError as problem:
        click.echo(
            f"- No usable GPU ({problem.cause}). {problem}\n\nWork runs on the CPU, with the same results."
        )
        if require_gpu or gpu_required():
            raise
        return
    click.echo(f"\nGPU {number} against the CPU, on {parity.N_ITEMS:,} items:\n")
    click.echo("| Check | Agreement | Verdict | CPU s | GPU s | Speed-up |\n|---|---|---|---|---|---|")
    failed, stages, setting = [], dict[str, pd.Series](), f"cuda:{number}"
    checks = chain(parity.parity_checks(setting, parity.N_ITEMS), job_checks(setting, parity.N_ITEMS, stages))
    for name, agreement, passed, cpu, gpu in checks:
        click.echo(
            f"| {name} | {agreement:.4f} | {'ok' if passed else 'FAILED'} | {cpu:.3f} | {gpu:.3f} | "
            f"{cpu / gpu:.1f}x |"
        )
        failed += [] if passed else [name]
    click.echo("\n| Stage of the whole job | CPU s | GPU s |\n|---|---|---|")
    for stage, cpu, gpu in pd.DataFrame(stages).fillna(0).itertuples():
        click.echo(f"| {stage} | {cpu:.3f} | {gpu:.3f} |")
    if failed:
        raise InputError(
            f"The GPU disagrees with the CPU on: {', '.join(failed)}. Use --backend cpu, and report the "
            "table above."
        )
